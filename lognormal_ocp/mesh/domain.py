"""A DOLFINx mesh with named groups."""

import os
import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import Literal, cast, get_args

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from lognormal_ocp.errors import InputError, as_count, check_choice, warn
from lognormal_ocp.integrand import Array
from lognormal_ocp.io.meshes.label import Label
from lognormal_ocp.mesh.arrays import Mesh, MeshArrays, entities_at, entities_of, gathered
from lognormal_ocp.mesh.groups import Groups, Where
from lognormal_ocp.mesh.reading import files
from lognormal_ocp.mesh.refine import in_path_order, refined
from lognormal_ocp.runtime.jit import compile_form
from lognormal_ocp.runtime.toolchain import memory_limit, process_limit

MOST_CELLS = 50_000_000
LEAST_BYTES_PER_CELL = 1000
Shape = Literal["interval", "square", "cube"]
SIDES = ["left", "right", "bottom", "top", "front", "back"]


class Domain:
    """A mesh, and groups of its cells and facets by name or number. See `unit` and `read` too.

    Args:
        mesh: A DOLFINx mesh. The ranks of its communicator work on one solve together, so one on
            `MPI.COMM_SELF` lets every rank solve nodes of its own.
        tags: DOLFINx `MeshTags`, of any dimensions.
        names: Names for their values.

    Example:
        >>> from mpi4py import MPI
        >>> import dolfinx, lognormal_ocp as lo
        >>> lo.Domain(dolfinx.mesh.create_interval(MPI.COMM_SELF, 10, [0, 2]))
        <Domain: 1D, 10 cells>
    """

    def __init__(
        self,
        mesh: Mesh,
        tags: Sequence[dolfinx.mesh.MeshTags] = (),
        names: Mapping[str, int] | None = None,
    ) -> None:
        if not isinstance(mesh, dolfinx.mesh.Mesh) or mesh.geometry.x.dtype != np.float64:
            raise InputError(f"mesh: needs a Domain or a DOLFINx mesh of float64, not {mesh!r}")
        try:
            mesh.topology.original_cell_index  # noqa: B018  (results are ordered by it)
        except RuntimeError:
            raise InputError(
                "mesh: has no order of its input cells, as a submesh has none; make it from its "
                "points and cells with dolfinx.mesh.create_mesh"
            ) from None
        self.mesh = mesh
        self.regions = Groups(mesh)
        for each in tags:
            for number in np.unique(np.concatenate(mesh.comm.allgather(np.unique(each.values)))):
                called: list[str | None] = [k for k, n in (names or {}).items() if n == number]
                for name in called or [None]:
                    self.regions.members[Label(name, int(number), each.dim)] = each.find(number)

    @classmethod
    def unit(
        cls, shape: Shape, cells: int, *, refine: int = 0, ranks_per_solve: int = 1
    ) -> "Domain":
        """The unit interval, square or cube, of simplices, with a group for each side.

        Args:
            shape: "interval", "square" or "cube".
            cells: Their number along each side.
            refine: How often every edge is then halved.
            ranks_per_solve: Spreads the mesh over groups of this many ranks.

        Example:
            >>> import lognormal_ocp as lo
            >>> lo.Domain.unit("square", 4)
            <Domain: 2D, 32 cells, groups ['left', 'right', 'bottom', 'top']>
        """
        check_choice("shape", shape, get_args(Shape))
        dim = get_args(Shape).index(shape) + 1
        cells = as_count("cells", cells) << as_count("refine", refine, least=0, most=25)
        _check_size("cells", cells**dim * (1, 2, 6)[dim - 1], ranks_per_solve)
        create = getattr(dolfinx.mesh, f"create_unit_{shape}")
        domain = cls(create(_group(ranks_per_solve), *[cells] * dim))
        for number, name in enumerate(SIDES[: 2 * dim]):
            axis, end = divmod(number, 2)
            side = domain.regions.passing(dim - 1, lambda x, a=axis, e=end: abs(x[a] - e) < 1e-9)
            domain.regions.members[Label(name, number + 1, dim - 1)] = side
        return domain

    @classmethod
    def read(
        cls,
        file: str | os.PathLike[str],
        *,
        facets: str | os.PathLike[str] | None = None,
        refine: int = 0,
        ranks_per_solve: int = 1,
    ) -> "Domain":
        """The mesh of a file, with its groups.

        Args:
            file: Gmsh, XDMF, VTK, Abaqus, MED, Exodus, or another format of meshio's.
            facets: A second file, with groups of the mesh's facets.
            refine: How often every edge is then halved.
            ranks_per_solve: Spreads the mesh over groups of this many ranks.

        Example:
            >>> import meshio, tempfile, lognormal_ocp as lo
            >>> triangle = meshio.Mesh([[0, 0, 0], [1, 0, 0], [0, 1, 0]], {"triangle": [[0, 1, 2]]})
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     triangle.write(f"{folder}/mesh.vtu")
            ...     lo.Domain.read(f"{folder}/mesh.vtu", refine=1)
            <Domain: 2D, 4 cells>
        """
        comm, refine = _group(ranks_per_solve), as_count("refine", refine, least=0, most=25)
        remarks = None

        def make() -> MeshArrays:
            nonlocal remarks
            arrays, remarks = files.read(Path(file), None if facets is None else Path(facets))
            return arrays

        try:
            domain = cls._spread(make, refine, comm)
        except RuntimeError as error:
            raise InputError(f"file: the cells of {file} do not form a mesh ({error})") from None
        # Every rank warns, so that all raise together where warnings are errors.
        shared: files.Remarks = comm.bcast(remarks)
        domain.regions.why_none = shared.why_no_groups
        for doubt in shared.doubts:
            warn(doubt)
        return domain

    def refined(self, times: int = 1) -> "Domain":
        """A new domain with the same groups, on the same ranks. Curved cells stay curved.

        Args:
            times: How often every edge is halved.

        Example:
            >>> import lognormal_ocp as lo
            >>> lo.Domain.unit("square", 4).refined(2).cells
            512
        """
        times = as_count("times", times, least=0, most=25)
        arrays = gathered(self.mesh, self.regions.members)
        return self._spread(lambda: in_path_order(arrays), times, self.mesh.comm)

    @classmethod
    def _spread(cls, make: Callable[[], MeshArrays], refine: int, comm: MPI.Intracomm) -> "Domain":
        """Rank 0 makes and refines the arrays."""
        try:
            arrays = _refined(make(), refine, comm.size) if comm.rank == 0 else None
        except InputError as error:
            comm.bcast(error)
            raise
        # The others need the groups and the cell type, or else the reason; not the arrays.
        outline = arrays and replace(arrays, points=arrays.points[:0], cells=arrays.cells[:0])
        outline = comm.bcast(outline)
        if not isinstance(outline, MeshArrays):
            raise outline
        domain = cls((arrays or outline).to_dolfinx(comm))
        for label, rows in outline.groups.items():
            domain.regions.members[label] = entities_at(domain.mesh, label.dim, rows)
        return domain

    def __repr__(self) -> str:
        names = [label.name or label.number for label in self.regions.members]
        groups = f", groups {reprlib.repr(names)}" * bool(names)
        return f"<Domain: {self.dimension}D, {self.cells} cells{groups}>"

    @property
    def dimension(self) -> int:
        """That of the cells: 1, 2 or 3."""
        return int(self.mesh.topology.dim)

    @property
    def cells(self) -> int:
        """Their number, on all ranks together."""
        return int(self.mesh.topology.index_map(self.dimension).size_global)

    @cached_property
    def measure(self) -> float:
        """The length, area or volume."""
        form = compile_form(dolfinx.fem.Constant(self.mesh, 1.0) * ufl.dx(self.mesh))
        return float(self.mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form)))

    @cached_property
    def box(self) -> Array:
        """The lowest and the highest corner of the bounding box."""
        x, comm = self.mesh.geometry.x, self.mesh.comm
        low, high = x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)
        return np.array([np.min(comm.allgather(low), axis=0), np.max(comm.allgather(high), axis=0)])

    @property
    def groups(self) -> list[str]:
        """A description of each group."""
        return self.regions.descriptions

    def ds(self, where: Where) -> ufl.Measure:
        """The UFL measure of a boundary group, for a form or a functional.

        Args:
            where: Its name or number, or a function of x that is true on it.

        Example:
            >>> import lognormal_ocp as lo
            >>> lo.Domain.unit("square", 4).ds("top").integral_type()
            'exterior_facet'
        """
        return self.regions.measure("ds", self.regions.find("ds", where, [self.dimension - 1]))

    def dx(self, where: Where) -> ufl.Measure:
        """The UFL measure of a cell group, for a form or a functional.

        Args:
            where: Its name or number, or a function of x that is true on it.

        Example:
            >>> import lognormal_ocp as lo
            >>> lo.Domain.unit("square", 4).dx(lambda x: x[0] < 0.6).integral_type()
            'cell'
        """
        return self.regions.measure("dx", self.regions.find("dx", where, [self.dimension]))


def _refined(arrays: MeshArrays, refine: int, ranks: int) -> MeshArrays:
    dim = len(entities_of(arrays.cell_type)) - 1
    _check_size("refine", len(arrays.cells) << (dim * refine), ranks)
    for _ in range(refine):
        arrays = refined(arrays)
    return arrays


def _check_size(key: str, cells: int, ranks: int) -> None:
    if cells > MOST_CELLS:
        raise InputError(f"{key}: {cells:,} cells are past the limit of {MOST_CELLS:,}")
    needed = LEAST_BYTES_PER_CELL * cells / ranks
    if needed > (memory := memory_limit()):
        raise InputError(
            f"{key}: {cells:,} cells need more than this job's {memory / 1e9:.0f} GB; use "
            "fewer, or spread them over machines with ranks_per_solve"
        )
    if needed > (memory := process_limit()):
        raise InputError(
            f"{key}: {cells:,} cells need at least {needed / 1e9:.1f} GB on each rank, and ulimit "
            f"allows {memory / 1e9:.1f} GB; use fewer, or raise that limit or ranks_per_solve"
        )
    if cells < 4 * ranks and ranks > 1:
        raise InputError(f"ranks_per_solve: {ranks} ranks are too many for {cells} cells")


def _group(ranks_per_solve: int) -> MPI.Intracomm:
    ranks, world = as_count("ranks_per_solve", ranks_per_solve), MPI.COMM_WORLD
    if world.size % ranks:
        raise InputError(
            f"ranks_per_solve: {ranks} does not divide the number of ranks, {world.size}; "
            f"start a multiple of it, as in mpirun -n {ranks}"
        )
    return MPI.COMM_SELF if ranks == 1 else _split(ranks)


@cache
def _split(ranks: int) -> MPI.Intracomm:
    return cast(MPI.Intracomm, MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // ranks))
