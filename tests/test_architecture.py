"""The structure that docs/architecture.md describes: folders, imports and names."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest
from helpers import ROOT, python

PACKAGE = ROOT / "lognormal_ocp"
TREES = {
    path.relative_to(PACKAGE).with_suffix("").as_posix(): ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
}
ARCHITECTURE = (ROOT / "docs/architecture.md").read_text()

# Every folder may import these, and they import nothing else of the package.
BASICS = {"errors", "integrand", "reprs", "runtime", "io"}
FINITE_ELEMENTS = {"dolfinx", "ufl", "basix", "petsc4py"}
STUDY = {"quadrature", "parallel", "store", "study"}
PDE = {"mesh", "fields", "solvers", "pde", "io/tables"}
CAPABILITIES = {"multilevel", "optimisation", "wells"}
OUTPUT = {"io/results", "io/terminal", "plot"}
# The subfolders of io/ are layers of their own: some lie below the mesh, and some above results.
MAY_IMPORT = {
    "errors": set(),
    "integrand": set(),
    "reprs": set(),
    "runtime": FINITE_ELEMENTS,
    "io": set(),
    "io/tables": set(),
    "io/meshes": set(),
    "quadrature": set(),
    "parallel": set(),
    "store": {"parallel"},
    "study": STUDY,
    "mesh": FINITE_ELEMENTS | {"io/meshes"},
    "fields": {"mesh", "io/tables"},
    "solvers": {"petsc4py"},
    "pde": PDE | FINITE_ELEMENTS | {"parallel"},
    "multilevel": STUDY | PDE | FINITE_ELEMENTS,
    "optimisation": STUDY | PDE,
    "wells": STUDY | PDE | {"optimisation"},
    "plot": {"study", "matplotlib"},
    "io/terminal": {"study", "rich"},
    "io/results": PDE | FINITE_ELEMENTS | {"study", "plot", "io/meshes"},
    "api": STUDY | PDE | CAPABILITIES | OUTPUT | {"ufl", "matplotlib"},
    "case": STUDY | PDE | CAPABILITIES | OUTPUT | {"api", "pydantic"},
    "cli": {"case", "parallel"},
}
# `Result.plot` is the one arrow that points back. It loads the pictures when it is called.
POINTS_BACK = {"study/result": {"plot", "matplotlib"}}
WATCHED = set(MAY_IMPORT).union(*MAY_IMPORT.values())


def imported_by(module):
    """Yields what a module imports anywhere: ours by their paths, and others by their package."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, *path = (start + alias.name).split(".")
                if package != "lognormal_ocp":
                    yield package
                elif path:
                    yield "/".join(path if "/".join(path) in TREES else path[:-1])


def layer_of(module):
    parts = module.split("/")
    return "/".join(parts[:2]) if parts[0] == "io" and len(parts) > 2 else parts[0]


def definitions(*kinds):
    """Returns the modules that define each name by a statement of these kinds, at the top level."""
    homes = defaultdict(list)
    for module, tree in TREES.items():
        for node in (node for node in tree.body if isinstance(node, kinds)):
            name = (
                ast.unparse(node).removeprefix("type ") if kinds != (ast.ClassDef,) else node.name
            )
            homes[re.match(r"\w*", name)[0]].append(module)
    return homes


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    modules = [module for module in TREES if layer_of(module) == layer]
    assert modules
    for module in modules:
        allowed = MAY_IMPORT[layer] | BASICS | {layer} | POINTS_BACK.get(module, set())
        assert set(map(layer_of, imported_by(module))) & WATCHED <= allowed, module


def test_no_module_imports_itself_in_a_circle_even_within_a_function():
    graph = {module: set(imported_by(module)) & set(TREES) for module in TREES}
    assert set(TopologicalSorter(graph).static_order()) == set(TREES)


def test_no_folder_has_more_than_15_modules_and_the_top_has_at_most_6():
    assert len(list(PACKAGE.glob("*.py"))) <= 6
    folders = {path.parent for path in PACKAGE.rglob("*.py")}
    assert not [folder for folder in folders if len(list(folder.glob("*.py"))) > 15]


def test_every_folder_has_its_rule_its_tests_and_its_line_in_the_manual():
    assert set(map(layer_of, TREES)) - {"__init__", "__main__"} == set(MAY_IMPORT)
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    tests = {path.relative_to(ROOT / "tests").parent for path in ROOT.glob("tests/*/**/test_*.py")}
    assert {path.parts[0] for path in tests} == folders
    assert all((PACKAGE / path).is_dir() for path in tests)
    assert all(f"`{folder}/`" in ARCHITECTURE for folder in folders)


def test_no_two_classes_types_or_constants_share_a_name():
    homes = definitions(ast.Assign, ast.AnnAssign, ast.TypeAlias)
    for name, modules in definitions(ast.ClassDef).items():
        homes[name] += modules
    assert not {name: m for name, m in homes.items() if len(m) > 1 and name[:1].isupper()}


def test_each_constant_has_a_line_of_its_own():
    assignments = [
        (m, node) for m in TREES for node in TREES[m].body if isinstance(node, ast.Assign)
    ]
    assert not [m for m, node in assignments if isinstance(node.targets[0], ast.Tuple)]


def test_no_code_chooses_by_the_class_of_a_model_a_method_or_a_field():
    kinds = r"\w*(Model|Field|Modes|Remainder|Quadrature|MonteCarlo|Sampling|Multilevel)\b"
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in (
                "isinstance",
                "issubclass",
            ):
                assert not re.search(kinds, ast.unparse(node.args[1])), module


def test_only_the_problem_and_the_wells_know_the_linear_model():
    outside = [module for module in TREES if not module.startswith("pde/linear")]
    users = {m for m in outside if any(name.startswith("pde/linear") for name in imported_by(m))}
    assert users == {"api/problem", "wells/model"}


def test_the_glossary_has_at_most_12_terms_of_our_own():
    own = ARCHITECTURE.partition("Our own terms")[2].partition("\n## ")[0]
    terms = [row.split("|")[1] for row in own.splitlines() if row.startswith("| ")][2:]
    assert 0 < sum(1 + term.count(",") for term in terms) <= 12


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
