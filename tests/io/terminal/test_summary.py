"""The table at the end of a run adapts to the width of the terminal."""

import pytest
from rich.console import Console

import lognormal_ocp as lo
from lognormal_ocp.io.terminal import summary


@pytest.mark.parametrize("width", [30, 70, 200])
def test_no_number_is_cut_on_a_narrow_terminal(monkeypatch, capsys, width):
    monkeypatch.setattr(summary, "console", lambda: Console(width=width, markup=False))
    drawdown = lo.Statistics(-2.3943329824e-5, 3e-12, 1e-12, std_error=2e-9)
    result = lo.Result(
        {"the drawdown at the corner of the site": drawdown}, 9, 0, "tolerance", [], {}
    )
    summary.summary(result, "out", 1.0)
    assert {"-2.3943330e-05", "3.0e-12", "1.000e-06", "2.0e-09"} <= {
        *capsys.readouterr().out.split()
    }
