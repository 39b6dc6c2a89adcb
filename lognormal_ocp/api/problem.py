"""`Problem`: the control problem as users state it, on one mesh.

Its arguments are the fields of `Description` (pde/description.py). It discretises them, and chooses
the `Model` that solves its equation. `expectation` and `optimise` work with that model. The methods
here serve users directly: they solve for one y, draw samples, and write or plot a result's fields.
"""

import copy
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lognormal_ocp.api.marks import marked
from lognormal_ocp.api.result_mesh import mesh_of, refined_to_size
from lognormal_ocp.errors import InputError, as_count, check_choice, set_frozen_fields
from lognormal_ocp.fields.expansion import Expansion, Field, expansion_of
from lognormal_ocp.integrand import Array
from lognormal_ocp.io.results.field_file import GlobalMesh
from lognormal_ocp.mesh.arrays import Mesh
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.sites import Data
from lognormal_ocp.parallel.world import check_launcher, one_thread, together
from lognormal_ocp.pde.control import GivenControl
from lognormal_ocp.pde.data.wells import Entries, Well
from lognormal_ocp.pde.description import ARGUMENTS, NEEDS_CONTROL, Description
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.linear.model import LinearModel
from lognormal_ocp.pde.model import Model
from lognormal_ocp.pde.quantities.solution import SOLUTION_FIELDS, Solution
from lognormal_ocp.pde.space import Function
from lognormal_ocp.study.result import Result, controls_of, fields_of
from lognormal_ocp.wells.model import WellModel
from lognormal_ocp.wells.tables import read_entries

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SAMPLED_VALUES = 2**29
"""The most values of kappa that `Problem.sample` returns. They take 4 GB."""
SAMPLES_PER_CHUNK = 64
"""`Problem.sample` evaluates this many realisations at a time, which bounds its work arrays."""


@dataclass(frozen=True)
class _ExpandedField:
    """A `Field` that gives a fixed expansion, by which a new problem inherits another's modes."""

    wrapped_field: Field
    """The user's field, which the new problem shows as its own."""
    expansion: Expansion

    def expand(self, domain: Domain, /) -> Expansion:
        return self.expansion


class Problem(Description):
    """Minimise 1/2 |u - target|^2 + beta/2 |z|^2, where -div(exp(kappa) grad u) = source + z.

    A problem cannot be changed; `replace` and `refined` give new ones. Its data are read and
    checked at once, and its matrices and solvers are made when they are first needed.

    *Data* are numbers, functions of x of shape (3, n), UFL expressions or DOLFINx functions. A
    *group* is a name, a number, or a function of x that is true on it.

    Args:
        mesh: A `Domain`, or a DOLFINx mesh.
        field: The Gaussian field kappa: a `MaternField`, `SineField`, `WaveletField` or
            `ModeField`, or a `Field` of your own.
        beta: The price of the control, above 0. With neither `beta` nor a target there is no
            control, and only the state is solved for.
        target: Data for u_d.
        target_from_control: In place of `target`: u_d is the state for this control at y = 0.
        source: Data for f; or a dict of cell group: data, with zero elsewhere. Where groups
            overlap, the later counts.
        dirichlet: A list of groups on which u is zero, or a dict of group: data. No flux crosses
            the rest of the boundary. By default u is zero on the whole boundary.
        observe: The cell group on which u is compared with u_d; by default all cells.
        on: The cell or boundary group on which the control acts; by default all cells.
        degree: The degree of the Lagrange elements, 1 or 2.
        form: `form(u, v, k)`, with k = exp(kappa), replaces k * inner(grad(u), grad(v)) * dx.
        solver: "auto", "iterative" to save memory, or "direct" as a check.
        inflow: A dict of boundary group: data, for what enters per unit of its length or area.
        leakage: A dict of group: {"conductance": data, "head": data}, for an inflow of
            conductance (head - u) on cells, on the boundary or on a line inside.
        wells: A dict of name: `Well`, or of name: its arguments. Or a table, as a path or as
            columns. Wells without a rate are the control, and |z|^2 is the sum of their squares.

    Example:
        >>> import lognormal_ocp as lo
        >>> field = lo.SineField(decay=2, amplitude=0.5, terms=5)
        >>> problem = lo.Problem(lo.Domain.unit("square", 8), field, beta=1e-4, target=1.0)
        >>> problem
        <Problem: 2D, 128 cells of degree 1, SineField with 5 parameters, beta 0.0001>
    """

    model: Model
    """The equation on the mesh. It is for use within this package."""

    def __post_init__(
        self, mesh: Domain | Mesh, target: Data | None, wells: Entries[Well] | None
    ) -> None:
        check_launcher()
        super().__post_init__(mesh, target, wells)
        self._keep_wells(read_entries(Well, wells, self.domain))
        # Data are read at once: a fault shows here, and a function may later give other values.
        with one_thread(), together(self.domain.mesh.comm):
            expansion = expansion_of(self.field, self.domain)
            # An `_ExpandedField` has served its purpose, and gives way to the user's own field.
            set_frozen_fields(self, field=getattr(self.field, "wrapped_field", self.field))
            set_frozen_fields(self, model=self._model_for(Discretisation(self, expansion)))

    def _model_for(self, discretisation: Discretisation) -> Model:
        """Returns the model of the equation. A subclass overrides this to solve another one."""
        model_class = WellModel if self.controls_wells else LinearModel
        return model_class(discretisation, self.form, self.solver)

    def __setattr__(self, name: str, value: object) -> None:
        """Refuses any change, except to the attributes that a subclass adds."""
        if type(self) is Problem or name in self.__dataclass_fields__:
            hint = f"problem.replace({name if name in ARGUMENTS else 'beta'}=...)"
            raise AttributeError(f"a Problem cannot be changed; {hint} gives a new one")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        mesh = f"{self.domain.dimension}D, {self.domain.cells} cells of degree {self.degree}"
        field = f"{type(self.field).__name__} with {self.dim} parameters"
        control = [] if self.beta is None else [f"beta {self.beta:g}"]
        if count := len(self.model.discretisation.wells.names):
            control.insert(0, f"{count} controlled {'wells' if count > 1 else 'well'}")
        return f"<Problem: {mesh}, {field}, {', '.join(control) or 'no control'}>"

    def replace(self, **changes: Any) -> "Problem":
        """Returns a new problem with some arguments changed. On the same mesh it reuses the modes.

        Args:
            changes: Any arguments of `Problem`. Either kind of target takes the other's place,
                and `beta=None` drops the control with its target.

        Example:
            >>> import lognormal_ocp as lo
            >>> domain = lo.Domain.unit("interval", 8)
            >>> problem = lo.Problem(domain, lo.ModeField([0.5]), beta=1e-3, target=1.0)
            >>> problem.replace(beta=1e-6).beta, problem.beta
            (1e-06, 0.001)
        """
        for name in changes:
            check_choice("replace", name, ARGUMENTS)
        arguments = {name: getattr(self, attribute) for name, attribute in ARGUMENTS.items()}
        if "mesh" not in changes:
            arguments["field"] = _ExpandedField(self.field, self.model.discretisation.expansion)
        has_new_target = any(changes.get(n) is not None for n in ("target", "target_from_control"))
        if has_new_target or changes.get("beta", 0) is None:  # The 0 means that beta stays.
            arguments |= {"target": None, "target_from_control": None}
        # A subclass keeps its model, although its constructor may take other arguments.
        other = copy.copy(self)
        Problem.__init__(other, **arguments | changes)
        return other

    def refined(self, times: int = 1) -> "Problem":
        """Returns the problem on a finer mesh. It keeps the field's modes, so y keeps its meaning.

        Data, forms and modes that are bound to the old DOLFINx mesh are refused.

        Args:
            times: How often every edge is halved.

        Example:
            >>> import lognormal_ocp as lo
            >>> domain = lo.Domain.unit("interval", 8)
            >>> problem = lo.Problem(domain, lo.ModeField([0.5]), beta=1e-3, target=1.0)
            >>> problem.refined(2).domain.cells
            32
        """
        return with_expansion(self, self.domain.refined(times), self.model.discretisation.expansion)

    @property
    def dim(self) -> int:
        """The number of parameters. An untruncated field's last one seeds its fine scales."""
        return self.model.discretisation.dim

    @property
    def captured(self) -> float | None:
        """The share of the field's variance that its terms capture; None for the user's modes."""
        return self.model.discretisation.expansion.captured

    @property
    def target(self) -> Function:
        """The target u_d, as a DOLFINx function."""
        if self.beta is None:
            raise InputError(f"target: {NEEDS_CONTROL}")
        return self.model.discretisation.space.function("target", self.model.target)

    @property
    def wells(self) -> Mapping[str, Well]:
        """Each `Well` by its name, however they were given."""
        return self.given_wells

    def solve(self, y: ArrayLike, *, control: GivenControl | None = None) -> Solution:
        """Returns the solution for one y.

        Args:
            y: The parameters, of shape (dim,).
            control: Data, or a field of a result, in place of the optimal control for this y.
                For controlled wells, a dict of their rates.

        Example:
            >>> import lognormal_ocp as lo
            >>> domain = lo.Domain.unit("interval", 8)
            >>> problem = lo.Problem(domain, lo.ModeField([0.5]), beta=1e-3, target=1.0)
            >>> print(problem.solve([0.0], control=8.0).state.x.array.max().round(9))
            1.0
        """
        node = np.asarray(y, dtype=float)
        if node.shape != (self.dim,) or not np.isfinite(node).all():
            raise InputError(f"y: needs {self.dim} finite numbers, in the shape ({self.dim},)")
        model, d = self.model, self.model.discretisation
        model.prepare()
        solved = model.solve(sparse.csr_array(node[None]), d.actuators.read(control))
        fields = {key: d.space.function(key, getattr(solved, key)[0]) for key in SOLUTION_FIELDS}
        rates = d.wells.by_name(solved.rates[0])
        return Solution(**fields, cost=float(model.cost(solved)[0]), rates=rates)

    def sample(self, count: int, seed: int = 0) -> Array:
        """Returns realisations of kappa, a row for each, in the order of a result's fields.

        Args:
            count: The number of realisations.
            seed: The random seed. `MonteCarlo` with this seed starts with the same realisations.

        Example:
            >>> import lognormal_ocp as lo
            >>> field = lo.SineField(decay=1, amplitude=0.5)
            >>> problem = lo.Problem(lo.Domain.unit("interval", 8), field, beta=1e-3, target=1.0)
            >>> problem.sample(3).shape
            (3, 9)
        """
        d = self.model.discretisation
        random = np.random.default_rng(as_count("seed", seed, least=0))
        count = as_count("count", count, most=MAX_SAMPLED_VALUES // d.space.total)
        samples = np.empty((count, d.space.total))
        for chunk in np.split(samples, range(SAMPLES_PER_CHUNK, count, SAMPLES_PER_CHUNK)):
            nodes = sparse.csr_array(random.standard_normal((len(chunk), self.dim)))
            chunk[:] = d.space.to_global(d.nodal_kappa(nodes))
        return samples

    def function(self, values: ArrayLike) -> Function:
        """Returns a field of a result as a DOLFINx function.

        Args:
            values: A mean or a shared control, say. Their order is that of results, which
                does not depend on the ranks, and is not that of a function's `x.array`. A field
                of a multilevel run gives a function on its finest mesh.

        Example:
            >>> import lognormal_ocp as lo
            >>> domain = lo.Domain.unit("interval", 8)
            >>> problem = lo.Problem(domain, lo.ModeField([0.5]), beta=1e-3, target=1.0)
            >>> method = lo.SparseQuadrature(max_solves=9)
            >>> result = lo.expectation(problem, {"u": lo.Quantity("state")}, method)
            >>> problem.function(result.mean).x.array.shape
            (9,)
        """
        space = self.model.discretisation.space
        if np.ndim(values) == 1:
            space = refined_to_size(space, np.size(values))
        return space.function("f", space.to_local(values))

    def write(self, file: str | os.PathLike[str], result: Result) -> None:
        """Writes the mean and standard deviation of each field, and a shared control, for ParaView.

        Args:
            file: A path that ends in ".vtu". All ranks call this, and one writes. The file also
                has the mesh's cell groups.
            result: A result of this problem.

        Example:
            >>> import tempfile, lognormal_ocp as lo
            >>> domain = lo.Domain.unit("interval", 8)
            >>> problem = lo.Problem(domain, lo.ModeField([0.5]), beta=1e-3, target=1.0)
            >>> method = lo.SparseQuadrature(max_solves=9)
            >>> result = lo.expectation(problem, {"u": lo.Quantity("state")}, method)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     problem.write(f"{folder}/fields.vtu", result)
        """
        if Path(file).suffix != ".vtu":
            raise InputError(f"file: {file} must end in .vtu")
        mesh, result = mesh_of(self, self.model.discretisation, result)
        if MPI.COMM_WORLD.rank == 0:
            mesh.write(Path(file), fields_of(result), controls_of(result))

    def plot(self, result: Result | Array) -> "Figure":
        """Draws maps of the mean and standard deviation of each field, and a shared control.

        They show the mesh's groups, wells, limits and boreholes. A solid is sliced. Returns a
        Matplotlib figure. It needs no display, and a notebook shows it.

        Args:
            result: A result of this problem. Or rows of `sample`, which share one colour scale.

        Example:
            >>> import lognormal_ocp as lo
            >>> domain = lo.Domain.unit("interval", 8)
            >>> problem = lo.Problem(domain, lo.ModeField([0.5]), beta=1e-3, target=1.0)
            >>> method = lo.SparseQuadrature(max_solves=9)
            >>> result = lo.expectation(problem, {"u": lo.Quantity("state")}, method)
            >>> [axes.get_title() for axes in problem.plot(result).axes]
            ['u: mean', 'u: std']
        """
        from lognormal_ocp.plot import maps, panels  # Matplotlib is slow to load.

        d = self.model.discretisation
        if isinstance(result, np.ndarray):
            rows, size = np.atleast_2d(result), d.space.total
            if rows.shape[1:] != (size,) or not len(rows) or not np.isfinite(rows).all():
                raise InputError(f"result: samples need rows of {size} finite numbers; see sample")
            plotter = maps.MapPlotter(marked(GlobalMesh(d.space).basemap(), d))
            return plotter.figure(panels.of_samples(rows), what="samples")
        mesh, result = mesh_of(self, d, result)
        pictures = panels.of_result(result).values()
        if not pictures:
            raise InputError('result: has no field; ask for one, as in {"u": Quantity("state")}')
        plotter = maps.MapPlotter(marked(mesh.basemap(), d, result))
        return plotter.figure([panel for picture in pictures for panel in picture])


def with_expansion(problem: Problem, domain: Domain, expansion: Expansion) -> Problem:
    """Returns the problem on another `domain`, with this `expansion` in place of new modes."""
    return problem.replace(mesh=domain, field=_ExpandedField(problem.field, expansion))
