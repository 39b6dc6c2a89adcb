"""The paper's first figure: the optimal state and control for 100 random coefficients.

For each y, (u, z) minimises 1/2 |u - u_d|^2 + beta/2 |z|^2 subject to -(exp(kappa) u')' = z. The
states stay near u_d. The controls stray far from z_d = sin(pi x), but their mean does not.
"""

import numpy as np
from _common import finish, options, paper_problem
from matplotlib.figure import Figure

figure, distances = Figure((10, 6.5), layout="constrained"), {}
for decay, row in zip((1, 2), figure.subplots(2, 2), strict=True):
    problem = paper_problem(decay)
    x = problem.target.function_space.tabulate_dof_coordinates()[:, 0]
    order = np.argsort(x)
    parameters = np.random.default_rng(0).standard_normal((30 if options.small else 100, 1025))
    solutions = [problem.solve(y) for y in parameters]

    wanted = {"state": ("$u_d$", problem.target.x.array), "control": ("$z_d$", np.sin(np.pi * x))}
    for axes, (name, (label, aim)) in zip(row, wanted.items(), strict=True):
        samples = np.array([getattr(solution, name).x.array for solution in solutions])
        axes.plot(x[order], samples.T[order], linewidth=0.5, alpha=0.5)
        axes.plot(x[order], aim[order], "ro-", markevery=64, fillstyle="none", label=label)
        axes.plot(x[order], samples.mean(axis=0)[order], "kx-", markevery=64, label="mean")
        axes.set(title=f"{name}, decay {decay}", xlabel="x")
        axes.legend()
        distances[f"{name}, decay {decay}"] = {
            "of a sample": np.linalg.norm(samples - aim, axis=1).mean() / np.linalg.norm(aim),
            "of the mean": np.linalg.norm(samples.mean(axis=0) - aim) / np.linalg.norm(aim),
        }
finish(figure, distances)
