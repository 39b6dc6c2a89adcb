"""The expressions of a case file evaluate as arithmetic, and are never run as code."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, strategies as st

from lognormal_ocp.case.expressions import parse
from lognormal_ocp.errors import InputError

POINT = np.array([[2.0], [3.0], [0.5]])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2 + 2*y^2", 14),
        ("2^3^2 - x**-1", 511.5),
        ("SIN(Pi*z)\n + ln(e)", 2),
        ("x\xb2 \u2212 y", 1),
        ("(x < y) + (x < y) + max(x, y)", 5),
        ("1/2 - x - y", -4.5),
        ("+".join(["x"] * 500), 1000),
    ],
)
def test_an_expression_has_its_arithmetic_value(text, value):
    assert parse(text)(POINT) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "not run as code"),
        ("x.real", "not run as code"),
        ("[x for x in y]", "not run as code"),
        ("open(1)", "unknown function"),
        ("nan", "unknown name"),
        ("1e999", "finite"),
        ("sin(x, y)", "takes 1"),
        ("2x", "cannot read"),
        ("x # + 1", "cannot read"),
        ("sin(" * 60 + "x" + ")" * 60, "nests deeper"),
        ("(" * 900 + "x" + ")" * 900, "nests deeper"),
        ("x+" * 9000 + "x", "longer than"),
    ],
    ids=lambda text: text[:20],
)
def test_code_and_malformed_expressions_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


@given(st.text("xyz0129.e+-*/^(), sinpmax<", max_size=30))
def test_any_text_is_refused_or_evaluates(text):
    with contextlib.suppress(InputError), np.errstate(all="ignore"):
        assert np.asarray(parse(text)(POINT)).dtype == float
