"""`Domain`, the public class for a DOLFINx mesh with named groups.

A *group* of a mesh is a set of its cells, facets, edges or vertices that has a name or a number.
Users refer to groups for boundary conditions, data and quantities. A domain is made from a DOLFINx
mesh, a built-in shape or a file, and is the first argument of `Problem`.

By default every MPI rank has the entire mesh, and solves samples of its own. With
`ranks_per_solve`, the mesh is partitioned over that many ranks, which then share each solve.
"""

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
from dolfinx.mesh import MeshTags

from lognormal_ocp.errors import InputError, as_count, check_choice, warn
from lognormal_ocp.integrand import Array
from lognormal_ocp.io.meshes.contents import Label
from lognormal_ocp.mesh.arrays import Mesh, MeshArrays, entities_at, gather_mesh
from lognormal_ocp.mesh.groups import Groups, Where
from lognormal_ocp.mesh.reading import files
from lognormal_ocp.mesh.refine import in_path_order, refine_once
from lognormal_ocp.runtime.jit import compile_form
from lognormal_ocp.runtime.memory import memory_limit, process_limit

MAX_MESH_CELLS = 50_000_000
"""A larger mesh is refused before it is made, whatever the memory. A heuristic.

It allows at most 25 refinements, as one more would take even a single interval past it.
"""
MIN_BYTES_PER_CELL = 1000
"""A low estimate of a run's memory for each cell, by which a hopeless mesh is refused early."""
UNIT_BOX_SIDES = ["left", "right", "bottom", "top", "front", "back"]
"""The names of the unit box's sides x = 0, x = 1, y = 0, y = 1, z = 0 and z = 1."""

UnitShape = Literal["interval", "square", "cube"]


class Domain:
    """A mesh, with groups of its cells and facets that have names or numbers.

    `Domain.unit` makes a built-in shape, and `Domain.read` reads a mesh file.

    Args:
        mesh: A DOLFINx mesh. The ranks of its communicator work on one solve together, so one on
            `MPI.COMM_SELF` lets every rank solve samples of its own.
        tags: DOLFINx `MeshTags`, of any dimensions.
        names: Names for the values of the tags, as in `{"inlet": 1}`.

    Example:
        >>> from mpi4py import MPI
        >>> import dolfinx, lognormal_ocp as lo
        >>> lo.Domain(dolfinx.mesh.create_interval(MPI.COMM_SELF, 10, [0, 2]))
        <Domain: 1D, 10 cells>
    """

    def __init__(
        self, mesh: Mesh, tags: Sequence[MeshTags] = (), names: Mapping[str, int] | None = None
    ) -> None:
        if not isinstance(mesh, dolfinx.mesh.Mesh) or mesh.geometry.x.dtype != np.float64:
            raise InputError(f"mesh: needs a Domain or a DOLFINx mesh of float64, not {mesh!r}")
        try:
            mesh.topology.original_cell_index  # noqa: B018  (Results are ordered by it.)
        except RuntimeError:
            raise InputError(
                "mesh: has no order of its input cells, as a submesh has none; make it from its "
                "points and cells with dolfinx.mesh.create_mesh"
            ) from None
        self.mesh = mesh
        self.regions = Groups(mesh)  # Its `members` are this rank's entities of each group.
        for tag in tags:
            for number in np.unique(np.concatenate(mesh.comm.allgather(np.unique(tag.values)))):
                aliases: list[str | None] = [k for k, n in (names or {}).items() if n == number]
                for name in aliases or [None]:
                    self.regions.members[Label(name, int(number), tag.dim)] = tag.find(number)

    @classmethod
    def unit(
        cls, shape: UnitShape, cells: int, *, refine: int = 0, ranks_per_solve: int = 1
    ) -> "Domain":
        """Returns the unit interval, square or cube, made of simplices, with a group for each side.

        Args:
            shape: "interval", "square" or "cube".
            cells: The number of cells along each side.
            refine: How often every edge is then halved.
            ranks_per_solve: The number of MPI ranks that share each copy of the mesh.

        Example:
            >>> import lognormal_ocp as lo
            >>> lo.Domain.unit("square", 4)
            <Domain: 2D, 32 cells, groups ['left', 'right', 'bottom', 'top']>
        """
        check_choice("shape", shape, get_args(UnitShape))
        dim = get_args(UnitShape).index(shape) + 1
        cells = as_count("cells", cells) * 2 ** as_count("refine", refine, least=0, most=25)
        # DOLFINx cuts each square into 2 triangles, and each cube into 6 tetrahedra.
        _check_size("cells", cells**dim * (1, 2, 6)[dim - 1], ranks_per_solve)
        create = getattr(dolfinx.mesh, f"create_unit_{shape}")
        domain = cls(create(_solve_comm(ranks_per_solve), *[cells] * dim))
        for number, name in enumerate(UNIT_BOX_SIDES[: 2 * dim]):
            axis, end = divmod(number, 2)
            side = domain.regions.locate(dim - 1, lambda x, a=axis, e=end: abs(x[a] - e) < 1e-9)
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
        """Reads a mesh file with its groups, or raises an `InputError` that gives the cause.

        Args:
            file: A file of Gmsh, XDMF, VTK, Abaqus, MED, Exodus, or another format of meshio's.
            facets: A second file, with groups of the mesh's facets.
            refine: How often every edge is then halved.
            ranks_per_solve: The number of MPI ranks that share each copy of the mesh.

        Example:
            >>> import meshio, tempfile, lognormal_ocp as lo
            >>> triangle = meshio.Mesh([[0, 0, 0], [1, 0, 0], [0, 1, 0]], {"triangle": [[0, 1, 2]]})
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     triangle.write(f"{folder}/mesh.vtu")
            ...     lo.Domain.read(f"{folder}/mesh.vtu", refine=1)
            <Domain: 2D, 4 cells>
        """
        comm = _solve_comm(ranks_per_solve)
        refine = as_count("refine", refine, least=0, most=25)
        paths = Path(file), None if facets is None else Path(facets)
        try:
            return cls._from_rank_0(lambda: files.read(*paths), refine, comm)
        except RuntimeError as error:
            raise InputError(f"file: the cells of {file} do not form a mesh ({error})") from None

    def refined(self, times: int = 1) -> "Domain":
        """Returns a finer domain with the same groups, on the same ranks. Curved cells stay curved.

        Args:
            times: How often every edge is halved.

        Example:
            >>> import lognormal_ocp as lo
            >>> lo.Domain.unit("square", 4).refined(2).cells
            512
        """
        times = as_count("times", times, least=0, most=25)
        arrays = gather_mesh(self.mesh, self.regions.members)
        return self._from_rank_0(lambda: in_path_order(arrays), times, self.mesh.comm)

    @classmethod
    def _from_rank_0(
        cls, make_arrays: Callable[[], MeshArrays], refine: int, comm: MPI.Intracomm
    ) -> "Domain":
        """Makes and refines a mesh on rank 0, and then partitions it over `comm`.

        An exception on rank 0 is raised on all ranks, so that none is left waiting.
        """
        arrays = None
        if comm.rank == 0:
            try:
                arrays = make_arrays()
                _check_size("refine", len(arrays.cells) * 2 ** (arrays.dim * refine), comm.size)
                for _ in range(refine):
                    arrays = refine_once(arrays)
            except Exception as error:
                comm.bcast(error)
                raise
        # The other ranks need the groups and the cell type, but not the points and cells.
        outline = arrays and replace(arrays, points=arrays.points[:0], cells=arrays.cells[:0])
        if not isinstance(outline := comm.bcast(outline), MeshArrays):
            raise outline  # Rank 0 has failed, and has sent its exception instead.
        domain = cls((arrays or outline).to_dolfinx(comm))
        for label, rows in outline.groups.items():
            domain.regions.members[label] = entities_at(domain.mesh, label.dim, rows)
        domain.regions.why_no_groups = outline.why_no_groups
        # Every rank warns, so that all raise together where warnings are errors.
        for warning in outline.warnings:
            warn(warning)
        return domain

    def __repr__(self) -> str:
        names = [label.name or label.number for label in self.regions.members]
        groups = f", groups {reprlib.repr(names)}" if names else ""
        return f"<Domain: {self.dimension}D, {self.cells} cells{groups}>"

    @property
    def dimension(self) -> int:
        """The dimension of the cells: 1, 2 or 3."""
        return int(self.mesh.topology.dim)

    @property
    def cells(self) -> int:
        """The number of cells, on all ranks together."""
        return int(self.mesh.topology.index_map(self.dimension).size_global)

    @cached_property
    def measure(self) -> float:
        """The length, area or volume of the domain."""
        form = compile_form(dolfinx.fem.Constant(self.mesh, 1.0) * ufl.dx(self.mesh))
        return float(self.mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form)))

    @cached_property
    def box(self) -> Array:
        """The lowest and the highest corner of the bounding box, of shape (2, 3)."""
        x, comm = self.mesh.geometry.x, self.mesh.comm
        low, high = x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)
        return np.array([np.min(comm.allgather(low), axis=0), np.max(comm.allgather(high), axis=0)])

    @property
    def groups(self) -> list[str]:
        """A description of each group, such as "'left' (1) of facets"."""
        return self.regions.descriptions

    def ds(self, where: Where) -> ufl.Measure:
        """Returns the UFL measure of a boundary group, for a form or a functional.

        Args:
            where: The group's name or number, or a function of x that is true on the group.

        Example:
            >>> import lognormal_ocp as lo
            >>> lo.Domain.unit("square", 4).ds("top").integral_type()
            'exterior_facet'
        """
        return self.regions.measure("ds", self.regions.find("ds", where, [self.dimension - 1]))

    def dx(self, where: Where) -> ufl.Measure:
        """Returns the UFL measure of a cell group, for a form or a functional.

        Args:
            where: The group's name or number, or a function of x that is true on the group.

        Example:
            >>> import lognormal_ocp as lo
            >>> lo.Domain.unit("square", 4).dx(lambda x: x[0] < 0.6).integral_type()
            'cell'
        """
        return self.regions.measure("dx", self.regions.find("dx", where, [self.dimension]))


def _check_size(key: str, cells: int, ranks: int) -> None:
    """Refuses a mesh that is too large for the memory, or too small to be shared by `ranks`.

    `key` names the argument at fault. `memory_limit` is the job's, and `process_limit` ulimit's.
    """
    if cells > MAX_MESH_CELLS:
        raise InputError(f"{key}: {cells:,} cells are past the limit of {MAX_MESH_CELLS:,}")
    needed = MIN_BYTES_PER_CELL * cells / ranks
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
    if cells < 4 * ranks and ranks > 1:  # Each rank should get a few cells. A heuristic.
        raise InputError(f"ranks_per_solve: {ranks} ranks are too many for {cells} cells")


def _solve_comm(ranks_per_solve: int) -> MPI.Intracomm:
    """Returns the communicator of the ranks that share their solves with this rank."""
    ranks, world = as_count("ranks_per_solve", ranks_per_solve), MPI.COMM_WORLD
    if world.size % ranks:
        raise InputError(
            f"ranks_per_solve: {ranks} does not divide the number of ranks, {world.size}; "
            f"start a multiple of it, as in mpirun -n {ranks}"
        )
    return MPI.COMM_SELF if ranks == 1 else _split_world(ranks)


@cache
def _split_world(ranks: int) -> MPI.Intracomm:
    """Splits all ranks into sets of this size. It is cached, as communicators are never freed."""
    return cast(MPI.Intracomm, MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // ranks))
