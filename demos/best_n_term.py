"""The best N-term Hermite approximation of w = (u, v), in |w|^2 = beta |u'|^2 + |v'|^2.

By Parseval, its squared error is the sum of |w_nu|^2 over all but the N largest coefficients. The
paper's theorem bounds the error by C N^-s for any s < decay - 1. Only the first tenth of the
computed terms is shown, so that those not computed hardly count.
"""

import numpy as np
from _common import finish, options, paper_problem, rate
from matplotlib.figure import Figure

import lognormal_ocp as lo

method = lo.SparseQuadrature(max_solves=1500 if options.small else 20_000, goal="surrogate")
figure, rates = Figure((6.5, 4.5), layout="constrained"), {}
axes = figure.add_subplot(xlabel="terms N", ylabel="relative error in the W-norm")
for decay in (1, 2, 3):
    chaos = lo.expectation(paper_problem(decay), {"w": lo.Quantity("pair")}, method).chaos
    tails = np.sqrt(np.cumsum(np.sort(chaos.norms) ** 2))[::-1]
    terms = np.arange(1, len(chaos) // 10)
    errors = tails[terms] / tails[0]
    rates[decay] = rate(terms, errors, start=5)
    (line,) = axes.loglog(terms, errors, label=f"decay {decay}: rate {rates[decay]}")
    axes.loglog(terms, errors[0] * terms ** (1.0 - decay), ":", color=line.get_color())
axes.plot([], [], "k:", label="the theorem's $N^{1 - decay}$")
axes.legend()
finish(figure, rates)
