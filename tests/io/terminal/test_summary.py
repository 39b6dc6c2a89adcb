import pytest
from rich.console import Console

import lognormal_ocp as lo
from lognormal_ocp.io.terminal import summary


@pytest.mark.parametrize("width", [30, 70, 200])
def test_no_number_is_cut(monkeypatch, capsys, width):
    monkeypatch.setattr(summary, "console", lambda: Console(width=width, markup=False))
    each = lo.Statistics(-2.3943329824e-5, 3e-12, 1e-12, std_error=2e-9)
    result = lo.Result({"the drawdown at the corner of the site": each}, 9, 0, "tolerance", [], {})
    summary.summary(result, "out", 1.0)
    assert {"-2.3943330e-05", "3.0e-12", "1.000e-06", "2.0e-09"} <= {
        *capsys.readouterr().out.split()
    }
