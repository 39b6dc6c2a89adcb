"""The control problem as users state it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lognormal_ocp.errors import InputError, as_count, check_choice, check_number
from lognormal_ocp.fields.expansion import Field
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.groups import Where
from lognormal_ocp.mesh.sites import Data
from lognormal_ocp.parallel.world import check_launcher, one_thread, together
from lognormal_ocp.pde.fieldfiles import WholeMesh
from lognormal_ocp.pde.forms import Form, Load
from lognormal_ocp.pde.model import Dirichlet, Model
from lognormal_ocp.pde.quantities import Meters, Solution
from lognormal_ocp.pde.space import Space
from lognormal_ocp.solvers.choice import SolverName
from lognormal_ocp.study.result import Result, fields_of


class Problem:
    """Minimise 1/2 |u - target|^2 + beta/2 |z|^2, where -div(exp(kappa) grad u) = source + z.

    `mesh` is a `Domain` or a DOLFINx mesh, and `field` gives kappa. Data are numbers, functions of
    x or UFL expressions. `form(u, v, k)` replaces the default k grad(u) . grad(v) dx. The other
    arguments are the case file's keys of the same names.
    """

    def __init__(
        self,
        mesh: Any,
        field: Field,
        *,
        beta: float,
        target: Data | None = None,
        target_from_control: Data | None = None,
        source: Data = 0.0,
        dirichlet: Dirichlet = None,
        observe: Where | None = None,
        on: Where | None = None,
        degree: int = 1,
        form: Form | None = None,
        solver: SolverName = "auto",
    ) -> None:
        check_launcher()
        check_number("beta", beta, above=0)
        check_choice("solver", solver, get_args(SolverName))
        if (target is None) == (target_from_control is None):
            raise InputError("target: give either target or target_from_control")
        if not hasattr(field, "_expand"):
            raise InputError(f"field: needs to be like MaternField(...), not {field!r}")
        self.domain = mesh if isinstance(mesh, Domain) else Domain(mesh)
        with one_thread(), together(self.domain.mesh.comm):
            self._model = Model(
                Space(self.domain, as_count("degree", degree, most=2)),
                field._expand(self.domain),
                beta=float(beta),
                source=source,
                target=target,
                target_from_control=target_from_control,
                dirichlet=dirichlet,
                observe=observe,
                on=on,
                form=form,
                solver=solver,
            )
        self._meters = Meters(self._model)
        self._last_load: Load | None = None

    @property
    def dim(self) -> int:
        """The number of parameters."""
        return self._model.dim

    @property
    def captured(self) -> float | None:
        """The share of the field's variance that its terms capture; None for the user's modes."""
        return self._model.expansion.captured

    @property
    def target(self) -> Any:
        """u_d, as a DOLFINx function."""
        return self._model.space.function("target", self._model.load.target)

    def solve(self, y: ArrayLike, *, control: Data | None = None) -> Solution:
        """The solution for one y: with its optimal control, or with the one given."""
        node = np.asarray(y, dtype=float)
        if node.shape != (self.dim,) or not np.isfinite(node).all():
            raise InputError(f"y: needs {self.dim} finite numbers, in the shape ({self.dim},)")
        load = self._load(control)
        solved = self._model.solve(sparse.csr_array(node[None]), load)
        return self._meters.solution(solved)

    def function(self, values: ArrayLike) -> Any:
        """A field of a result, such as a mean or a shared control, as a DOLFINx function."""
        return self._model.space.function("f", self._local("values", values))

    def write(self, file: str | os.PathLike[str], result: Result) -> None:
        """Writes the mean and standard deviation of each field, and a shared control, as VTU."""
        if Path(file).suffix != ".vtu":
            raise InputError(f"file: {file} must end in .vtu")
        mesh = self._whole_mesh()
        if MPI.COMM_WORLD.rank == 0:
            mesh.write(Path(file), fields_of(result))

    def _whole_mesh(self) -> WholeMesh:
        return WholeMesh(self._model.space)

    def _load(self, control: Data | None) -> Load:
        if control is None:
            return self._model.load
        if isinstance(control, np.ndarray):
            values = self._local("control", control)
        else:
            values = self._model.space.sites.values("control", control)
        # The solvers prepare for each new load, which a loop over y should not pay for each time.
        if self._last_load is None or self._model.space.flagged(
            [(self._last_load.control != values).any()]
        ):
            self._last_load = replace(self._model.load, control=values, adapted=False)
        return self._last_load

    def _local(self, key: str, values: ArrayLike) -> Array:
        whole, space = np.asarray(values, dtype=float), self._model.space
        if whole.shape != (space.total,):
            raise InputError(
                f"{key}: a field here has the shape ({space.total},), not {whole.shape}"
            )
        return space.local(whole)


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem: needs to be a Problem, not {problem!r}")
