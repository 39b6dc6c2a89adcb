import ast
import re

import pytest
from helpers import ROOT, python

PACKAGE = ROOT / "lognormal_ocp"
BASICS = {
    "basemap",
    "callbacks",
    "clues",
    "decimals",
    "decoding",
    "errors",
    "integrand",
    "names",
    "reprs",
    "spreadsheets",
    "tables",
    "titles",
    "toolchain",
    "waiting",
    "workbooks",
}
FINITE_ELEMENTS = {"dolfinx", "ufl", "basix", "petsc4py", "meshio", "mpi4py"}
STUDY = {"quadrature", "parallel", "store", "study"}
PDE = {"mesh", "fields", "solvers", "pde"}
MAY_IMPORT = {
    "quadrature": set(),
    "parallel": {"mpi4py"},
    "store": {"parallel", "mpi4py"},
    "study": STUDY | {"mpi4py"},
    "mesh": FINITE_ELEMENTS - {"petsc4py"},
    "fields": {"mesh"},
    "solvers": {"petsc4py", "mpi4py"},
    "pde": PDE | FINITE_ELEMENTS,
    "control": STUDY | PDE | {"mpi4py"},
    "case": STUDY | PDE | {"control", "mpi4py", "pydantic"},
    "report": {"study", "matplotlib", "rich", "IPython"},
}
WATCHED = set(MAY_IMPORT).union(*MAY_IMPORT.values(), {"cli", "commands"})
# What shows itself loads `report` when it is asked to, and not before.
MAY_SHOW = {"study/driver.py", "study/result.py", "control/problem.py"}


def imports(nodes):
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (start + each.name for each in node.names)
            yield from (name.removeprefix("lognormal_ocp.").split(".")[0] for name in names)


@pytest.mark.parametrize("room", MAY_IMPORT)
def test_imports_point_one_way(room):
    for path in (PACKAGE / room).rglob("*.py"):
        tree, allowed = ast.parse(path.read_text()), MAY_IMPORT[room] | {room}
        assert set(imports(tree.body)) & WATCHED <= allowed, path
        if path.relative_to(PACKAGE).as_posix() in MAY_SHOW:
            allowed |= {"report", "matplotlib"}
        assert set(imports(ast.walk(tree))) & WATCHED <= allowed, path


def test_the_basics_import_no_room():
    for name in BASICS:
        assert not set(imports(ast.walk(ast.parse((PACKAGE / f"{name}.py").read_text())))) & WATCHED


def test_every_room_has_its_rule_its_tests_and_its_line_in_the_manual():
    rooms = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert rooms == set(MAY_IMPORT) == {p.parent.name for p in ROOT.glob("tests/*/test_*.py")}
    assert all(f"`{room}/`" in (ROOT / "docs/architecture.md").read_text() for room in rooms)


def test_no_check_of_private_names_is_switched_off_and_types_are_named():
    folders = PACKAGE, ROOT / "demos", ROOT / "benchmarks"
    sources = {path: path.read_text() for folder in folders for path in folder.rglob("*.py")}
    assert not [path for path, text in sources.items() if re.search(r"noqa(?!:)|SLF", text)]
    assert sum(len(re.findall(r"\bAny\b", text)) for text in sources.values()) <= 60


def test_help_and_integrate_do_not_load_dolfinx():
    script = """
import contextlib, sys, lognormal_ocp as lo, lognormal_ocp.cli
with contextlib.suppress(SystemExit): lognormal_ocp.cli.main(["--help"])
assert "mpi4py" not in sys.modules
lo.integrate(sum, 2, lo.SparseQuadrature(max_solves=5))
print(sorted({"dolfinx", "petsc4py", "ufl"} & set(sys.modules)))
"""
    assert python("-c", script)[0].endswith("[]\n")
