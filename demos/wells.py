"""The tutorial's site: the least pumping that keeps a pit dry, against how certain that is to be.

Each plan is then tested on fresh samples of the ground, where it fails if any vertex in the pit is
wet. So is the plan of a deterministic model, which takes the kriged transmissivity for the truth.
The units are metres and days.
"""

from mpi4py import MPI

import numpy as np
from _common import MESHES, finish, options
from matplotlib import colormaps
from matplotlib.figure import Figure

import lognormal_ocp as lo

CENTRE = np.array([413200, 5731700])
MAX_HEAD = 38.0  # The pit is dry where the head is at most this.
# The wells stand in a ring around the pit, and the limits lie on its edge, relative to its centre.
RING = {"W1": (-80, -60), "W2": (0, -65), "W3": (80, -60)}
RING |= {"W4": (80, 60), "W5": (0, 65), "W6": (-80, 60)}
EDGE = {"SW": (-60, -40), "S": (0, -40), "SE": (60, -40), "E": (60, 0)}
EDGE |= {"NE": (60, 40), "N": (0, 40), "NW": (-60, 40), "W": (-60, 0)}

wells = {name: lo.Well(CENTRE + at, lower=-1000, upper=0) for name, at in RING.items()}
limits = {name: lo.Limit(CENTRE + at, upper=MAX_HEAD) for name, at in EDGE.items()}
soils, holes = {"gravel": np.log(800), "sand": np.log(200)}, MESHES / "site-boreholes.csv"
site = lo.Problem(
    lo.Domain.read(MESHES / "site.msh"),
    lo.MaternField(mean=soils, std=0.7, length=300, smoothness=0.5, data=holes, noise=0.2),
    source={"gravel": 6e-4, "sand": 4e-4},
    dirichlet={"lake": 41.5},
    inflow={"hills": 0.3},
    leakage={"river": {"conductance": 4, "head": lambda x: 41.2 + 0.0005 * (x[1] - 5731000)}},
    wells={"farm": lo.Well([413430, 5731560], rate=-300), **wells},
)
kriged = site.solve(np.zeros(site.dim), control=dict.fromkeys(wells, 0)).kappa
points = kriged.function_space.tabulate_dof_coordinates()[:, :2] - CENTRE
in_pit = np.all(np.abs(points) < (60.1, 40.1), axis=1)

design = lo.QuasiMonteCarlo(max_solves=256 if options.small else 2048)
fresh = lo.QuasiMonteCarlo(max_solves=256 if options.small else 8192, seed=7)
total = {"total": lo.Quantity("control", integral=True)}
maps = {"head": lo.Quantity("state"), "wet": lo.Quantity("state", above=MAX_HEAD)}
dry = {"dry": lambda solution: float(solution.state.x.array[in_pit].max() <= MAX_HEAD)}

certain = site.replace(field=lo.ModeField([], mean=kriged))
plans = {"kriged": lo.optimise(certain, total, design, limits=limits)}
for asked in [0.9] if options.small else [0.5, 0.7, 0.8, 0.9, 0.95, 0.99]:
    quantities = total | maps if asked == 0.9 else total
    plans[f"{asked:.0%}"] = lo.optimise(site, quantities, design, limits=limits, reliability=asked)

numbers = {}
for name, plan in plans.items():
    test = lo.expectation(site, dry, fresh, control=plan.optimisation.rates)
    pumped = {"pumped": -plan["total"].mean, "pumped error": plan["total"].error}
    numbers[name] = pumped | {"dry": test.mean, "dry error": test.error}

figure = Figure((11, 4.4), layout="constrained")
close_up, price = figure.subplots(1, 2, gridspec_kw={"wspace": 0.08})

wet = site.function(plans["90%"]["wet"].mean)
mesh = *points.T, wet.function_space.dofmap.list
steps, blues = [0, 1, 5, 10, 25, 50, 75, 100], colormaps["Blues"](np.linspace(0, 0.85, 7))
bands = close_up.tricontourf(*mesh, np.clip(100 * wet.x.array, 0, 100), steps, colors=blues)
figure.colorbar(bands, format="%g%%", label=f"probability of a head above {MAX_HEAD:g} m")
close_up.fill(*np.transpose([*EDGE.values()]), fill=False, edgecolor="C3", linewidth=2)
for name, rate in plans["90%"].optimisation.rates.items():
    x, y = RING[name]
    close_up.plot(x, y, "ko")
    close_up.text(x, 1.35 * y, f"{name}\n{abs(rate):.0f}", ha="center", va="center", weight="bold")
close_up.set(xlim=(-170, 170), ylim=(-140, 140), aspect=1, xlabel="m east", ylabel="m north")
close_up.set_title("The pit under the 90% plan, with rates in m³/d")

for name, outcome in numbers.items():
    at, colour = (100 * outcome["dry"], outcome["pumped"]), "C3" if name == "kriged" else "C0"
    price.errorbar(*at, outcome["pumped error"], 100 * outcome["dry error"], "o", color=colour)
    text = "for the kriged\nground" if name == "kriged" else f"for {name}"
    price.annotate(text, at, (-6, 6), textcoords="offset points", ha="right", color=colour)
price.set(xlim=(0, 102), xlabel="fresh samples with a dry pit, %", ylabel="total pumping, m³/d")
price.set_title("What certainty costs")
price.grid(alpha=0.3)

finish(figure, numbers)
if not options.small:
    site_maps = site.plot(plans["90%"])
    if MPI.COMM_WORLD.rank == 0:
        site_maps.savefig(options.output / "site.png", dpi=100)
