"""The paper's third figure: the highest level l_j = max nu_j over Lambda and its neighbours.

A faster decay of the modes gives higher levels in the first dimensions. A dimension with l_j = 1
has only been tried, as a neighbour.
"""

import numpy as np
from _algorithm import index_sets
from _common import finish, options, paper_problem
from matplotlib.figure import Figure

figure, numbers = Figure((10, 3.8), layout="constrained"), {}
for decay, axes in zip((1, 2), figure.subplots(1, 2, sharey=True), strict=True):
    problem = paper_problem(decay)
    for indicator, marker in {"a-priori": "o", "a-posteriori": "x"}.items():
        _, with_neighbours = index_sets(problem, indicator, 1500 if options.small else 10_000)
        highest = np.zeros(problem.dim, dtype=int)
        for index in with_neighbours:
            for j, level in index:
                highest[j] = max(highest[j], level)
        used = np.flatnonzero(highest)
        axes.semilogx(used + 1, highest[used], marker, fillstyle="none", label=indicator)
        numbers[f"{indicator}, decay {decay}"] = {"dimensions": len(used), "l_1": int(highest[0])}
    axes.set(title=f"decay {decay}", xlabel="dimension j", ylabel="highest level")
    axes.legend()
finish(figure, numbers)
