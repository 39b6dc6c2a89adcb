"""A program written after the manual of release 1.0.0, whose store lies in out/. Never change it.

It takes the store's folder, and prints what each run found.
"""

import json
import sys

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl

import lognormal_ocp as lo
from lognormal_ocp.pde.fields.expansion import Expansion
from lognormal_ocp.quadrature.rules import FAMILIES, Family, gauss_hermite


class Layers:
    def _expand(self, domain):
        def mode(j):
            return lambda x: 0.3 * (np.floor(4 * x[0]) == j)

        return Expansion(mean=0.0, mode=mode, sizes=np.full(4, 0.3), captured=None, finest=1 / 4)


FAMILIES["odd-gauss"] = Family(lambda level: gauss_hermite(2 * level), top_level=20)
problem = lo.Problem(lo.Domain.unit("interval", 16), Layers(), beta=1e-3, target=1.0)
quantities = {"energy": lambda s: ufl.grad(s.state) ** 2 * ufl.dx}
methods = [
    lo.SparseQuadrature(max_solves=40, rule="odd-gauss"),
    lo.SparseQuadrature(max_solves=40, indicator="a-posteriori"),
    lo.SparseQuadrature(max_solves=40, indicator="a-priori", rule="leja"),
    lo.SparseQuadrature(max_indices=5, rule="genz-keister", goal="surrogate"),
    lo.MonteCarlo(tolerance=0.005),
]
results = [lo.expectation(problem, quantities, method, store=sys.argv[1]) for method in methods]
keys = ["mean", "error", "variance", "solves", "reused", "stopped"]
print(json.dumps([{key: getattr(result, key) for key in keys} for result in results], indent=1))
