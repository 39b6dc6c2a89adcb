"""Optimal control of elliptic PDEs with lognormal coefficients, after Chen and Ghattas.

A `Problem` joins a `Domain`, a Gaussian random field kappa such as `MaternField`, and the data of
the equation -div(exp(kappa) grad u) = source + control. `expectation` returns the statistics of
each `Quantity` of its solution, and `optimise` finds one control for all realisations of the field.
Both take a method: `SparseQuadrature`, `MonteCarlo`, `QuasiMonteCarlo`, or `Multilevel`, whose
error estimate also covers the mesh. `integrate` applies a method to a function of your own.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "1.1.0"

# Each public name is imported from its module on first use, so that importing the package starts
# neither MPI nor DOLFINx. Type checkers read the plain imports below this table instead.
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
    "api.quantity": ["Quantity"],
    "pde.quantities.solution": ["Solution"],
    "pde.data.wells": ["Well"],
    "wells.limits": ["Limit"],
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
    from .api.quantity import Quantity as Quantity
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
    from .pde.data.wells import Well as Well
    from .pde.quantities.solution import Solution as Solution
    from .quadrature.chaos import Chaos as Chaos
    from .quadrature.indices import IndexSets as IndexSets
    from .quadrature.method import Method as Method, Run as Run
    from .quadrature.rules import Rule as Rule
    from .quadrature.sampling import MonteCarlo as MonteCarlo, QuasiMonteCarlo as QuasiMonteCarlo
    from .quadrature.sparse.adaptive import SparseQuadrature as SparseQuadrature
    from .study.optimisation import Optimisation as Optimisation
    from .study.result import Result as Result
    from .study.statistics import Statistics as Statistics
    from .wells.limits import Limit as Limit
else:
    __all__ = sorted(name for names in _HOMES.values() for name in names)

    def __getattr__(name: str) -> object:
        """Imports a public name from its module."""
        for module, names in _HOMES.items():
            if name in names:
                import_module(f"{__name__}.runtime.cache").ensure_home()
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
