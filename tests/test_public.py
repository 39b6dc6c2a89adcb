"""Every public name explains itself, to a reader and to mypy."""

import doctest
import inspect
import re
from functools import cached_property

import pytest
from helpers import ROOT, python

import lognormal_ocp as lo

# Their methods are those of a protocol, which the class's own example shows.
PROTOCOLS = {"Field", "Method", "Rule", "Run"}


def members(name):
    owner = getattr(lo, name)
    for member in dir(owner) if isinstance(owner, type) else []:
        value = getattr(owner, member)
        is_code = inspect.isfunction(value) or inspect.ismethod(value)
        if member[0] != "_" and (is_code or isinstance(value, property | cached_property)):
            yield member, value


def check_docstring(thing, needs_example):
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
        own = name not in PROTOCOLS and member not in ("expand", "start")
        check_docstring(value, needs_example=own and callable(value))
    assert f"`{name}" in (ROOT / "docs/python.md").read_text()


@pytest.mark.slow
def test_a_users_mypy_catches_slips_and_passes_the_rest(tmp_path):
    program = f"""
import numpy as np
import ufl
from dolfinx import mesh
from mpi4py import MPI
import lognormal_ocp as lo
names = {", ".join(f"lo.{name}" for name in lo.__all__)}
held, field = {{"left": 1.0}}, lo.ModeField([0.5, lambda x: x[0]])
problem = lo.Problem(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), field, beta=1, dirichlet=held)
asked = lo.expectation(problem, {{"top": lambda s: s.state.x.array.max()}}, lo.MonteCarlo())
lo.expectation(problem, {{"u": lambda s: s.state * ufl.dx}}, lo.MonteCarlo(), control=asked.mean)
lo.SineField(decay=1, amplitude=1, terms=2, mean=problem.target)
lo.integrate(lambda y: np.exp(y[0]), 2, lo.SparseQuadrature(), progress=True).plot().savefig("a")
lo.Quantity("kost")  # slip
lo.SparseQuadrature(indicator="apriori")  # slip
lo.SparseQuadrature(rule="simpson")  # slip
lo.SparseQuadrature(goal="mean")  # slip
lo.Domain.unit("circle", 4)  # slip
lo.Problem(problem.domain, field, beta=1, solver="fast")  # slip
lo.Problem("mesh.msh", field, beta=1)  # slip
lo.optimise(problem, {{}}, lo.MonteCarlo(), risk="var")  # slip
lo.integrate(np.sum, 2, "sparse")  # slip
problem.solve([0, 0]).state.values  # slip
problem.beta = 2.0  # slip
asked.stopped == "converged"  # slip
lo.Quantitiy  # slip
"""
    (tmp_path / "user.py").write_text(program)
    options = ["--config-file", "", "--strict-equality", "--follow-imports", "silent"]
    options += ["--ignore-missing-imports", "--cache-dir", tmp_path]
    out, _ = python("-m", "mypy", *options, tmp_path / "user.py", cwd=ROOT, status=1)
    slips = {str(i + 1) for i, line in enumerate(program.split("\n")) if line.endswith("# slip")}
    assert set(re.findall(r"user.py:(\d+): error", out)) == slips, out
