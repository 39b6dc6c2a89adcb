"""Lower the head under a site to a target, with wells of bounded capacity, in an uncertain aquifer.

    J(z, y) = 1/2 |u - u_d|^2 over the site + beta/2 |z|^2 over the wells,    -30 <= z <= 0

Five controls meet the same fresh samples. The adapted control knows y and has no bounds: it cannot
be built, but no control beats it. The CVaR control gives up some mean for a thinner tail.
"""

import numpy as np
from _common import MESHES, finish, options
from matplotlib.figure import Figure

import lognormal_ocp as lo
from lognormal_ocp.pde.fieldfiles import WholeMesh
from lognormal_ocp.report.maps import Atlas
from lognormal_ocp.report.panels import Panel

domain = lo.Domain.read(MESHES / "aquifer.msh")
field = lo.MaternField(std=0.6, length=0.8, smoothness=2.5, captured=0.97)
beta = 1e-4 if options.small else 1e-6
data = {"beta": beta, "target": -0.4, "dirichlet": {"river": 0.2, "lake": 0.0}}
problem, certain = (
    lo.Problem(domain, kappa, on="wells", observe="site", **data)
    for kappa in (field, lo.ModeField([]))
)
cost, bounds = {"cost": lo.Quantity("cost")}, {"lower": -30.0, "upper": 0.0}
sparse = lo.SparseQuadrature(max_solves=60 if options.small else 500)
sampled = lo.QuasiMonteCarlo(max_solves=112 if options.small else 512)


def best(problem, method, **risk):
    return lo.optimise(problem, cost, method, **bounds, **risk).optimisation.control


mean_of_adapted = lo.expectation(problem, {"z": lo.Quantity("control")}, sparse).mean
controls = {
    "designed for y = 0": best(certain, lo.SparseQuadrature(max_solves=1)),
    "mean of the adapted, clipped": np.clip(mean_of_adapted, *bounds.values()),
    "shared": best(problem, sparse),
    "shared, CVaR at 0.9": best(problem, sampled, risk="cvar", level=0.9),
    "adapted": None,
}

figure, numbers = Figure((11, 4), layout="constrained"), {}
plan, tails = figure.subplots(1, 2)
fresh = np.random.default_rng(1).standard_normal((100 if options.small else 2000, problem.dim))
for name, control in controls.items():
    costs = np.sort([problem.solve(y, control=control).cost for y in fresh])
    tails.loglog(costs, np.linspace(1, 0, len(costs), endpoint=False), label=name)
    numbers[name] = {"mean": costs.mean(), "worst tenth": costs[-len(costs) // 10 :].mean()}
tails.set(xlabel="cost", ylabel="probability of a higher cost")
tails.legend()
atlas = Atlas(WholeMesh(problem.model.space, problem.model.acts_on).basemap())
atlas.draw(plan, Panel("the shared control", controls["shared"], of_control=True))
finish(figure, numbers)
