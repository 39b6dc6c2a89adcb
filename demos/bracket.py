"""A 3D bracket, heated through one face so that its whole body comes near the temperature 1.

    -div(exp(kappa) grad u) = 0,    exp(kappa) du/dn = z on the heater,    u = 0 at the foot

The control is a flux. The Sobol' indices of the total power, from its polynomial chaos, show which
modes of kappa cause its variance.
"""

from _common import MESHES, finish, options, plot_fields

import lognormal_ocp as lo

domain = lo.Domain.read(MESHES / "bracket.msh")
field = lo.MaternField(std=0.4, length=1.5, smoothness=2.5, captured=0.98)
problem = lo.Problem(domain, field, beta=1e-2, target=1.0, dirichlet=["foot"], on="heater")
quantities = {"temperature": lo.Quantity("state"), "power": lo.Quantity("control", integral=True)}
method = lo.SparseQuadrature(max_solves=100 if options.small else 1500)
result = lo.expectation(problem, quantities, method)

power = result["power"]
numbers = {"mean": power.mean, "error": power.error, "std": power.std}
finish(plot_fields(problem, result), numbers | {"sobol": power.chaos.sobol_total[:4].tolist()})
