"""Small meshes for the tests of the mesh readers, and writers for each file format.

The *plate* is a fixed mesh whose measure and groups are known. `samples` draws random meshes for
property tests. Importing this module loads neither MPI nor DOLFINx, so that a process which needs
h5py or netCDF4 can use it too.
"""

import pickle
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import meshio
import numpy as np
from hypothesis import strategies as st

GMSH_TYPES = {"line": 1, "triangle": 2, "quad": 3}
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
CUBE = np.vstack([SQUARE, SQUARE + np.array([0, 0, 1])])
PLATE = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 0.0]])
"""The points of the plate, which is the rectangle [0, 2] x [0, 1]."""
CLAY = np.array([[0, 1, 4], [0, 4, 3]])
"""The plate's left half, as two triangles."""
SAND = np.array([[1, 2, 5, 4]])
"""The plate's right half, as a quadrilateral. Beside triangles, it is read as two triangles."""
INLET = np.array([[0, 3]])
"""The plate's side x = 0."""


def describe(domain):
    """Returns a domain's number of cells, its measure to ten digits, and its groups.

    Each group appears under its name, or else its number, as (members, lowest x, highest x).
    """
    import dolfinx

    mesh, groups = domain.mesh, {}
    for label, members in domain.regions.members.items():
        mesh.topology.create_connectivity(label.dim, domain.dimension)
        x = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, label.dim, members), 0]
        groups[label.name or label.number] = (len(members), x.min().round(9), x.max().round(9))
    return domain.cells, float(f"{domain.measure:.10g}"), groups


def plate(clay, sand, inlet=None):
    """Returns what `describe` must give for the plate, if its groups are called like this."""
    groups = {clay: (2, 0, 1), sand: (2, 1, 2), inlet: (1, 0, 0)}
    return 4, 2, {name: group for name, group in groups.items() if name is not None}


def with_midpoints(vertices, entities):
    """Appends the midpoints of `entities`, such as "01 0123", whose digits are vertices."""
    midpoints = [vertices[[int(i) for i in word]].mean(axis=0) for word in entities.split()]
    return np.vstack([vertices, midpoints])


def write_in_child(writer, files):
    """Calls `writer(path, content)` for each entry of `files` in a new process.

    h5py and netCDF4 crash in a process that has loaded PETSc, as that of the tests has.
    """
    script = "import pickle, sys\nwriter, files = pickle.load(sys.stdin.buffer)\n"
    script += "for path, content in files.items(): writer(path, content)"
    job = pickle.dumps((writer, files))
    subprocess.run([sys.executable, "-c", script], input=job, cwd=Path(__file__).parent, check=True)


def write_hdf5(path, members):
    """Writes datasets by their paths. A path "group@name" is an attribute.

    A dictionary in place of an array holds the arguments of h5py's `create_dataset`.
    """
    import h5py

    with h5py.File(path, "w") as file:
        for address, value in members.items():
            name, _, attribute = address.partition("@")
            if attribute:
                (file[name] if name in file else file.create_group(name)).attrs[attribute] = value
            else:
                file.create_dataset(name, **(value if isinstance(value, dict) else {"data": value}))


def write_netcdf(path, content):
    """Writes a file from (format, dimensions, variables, the variables' attribute elem_type)."""
    import netCDF4

    file_format, dimensions, variables, element_types = content
    with netCDF4.Dataset(path, "w", format=file_format) as file:
        for name, size in dimensions.items():
            file.createDimension(name, size)
        for name, values in variables.items():
            axes = [file.createDimension(f"{name}_{i}", n) for i, n in enumerate(values.shape)]
            dtype = "i4" if values.dtype.kind == "i" else values.dtype
            file.createVariable(name, dtype, axes)[:] = values
        for name, element_type in element_types.items():
            file[name].elem_type = element_type


def xdmf_item(values, attributes=""):
    """Returns a DataItem that holds its numbers itself, and declares no type for them."""
    shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
    return f'<DataItem Format="XML" Dimensions="{shape}" {attributes}>{text}</DataItem>'


def xdmf_grid(points=SQUARE, cells=(0, 1, 2, 0, 2, 3), topology="Triangle", tags=(), name="tags"):
    """Returns a Grid, by default the unit square. `name` is that of its attribute `tags`."""
    text = f'<Geometry GeometryType="XYZ">{xdmf_item(points)}</Geometry>'
    text += f'<Topology TopologyType="{topology}">{xdmf_item(cells)}</Topology>'
    if len(tags):
        text += f'<Attribute Name="{name}" Center="Cell">{xdmf_item(tags)}</Attribute>'
    return f'<Grid Name="Grid">{text}</Grid>'


def xdmf_file(*grids, collection=None):
    """Returns the text of an XDMF file. `collection` may be "Spatial" or "Temporal"."""
    text = "".join(grids)
    if collection:
        text = f'<Grid GridType="Collection" CollectionType="{collection}">{text}</Grid>'
    return f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{text}</Domain></Xdmf>'


@dataclass(frozen=True)
class Sample:
    """A mesh with its cells in the groups 1 to 3, and the lines of one side in the group 7."""

    points: np.ndarray
    kind: str
    cells: np.ndarray
    tags: np.ndarray
    lines: np.ndarray

    @property
    def parts(self):
        """The groups, each as (number, dimension, kind of cell, cells)."""
        inner = [(n, 2, self.kind, self.cells[self.tags == n]) for n in np.unique(self.tags)]
        return [(7, 1, "line", self.lines), *inner]

    @property
    def groups(self):
        """The `shapes` of each group's cells, by the group's number."""
        return {int(number): shapes(self.points, cells) for number, _, _, cells in self.parts}

    def for_meshio(self, *names):
        """Returns a meshio mesh, with the groups' numbers as cell data under each of `names`."""
        blocks = [("line", self.lines), (self.kind, self.cells)]
        data = {name: [np.full(len(self.lines), 7), self.tags.copy()] for name in names}
        return meshio.Mesh(self.points, blocks, cell_data=data)


def shapes(points, cells):
    """Returns the cells by their corners' coordinates, in a form that no numbering changes."""
    return sorted(sorted(map(tuple, corners)) for corners in points[cells][:, :, :2].tolist())


@st.composite
def samples(draw):
    """Draws a distorted grid of triangles or quadrilaterals, with shuffled points and cells."""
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
    left_side = np.c_[number[0, :-1], number[0, 1:]]
    return Sample(points, kind, random.permutation(cells), tags, left_side)


def rows(table, separator=" "):
    """Returns a table as text, with a line for each row."""
    return "".join(separator.join(map(str, row)) + "\n" for row in table)


def gmsh41(path, sample):
    """Writes Gmsh's format 4.1, with an entity for each group and gaps in the node numbers."""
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
    """Writes an Abaqus file with one instance, and an element set for each group."""
    text = "*Part, name=P\n*Node\n" + rows([(i + 1, *x) for i, x in enumerate(sample.points)], ",")
    for number, dim, _, cells in sample.parts:
        text += f"*Element, type=DC{dim}D{cells.shape[1]}, elset={number}\n"
        text += rows(np.c_[100 * number + np.arange(len(cells)), 1 + cells], ", ")
    text += (
        "*End Part\n*Assembly, name=A\n*Instance, name=I, part=P\n*End Instance\n*End Assembly\n"
    )
    path.write_text(text)


def xdmf(path, sample):
    """Writes XDMF with a grid for each group. meshio's writer would load h5py."""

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
    """Writes an Exodus file with a block for each group of cells, and a side set."""
    import netCDF4

    inner = sample.parts[1:]
    cells = np.concatenate([members for *_, members in inner])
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
        for i, (_, _, kind, members) in enumerate(inner, start=1):
            put(f"connect{i}", members + 1, f"num_el_in_blk{i}", f"num_nod_per_el{i}")
            file[f"connect{i}"].elem_type = kind
        put("coord", sample.points.T[:2], "num_dim", "num_nodes")


def by_meshio(path, sample, data=("tag",), **options):
    """Writes the format that the suffix or `options` select, with the groups as cell `data`."""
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
"""The writers that can run in the process of the tests, by the name of their file."""
HDF5_WRITERS = {
    "gzip.xdmf": by_meshio,
    "m.med": partial(by_meshio, data=("cell_tags",)),
    "m.exo": exodus,
}
"""These writers load h5py or netCDF4, and so must run in a process without PETSc."""
