"""The control problem as users state it."""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lognormal_ocp.errors import InputError, keep
from lognormal_ocp.fields.expansion import expansion_of
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.arrays import Mesh
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.sites import Data
from lognormal_ocp.parallel.world import check_launcher, one_thread, together
from lognormal_ocp.pde.description import Description
from lognormal_ocp.pde.fieldfiles import WholeMesh
from lognormal_ocp.pde.model import Model
from lognormal_ocp.pde.quantities import FIELDS, Solution
from lognormal_ocp.pde.space import Function
from lognormal_ocp.study.result import Result, fields_of


class Problem(Description):
    """Minimise 1/2 |u - target|^2 + beta/2 |z|^2, where -div(exp(kappa) grad u) = source + z.

    `mesh` is a `Domain` or a DOLFINx mesh, and `field` gives kappa. Data are numbers, functions of
    x or UFL expressions. `form(u, v, k)` replaces the default k grad(u) . grad(v) dx. The other
    arguments are the case file's keys of the same names.
    """

    model: Model

    def __post_init__(self, mesh: Domain | Mesh, target: Data | None) -> None:
        check_launcher()
        super().__post_init__(mesh, target)
        # Data are read at once: a fault shows here, and a function may later give other values.
        with one_thread(), together(self.domain.mesh.comm):
            keep(self, model=Model(self, expansion_of(self.field, self.domain)))

    def __setattr__(self, name: str, value: object) -> None:
        if type(self) is Problem or name in self.__dataclass_fields__:
            raise AttributeError(f"a Problem cannot be changed; make another for a new {name}")
        super().__setattr__(name, value)

    @property
    def dim(self) -> int:
        """The number of parameters."""
        return self.model.dim

    @property
    def captured(self) -> float | None:
        """The share of the field's variance that its terms capture; None for the user's modes."""
        return self.model.expansion.captured

    @property
    def target(self) -> Function:
        """u_d, as a DOLFINx function."""
        return self.model.space.function("target", self.model.load.target)

    def solve(self, y: ArrayLike, *, control: Data | Array | None = None) -> Solution:
        """The solution for one y: with its optimal control, or with the one given."""
        node = np.asarray(y, dtype=float)
        if node.shape != (self.dim,) or not np.isfinite(node).all():
            raise InputError(f"y: needs {self.dim} finite numbers, in the shape ({self.dim},)")
        model = self.model
        solved = model.solve(sparse.csr_array(node[None]), model.load_for(control))
        functions = {n: model.space.function(n, model.field(solved, n)[0]) for n in FIELDS}
        return Solution(**functions, cost=float(model.cost(solved)[0]))

    def function(self, values: ArrayLike) -> Function:
        """A field of a result, such as a mean or a shared control, as a DOLFINx function."""
        return self.model.space.function("f", self.model.space.local(values))

    def write(self, file: str | os.PathLike[str], result: Result) -> None:
        """Writes the mean and standard deviation of each field, and a shared control, as VTU."""
        if Path(file).suffix != ".vtu":
            raise InputError(f"file: {file} must end in .vtu")
        mesh = WholeMesh(self.model.space)
        if MPI.COMM_WORLD.rank == 0:
            mesh.write(Path(file), fields_of(result))


def group_of(problem: Problem) -> MPI.Intracomm:
    """The ranks that share each of its solves."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem: needs to be a Problem, not {problem!r}")
    return problem.model.space.comm
