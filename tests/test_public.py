"""Every public name has a docstring whose example runs, and types that a user's mypy can check."""

import doctest
import inspect
import re
from functools import cached_property

import pytest
from helpers import ROOT, python

import lognormal_ocp as lo

# The methods of these protocols need no examples, as the example of the class shows them.
PROTOCOLS = {"Field", "Method", "Rule", "Run"}


def members(name):
    """Yields the name and the value of each public method and property of a public class."""
    owner = getattr(lo, name)
    for member in dir(owner) if isinstance(owner, type) else []:
        value = getattr(owner, member)
        is_code = inspect.isfunction(value) or inspect.ismethod(value)
        if member[0] != "_" and (is_code or isinstance(value, property | cached_property)):
            yield member, value


def check_docstring(thing, needs_example):
    """Checks that the docstring names every argument, and that its examples run."""
    text = thing.__doc__ or ""
    assert text, thing
    if callable(thing) and not (isinstance(thing, type) and issubclass(thing, Exception)):
        arguments = set(inspect.signature(thing).parameters) - {"self", "args", "kwargs"}
        assert not [a for a in arguments if a[0] != "_" and not re.search(rf"\b{a}[:`]", text)], (
            thing
        )
    example = doctest.DocTestParser().get_doctest(text, {}, str(thing), None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert not failed
    assert attempted or not needs_example, thing


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", lo.__all__)
def test_docstrings_name_the_arguments_and_their_examples_run(name):
    check_docstring(getattr(lo, name), needs_example=True)
    for member, value in members(name):
        needs_own = name not in PROTOCOLS and member not in ("expand", "start")
        check_docstring(value, needs_example=needs_own and callable(value))
    assert f"`{name}" in (ROOT / "docs/python.md").read_text()


@pytest.mark.slow
def test_a_users_mypy_reports_the_lines_with_mistakes_and_no_others(tmp_path):
    program = f"""
import numpy as np
import ufl
from dolfinx import mesh
from mpi4py import MPI
import lognormal_ocp as lo
names = {", ".join(f"lo.{name}" for name in lo.__all__)}
fixed, field = {{"left": 1.0}}, lo.ModeField([0.5, lambda x: x[0]])
problem = lo.Problem(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), field, beta=1, dirichlet=fixed)
asked = lo.expectation(problem, {{"top": lambda s: s.state.x.array.max()}}, lo.MonteCarlo())
lo.expectation(problem, {{"u": lambda s: s.state * ufl.dx}}, lo.MonteCarlo(), control=asked.mean)
lo.SineField(decay=1, amplitude=1, terms=2, mean=problem.target)
lo.integrate(lambda y: np.exp(y[0]), 2, lo.SparseQuadrature(), progress=True).plot().savefig("a")
lo.Quantity("kost")  # mistake
lo.SparseQuadrature(indicator="apriori")  # mistake
lo.SparseQuadrature(rule="simpson")  # mistake
lo.SparseQuadrature(goal="mean")  # mistake
lo.Domain.unit("circle", 4)  # mistake
lo.Problem(problem.domain, field, beta=1, solver="fast")  # mistake
lo.Problem("mesh.msh", field, beta=1)  # mistake
lo.optimise(problem, {{}}, lo.MonteCarlo(), risk="var")  # mistake
lo.integrate(np.sum, 2, "sparse")  # mistake
problem.solve([0, 0]).state.values  # mistake
problem.beta = 2.0  # mistake
asked.stopped == "converged"  # mistake
lo.Quantitiy  # mistake
"""
    (tmp_path / "user.py").write_text(program)
    options = ["--config-file", "", "--strict-equality", "--follow-imports", "silent"]
    options += ["--ignore-missing-imports", "--cache-dir", tmp_path]
    out, _ = python("-m", "mypy", *options, tmp_path / "user.py", cwd=ROOT, status=1)
    mistakes = {
        str(i + 1) for i, line in enumerate(program.split("\n")) if line.endswith("# mistake")
    }
    assert set(re.findall(r"user.py:(\d+): error", out)) == mistakes, out
