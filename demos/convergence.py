"""The paper's second figure: the error of Q_Lambda[z(0.5)] = sum over Lambda of D_nu[z(0.5)].

The top row counts only Lambda. The bottom row also counts its forward neighbours, which the
a-posteriori indicator has to solve. The theory promises N^-s for s < decay - 3/2; Monte Carlo
gives N^-1/2. The default indicator keeps all that it solves, so it is the same in both rows.
"""

import numpy as np
from _algorithm import Z_MID, cost, index_sets, surpluses
from _common import finish, options, paper_problem, rate
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import lognormal_ocp as lo

# These values of E[z(0.5)] for each decay come from an independent code.
EXACT = {1: 1.0016812, 2: 1.0022312419397752, 3: 0.9988872150361768}
STYLES = {"a-priori": "C0", "a-posteriori": "C1", "predicted": "C2", "Monte Carlo": "grey"}
budget, trials = (1500, 1) if options.small else (10_000, 10)

figure, rates = Figure((11, 9), layout="constrained"), {}
panels = figure.subplots(2, 2, sharey=True)
for decay, dashes in {1: ":", 2: "--", 3: "-"}.items():
    problem, rates[decay] = paper_problem(decay), {}
    for indicator in ("a-priori", "a-posteriori", "predicted"):
        sets, with_neighbours = index_sets(problem, indicator, budget)
        surplus = surpluses(problem, sets)
        both = {"Lambda": sets.chosen, "with neighbours": with_neighbours}
        for row, (which, indices) in zip(panels, both.items(), strict=True):
            contributions, costs = list(map(surplus, indices)), list(map(cost, indices))
            errors = np.maximum(np.abs(np.cumsum(contributions) - EXACT[decay]), 2e-12)
            counts = {"indices": np.arange(1, len(errors) + 1), "solves": np.cumsum(costs)}
            for axes, (unit, count) in zip(row, counts.items(), strict=True):
                shown = np.unique(np.geomspace(1, len(errors), 70).astype(int)) - 1
                axes.loglog(count[shown], errors[shown], dashes, color=STYLES[indicator])
                axes.set(xlabel=unit, title=which.replace("Lambda", r"in $\Lambda$"))
                rates[decay][f"{indicator}, {which}, {unit}"] = rate(count, errors, count[9])

    methods = [lo.MonteCarlo(max_solves=budget, seed=seed) for seed in range(trials)]
    histories = [lo.expectation(problem, Z_MID, method).history for method in methods]
    solves = np.array([row["solves"] for row in histories[0]])
    errors = np.mean([[abs(row["z"] - EXACT[decay]) for row in h] for h in histories], axis=0)
    rates[decay]["Monte Carlo"] = rate(solves, errors, solves[0])
    for axes in panels[:, 1]:
        axes.loglog(solves, errors, dashes, color=STYLES["Monte Carlo"])

keys = [Line2D([], [], color=colour, label=name) for name, colour in STYLES.items()]
keys += [
    Line2D([], [], color="k", ls=s, label=f"decay {i + 1}") for i, s in enumerate([":", "--", "-"])
]
figure.legend(handles=keys, loc="outside upper center", ncols=7)
figure.supylabel("error of E[z(0.5)]")
finish(figure, rates)
