"""Three cases for the command, whose continuous limits an independent code has found."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

from lognormal_ocp.case.building import Job
from lognormal_ocp.case.reading import example, parse_case


@dataclass(frozen=True)
class Continuous:
    """A case that the multilevel method solves to a `tolerance`."""

    tables: tuple
    """The settings that replace the tables of the paper's case file."""
    tolerance: float
    limits: dict
    """For each quantity, its mean without any error of the mesh or of truncation."""

    def settings(self, tolerance=None, *more):
        method = f"method={{kind='multilevel', tolerance={tolerance or self.tolerance}}}"
        return [*self.tables, method, *more]

    def job(self, tolerance=None, *more):
        case = parse_case(example("paper"), self.settings(tolerance, *more))
        return Job(case, Path(tempfile.gettempdir()))


SQUARE = Continuous(
    (
        "mesh={shape='square', cells=8}",
        "field={kind='expressions', modes=['0.5*cos(3*x)', '0.3*sin(4*y)', '0.6*x*y']}",
        "problem={beta=1e-3, source=1, target='sin(pi*x)*y'}",
        "quantities={u={of='state', integral=true}, J={of='cost'}}",
        "quantities.z={of='control', at=[0.5, 0.25]}",
    ),
    1e-5,
    {"u": 0.1947768803, "J": 0.03969541348, "z": 2.351826352},
)
FLOW_CELL = Continuous(
    (
        "mesh={shape='square', cells=8}",
        "field={kind='matern', std=1, length=0.3, smoothness=0.5}",
        "problem={dirichlet={left=1, right=0}}",
        "control={kind='none'}",
        "quantities={flow={of='flux', through='left'}}",
    ),
    3e-3,
    {"flow": 1.1331},
)
PAPER = Continuous(
    ("mesh.cells=16", "field={kind='sine', decay=2, amplitude=0.5}"), 1e-7, {"z_mid": 1.002231708}
)
CASES = {"square": SQUARE, "flow_cell": FLOW_CELL, "paper": PAPER}
