"""A layered L-shaped plate that loses heat through its notch: the user's own form and functional.

    a(u, v) = (exp(kappa) D grad u, grad v) + 2 (u, v) on the notch,    D = diag(4, 1)

The east end is fixed at 1 and the north end at 0. The control heats the plate towards 1/2.
"""

import ufl
from _common import MESHES, finish, options, plot_fields

import lognormal_ocp as lo

domain = lo.Domain.read(MESHES / "lshape.msh")
layers, notch = ufl.as_matrix([[4, 0], [0, 1]]), domain.ds("notch")


def form(u, v, k):
    return k * ufl.inner(layers * ufl.grad(u), ufl.grad(v)) * ufl.dx + 2 * u * v * notch


field = lo.MaternField(std=0.5, length=1.0, smoothness=2.5, captured=0.99)
ends = {"east_end": 1.0, "north_end": 0.0}
problem = lo.Problem(domain, field, beta=1e-2, target=0.5, dirichlet=ends, form=form)
quantities = {
    "temperature": lo.Quantity("state"),
    "heating": lo.Quantity("control"),
    "loss": lambda solution: 2 * solution.state * notch,
}
result = lo.expectation(
    problem, quantities, lo.SparseQuadrature(max_solves=100 if options.small else 2000)
)

loss = result["loss"]
finish(plot_fields(problem, result), {"mean": loss.mean, "error": loss.error, "std": loss.std})
