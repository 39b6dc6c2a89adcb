"""Optimal control of elliptic PDEs with lognormal coefficients, with a total error."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "1.1.0"

# Names load on first use, so that an import starts neither MPI nor DOLFINx.
_HOMES = {
    "api.expectation": ["expectation"],
    "api.problem": ["Problem"],
    "api.optimise": ["optimise"],
    "errors": ["InputError", "NumericalError"],
    "fields.expansion": ["Expansion", "Field"],
    "fields.matern": ["MaternField"],
    "fields.series": ["ModeField", "SineField", "WaveletField"],
    "integrand": ["Traits"],
    "mesh.domain": ["Domain"],
    "pde.quantities.solution": ["Quantity", "Solution"],
    "pde.data.wells": ["Limit", "Well"],
    "quadrature.chaos": ["Chaos"],
    "quadrature.indices": ["IndexSets"],
    "quadrature.method": ["Method", "Run"],
    "multilevel.method": ["Multilevel"],
    "quadrature.rules": ["Rule"],
    "quadrature.sampling": ["MonteCarlo", "QuasiMonteCarlo"],
    "quadrature.sparse.adaptive": ["SparseQuadrature"],
    "api.integrate": ["integrate"],
    "study.optimisation": ["Optimisation"],
    "study.result": ["Result"],
    "study.statistics": ["Statistics"],
}

if TYPE_CHECKING:
    from .api.expectation import expectation as expectation
    from .api.integrate import integrate as integrate
    from .api.optimise import optimise as optimise
    from .api.problem import Problem as Problem
    from .errors import InputError as InputError, NumericalError as NumericalError
    from .fields.expansion import Expansion as Expansion, Field as Field
    from .fields.matern import MaternField as MaternField
    from .fields.series import (
        ModeField as ModeField,
        SineField as SineField,
        WaveletField as WaveletField,
    )
    from .integrand import Traits as Traits
    from .mesh.domain import Domain as Domain
    from .multilevel.method import Multilevel as Multilevel
    from .pde.data.wells import Limit as Limit, Well as Well
    from .pde.quantities.solution import Quantity as Quantity, Solution as Solution
    from .quadrature.chaos import Chaos as Chaos
    from .quadrature.indices import IndexSets as IndexSets
    from .quadrature.method import Method as Method, Run as Run
    from .quadrature.rules import Rule as Rule
    from .quadrature.sampling import MonteCarlo as MonteCarlo, QuasiMonteCarlo as QuasiMonteCarlo
    from .quadrature.sparse.adaptive import SparseQuadrature as SparseQuadrature
    from .study.optimisation import Optimisation as Optimisation
    from .study.result import Result as Result
    from .study.statistics import Statistics as Statistics
else:
    __all__ = sorted(name for names in _HOMES.values() for name in names)

    def __getattr__(name: str) -> object:
        for home in (home for home, names in _HOMES.items() if name in names):
            import_module(f"{__name__}.runtime.toolchain").ensure_home()
            return getattr(import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
