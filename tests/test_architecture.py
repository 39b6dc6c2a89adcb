import ast

from helpers import ROOT, python

BASICS = {"errors", "integrand", "toolchain"}
FINITE_ELEMENTS = {"dolfinx", "ufl", "basix", "petsc4py", "meshio", "mpi4py"}
STUDY = {"quadrature", "parallel", "store", "study"}
PDE = {"mesh", "fields", "solvers", "pde"}
MAY_IMPORT = {
    "quadrature": BASICS,
    "parallel": BASICS | {"mpi4py"},
    "store": BASICS | {"parallel", "mpi4py"},
    "study": BASICS | STUDY | {"mpi4py"},
    "mesh": BASICS | FINITE_ELEMENTS,
    "fields": BASICS | {"mesh"},
    "solvers": BASICS | {"petsc4py", "mpi4py"},
    "pde": BASICS | PDE | FINITE_ELEMENTS,
    "control": BASICS | STUDY | PDE | {"mpi4py"},
    "case": BASICS | STUDY | PDE | {"control"},
    "report": BASICS | {"study", "matplotlib", "rich"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = (
                [node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
            )
            yield from (name.removeprefix("lognormal_ocp.").split(".")[0] for name in names)


def test_imports_point_one_way():
    watched = set(MAY_IMPORT).union(*MAY_IMPORT.values(), {"cli", "commands"})
    for room, allowed in MAY_IMPORT.items():
        files = list((ROOT / "lognormal_ocp" / room).rglob("*.py"))
        assert files
        for path in files:
            assert set(imports(path)) & watched <= allowed | {room}, path


def test_help_and_integrate_do_not_load_dolfinx():
    script = """
import contextlib, sys, lognormal_ocp as lo, lognormal_ocp.cli
with contextlib.suppress(SystemExit): lognormal_ocp.cli.main(["--help"])
assert "mpi4py" not in sys.modules
lo.integrate(sum, 2, lo.SparseQuadrature(max_solves=5))
print(sorted({"dolfinx", "petsc4py", "ufl"} & set(sys.modules)))
"""
    assert python("-c", script)[0].endswith("[]\n")
