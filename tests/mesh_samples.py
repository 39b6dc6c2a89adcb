"""Random small meshes with groups, and writers for each format. Loads neither MPI nor DOLFINx."""

from dataclasses import dataclass
from functools import partial

import meshio
import numpy as np
from hypothesis import strategies as st

GMSH_TYPES = {"line": 1, "triangle": 2, "quad": 3}


@dataclass(frozen=True)
class Sample:
    """Cells in the groups 1 to 3, and the lines of one side in the group 7."""

    points: np.ndarray
    kind: str
    cells: np.ndarray
    tags: np.ndarray
    lines: np.ndarray

    @property
    def parts(self):
        """For each group: its number, its dimension, its kind and its cells."""
        inner = [(n, 2, self.kind, self.cells[self.tags == n]) for n in np.unique(self.tags)]
        return [(7, 1, "line", self.lines), *inner]

    @property
    def groups(self):
        return {int(number): shapes(self.points, cells) for number, _, _, cells in self.parts}

    def for_meshio(self, *names):
        blocks = [("line", self.lines), (self.kind, self.cells)]
        data = {name: [np.full(len(self.lines), 7), self.tags.copy()] for name in names}
        return meshio.Mesh(self.points, blocks, cell_data=data)


def shapes(points, cells):
    """Cells by their corners, in a form that no numbering changes."""
    return sorted(sorted(map(tuple, corners)) for corners in points[cells][:, :, :2].tolist())


@st.composite
def samples(draw):
    across, up = draw(st.integers(1, 4)), draw(st.integers(1, 3))
    random = np.random.default_rng(draw(st.integers(0, 999)))
    x, y = np.mgrid[: across + 1, : up + 1] + random.integers(-8, 9, (2, across + 1, up + 1)) / 64
    number = random.permutation(x.size).reshape(x.shape)
    points = np.zeros((x.size, 3))
    points[number, 0], points[number, 1] = x, y
    corners = [number[:-1, :-1], number[1:, :-1], number[1:, 1:], number[:-1, 1:]]
    kind, cells = draw(st.sampled_from(["triangle", "quad"])), np.stack(corners, -1).reshape(-1, 4)
    if kind == "triangle":
        cells = cells[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    tags = random.integers(1, 4, len(cells))
    return Sample(
        points, kind, random.permutation(cells), tags, np.c_[number[0, :-1], number[0, 1:]]
    )


def rows(table, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in table)


def gmsh41(path, sample):
    """With an entity for each group, and gaps between the nodes' numbers."""
    count, parts = len(sample.points), sample.parts
    total = sum(len(cells) for *_, cells in parts)
    text = f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Entities\n0 1 {len(parts) - 1} 0\n"
    text += "".join(f"{number} 0 0 0 1 1 0 1 {number} 0\n" for number, *_ in parts)
    text += f"$EndEntities\n$Nodes\n1 {count} 1 {1000 * count}\n2 1 0 {count}\n"
    text += rows(1 + 1000 * np.arange(count)[:, None]) + rows(sample.points)
    text += f"$EndNodes\n$Elements\n{len(parts)} {total} 1 {total}\n"
    for number, dim, kind, cells in parts:
        text += f"{dim} {number} {GMSH_TYPES[kind]} {len(cells)}\n"
        text += rows(np.c_[100 * number + np.arange(len(cells)), 1 + 1000 * cells])
    path.write_text(text + "$EndElements\n")


def abaqus(path, sample):
    text = "*Part, name=P\n*Node\n" + rows([(i + 1, *x) for i, x in enumerate(sample.points)], ",")
    for number, dim, _, cells in sample.parts:
        text += f"*Element, type=DC{dim}D{cells.shape[1]}, elset={number}\n"
        text += rows(np.c_[100 * number + np.arange(len(cells)), 1 + cells], ", ")
    text += (
        "*End Part\n*Assembly, name=A\n*Instance, name=I, part=P\n*End Instance\n*End Assembly\n"
    )
    path.write_text(text)


def xdmf(path, sample):
    """A grid for each group. meshio's writer would load h5py."""

    def item(values):
        return f'<DataItem Dimensions="{values.size}">{rows(values)}</DataItem>'

    types = {"line": "Polyline", "triangle": "Triangle", "quad": "Quadrilateral"}
    text = f'<Xdmf><Domain><Geometry Name="all">{item(sample.points)}</Geometry>\n'
    for number, _, kind, cells in sample.parts:
        text += f'<Grid><Topology Type="{types[kind]}">{item(cells)}</Topology>\n'
        text += '<Geometry Reference="/Xdmf/Domain/Geometry"/><Attribute Center="Cell">'
        text += f"{item(np.full((len(cells), 1), number))}</Attribute></Grid>\n"
    path.write_text(text + "</Domain></Xdmf>\n")


def exodus(path, sample):
    """With a block for each group of cells, and a side set."""
    import netCDF4

    inner = sample.parts[1:]
    cells = np.concatenate([each for *_, each in inner])
    edges = np.sort(np.stack([cells, np.roll(cells, -1, axis=1)], axis=-1))
    elements, sides, _ = np.nonzero((edges[:, :, None] == np.sort(sample.lines)).all(axis=-1))
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:

        def put(name, values, *dimensions):
            values = np.asarray(values)
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            file.createVariable(name, "f8" if name == "coord" else "i4", dimensions)[:] = values

        file.createDimension("num_elem", len(cells))
        put("eb_prop1", [number for number, *_ in inner], "num_el_blk")
        put("ss_prop1", [7], "num_side_sets")
        put("elem_ss1", elements + 1, "num_side_ss1")
        put("side_ss1", sides + 1, "num_side_ss1")
        for i, (_, _, kind, own) in enumerate(inner, start=1):
            put(f"connect{i}", own + 1, f"num_el_in_blk{i}", f"num_nod_per_el{i}")
            file[f"connect{i}"].elem_type = kind
        put("coord", sample.points.T[:2], "num_dim", "num_nodes")


def by_meshio(path, sample, data=("tag",), **options):
    meshio.write(path, sample.for_meshio(*data), **options)


gmsh22 = partial(by_meshio, data=("gmsh:physical", "gmsh:geometrical"), file_format="gmsh22")
PLAIN_WRITERS = {
    "text22.msh": partial(gmsh22, binary=False),
    "binary22.msh": gmsh22,
    "text41.msh": gmsh41,
    "text.vtu": partial(by_meshio, binary=False),
    "zlib.vtu": by_meshio,
    "text.vtk": partial(by_meshio, file_format="vtk42", binary=False),
    "binary.vtk": by_meshio,
    "text.xdmf": xdmf,
    "text.inp": abaqus,
}
RISKY_WRITERS = {
    "gzip.xdmf": by_meshio,
    "m.med": partial(by_meshio, data=("cell_tags",)),
    "m.exo": exodus,
}
"""These load h5py or netCDF4."""
