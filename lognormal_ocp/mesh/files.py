"""Reads a mesh file of any format on one rank."""

import io
import pickle
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh import gmsh
from lognormal_ocp.mesh.arrays import MeshArrays, geometry_element, members
from lognormal_ocp.mesh.blocks import Block, check_cells, flattened, merged
from lognormal_ocp.mesh.label import Label


def read(path: Path) -> MeshArrays:
    if not path.is_file():
        raise InputError(f"file: there is no mesh file {path}")
    said = io.StringIO()
    try:
        # meshio prints its complaints, and exits if it cannot read a file.
        with redirect_stdout(said), redirect_stderr(said):
            if path.suffix.lower() in (".xdmf", ".xmf"):
                return _read_xdmf(path)
            return merged(*(gmsh.read_format_41 if gmsh.is_format_41(path) else _read_any)(path))
    except InputError as error:
        raise InputError(f"file: {path}: {error}") from None
    except (Exception, SystemExit) as error:
        detail = " ".join(str(said.getvalue() if isinstance(error, SystemExit) else error).split())
        raise InputError(
            f"file: {path} cannot be read as a mesh ({detail or type(error).__name__}); "
            "it may be damaged or cut short. From Gmsh, save format 4.1 or 2.2 without parametric "
            "coordinates"
        ) from None


def _read_any(path: Path) -> tuple[Array, list[Block]]:
    mesh = _meshio_read(path)
    names = gmsh.group_names(path) if "gmsh:physical" in mesh.cell_data else {}
    tags = _tag_data(mesh.cell_data)
    blocks = [Block(each.type, each.data) for each in mesh.cells]
    for i, block in enumerate(blocks):
        for number in np.unique(tags[i]).tolist() if tags else []:
            label = Label(names.get((block.dim, number)), number, block.dim)
            if number or "gmsh:physical" not in mesh.cell_data:  # Gmsh's 0 is "no group"
                block.groups[label] = np.flatnonzero(tags[i] == number)
        for name, rows in mesh.cell_sets.items():
            if not name.startswith("gmsh:") and rows[i] is not None and len(rows[i]):
                block.groups[Label(name, None, block.dim)] = np.asarray(rows[i])
    return mesh.points, blocks


def _meshio_read(path: Path) -> meshio.Mesh:
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith((b"\x89HDF", b"CDF")):
        # h5py and netCDF4 bring an HDF5 of their own, which crashes beside that of PETSc.
        script = "import meshio,pickle,sys; pickle.dump(meshio.read(sys.argv[1]),sys.stdout.buffer)"
        child = subprocess.run([sys.executable, "-c", script, path], capture_output=True)
        if child.returncode:
            raise ValueError((child.stderr or child.stdout).decode().strip().splitlines()[-1])
        return pickle.loads(child.stdout)
    return meshio.read(path, "gmsh" if start.startswith(b"$MeshFormat") else None)


def _tag_data(cell_data: dict[str, list[Integers]]) -> list[Integers]:
    """The cell data that numbers the groups: Gmsh's, or else the first of whole numbers."""
    whole = [
        [block.ravel() for block in data]
        for data in cell_data.values()
        if data[0].dtype.kind in "iu" and data[0].size == len(data[0])
    ]
    tags = cell_data.get("gmsh:physical", whole[0] if whole else [])
    # Thousands of different numbers are the cells' own, and no groups.
    return tags if tags and len(np.unique(np.concatenate(tags))) <= 1000 else []


def _read_xdmf(path: Path) -> MeshArrays:
    """With DOLFINx, as meshio would load h5py. Whole-number cell attributes become groups."""
    root = ElementTree.parse(path).getroot()
    grids = root.findall("./Domain/Grid")
    in_hdf5 = [item for item in root.iter("DataItem") if item.get("Format") == "HDF"]
    for name in {(item.text or "").strip().split(":")[0] for item in in_hdf5}:
        if not (path.parent / name).is_file():
            raise InputError(f"its data file {name} is missing")
    if in_hdf5 and not path.with_suffix(".h5").is_file():
        raise InputError(f"its data file must be named {path.with_suffix('.h5').name}")
    encodings = dolfinx.io.XDMFFile.Encoding
    encoding = encodings.HDF5 if in_hdf5 else encodings.ASCII
    groups: dict[Label, Integers] = {}
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "r", encoding=encoding) as file:
        mesh = file.read_mesh(name=grids[0].get("Name"))
        for dim in range(mesh.topology.dim):
            mesh.topology.create_connectivity(dim, mesh.topology.dim)
        for grid in grids:
            for attribute in _tag_attributes(grid)[:1]:
                tags = file.read_meshtags(mesh, grid.get("Name"), attribute.get("Name"))
                for number in np.unique(tags.values).tolist():
                    label = Label(None, number, tags.dim)
                    groups[label] = members(mesh, tags.dim, tags.find(number))
    cells = mesh.geometry.dofmaps[0][np.argsort(mesh.topology.original_cell_index)]
    points = flattened(mesh.geometry.x, mesh.topology.dim)
    check_cells(points, cells, kind := mesh.topology.cell_name())
    return MeshArrays(points, cells, kind, geometry_element(mesh).degree, groups)


def _tag_attributes(grid: ElementTree.Element) -> list[ElementTree.Element]:
    return [
        attribute
        for attribute in grid.findall("Attribute[@Center='Cell']")
        for item in attribute.findall("DataItem")
        if item.get("DataType", item.get("NumberType", "Int")) in ("Int", "UInt")
    ]
