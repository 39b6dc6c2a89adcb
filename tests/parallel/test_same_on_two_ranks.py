"""Discontinuous data, revalidation and a shared control give the same on two ranks as on one."""

import pytest

SCRIPT = """
import sys, warnings
from pathlib import Path
from mpi4py import MPI
import meshio, numpy as np, ufl
import lognormal_ocp as lo

folder, world = Path(sys.argv[1]), MPI.COMM_WORLD
warnings.simplefilter("error")

def solve(name, ranks, comm):
    domain = lo.Domain.unit("square", 10, ranks_per_solve=ranks)
    field = lo.ModeField([0.2, lambda x: 0.3 * (x[1] > 0.5)])
    jumps = {"source": lambda x: 5.0 * (x[0] + x[1] < 0.77), "target": lambda x: x[0] > 0.55}
    problem = lo.Problem(domain, field, beta=1e-2, on=lambda x: x[0] < 0.51, **jumps)
    quantities = {
        "pumped": lambda s: s.control * ufl.dx,
        "energy": lambda s: ufl.exp(s.kappa) * ufl.grad(s.state) ** 2 * ufl.dx,
        "cost": lo.Quantity("cost"),
    }
    method, store = lo.MonteCarlo(max_solves=16), folder / name if comm is world else None
    for _ in range(2):
        again = lo.optimise(problem, quantities, method, store=store, comm=comm)
    assert again.reused == 16 * (comm is world)
    problem.write(folder / f"{name}.vtu", again)
    return [[entry.mean, entry.error] for entry in again.quantities.values()]

alone = solve("alone", 1, MPI.COMM_SELF)
for ranks in 1, 2:
    assert np.allclose(solve(str(ranks), ranks, world), alone, rtol=1e-6, atol=0)
if world.rank == 0:
    one, two = (meshio.read(folder / f"{name}.vtu") for name in ("alone", "2"))
    assert np.allclose(one.point_data["control"], two.point_data["control"])

level = folder / "level"
for text in "0.5", "1.5":
    if world.rank == 0:
        level.write_text(text)
    world.Barrier()
    f = lambda y: min(y[0], float(level.read_text()))
    assert lo.integrate(f, 1, lo.MonteCarlo(max_solves=99), store=folder / "f").reused == 0
"""


@pytest.mark.slow
def test_two_ranks_give_the_results_of_one(standby, tmp_path):
    standby.python(SCRIPT, tmp_path, ranks=2)
