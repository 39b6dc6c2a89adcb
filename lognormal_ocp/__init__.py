"""Optimal control of elliptic PDEs with lognormal coefficients, by sparse quadrature."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lognormal_ocp.control.expectation import expectation
    from lognormal_ocp.control.problem import Problem
    from lognormal_ocp.control.shared import optimise
    from lognormal_ocp.errors import InputError, NumericalError
    from lognormal_ocp.fields.matern import MaternField
    from lognormal_ocp.fields.series import ModeField, SineField, WaveletField
    from lognormal_ocp.mesh.domain import Domain
    from lognormal_ocp.pde.quantities import Quantity, Solution
    from lognormal_ocp.quadrature.chaos import Chaos
    from lognormal_ocp.quadrature.sampling import MonteCarlo, QuasiMonteCarlo
    from lognormal_ocp.quadrature.sparse import SparseQuadrature
    from lognormal_ocp.study.function import integrate
    from lognormal_ocp.study.result import Optimisation, Result, Statistics

__version__ = "1.0.0"

__all__ = [
    "Chaos",
    "Domain",
    "InputError",
    "MaternField",
    "ModeField",
    "MonteCarlo",
    "NumericalError",
    "Optimisation",
    "Problem",
    "Quantity",
    "QuasiMonteCarlo",
    "Result",
    "SineField",
    "Solution",
    "SparseQuadrature",
    "Statistics",
    "WaveletField",
    "expectation",
    "integrate",
    "optimise",
]

# Names load on first use, so that an import starts neither MPI nor DOLFINx.
_HOMES = {
    "control.expectation": ["expectation"],
    "control.problem": ["Problem"],
    "control.shared": ["optimise"],
    "errors": ["InputError", "NumericalError"],
    "study.function": ["integrate"],
    "fields.matern": ["MaternField"],
    "fields.series": ["ModeField", "SineField", "WaveletField"],
    "mesh.domain": ["Domain"],
    "pde.quantities": ["Quantity", "Solution"],
    "quadrature.chaos": ["Chaos"],
    "quadrature.sampling": ["MonteCarlo", "QuasiMonteCarlo"],
    "quadrature.sparse": ["SparseQuadrature"],
    "study.result": ["Optimisation", "Result", "Statistics"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
