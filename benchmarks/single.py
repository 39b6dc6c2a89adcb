"""The least time in which one mesh reaches a total error, for someone who knows the answer.

Its three parts are measured apart: each mesh's bias, the quadrature's error against the nodes, and
the time on each mesh. The best mesh and budget for an error are computed from those.
"""

import numpy as np
from scipy import sparse

import lognormal_ocp as lo
from benchmarks.common import integrand, timed

TIMED_NODES = 32
CELLS = {1: [16, 32, 64, 128, 256, 512], 2: [8, 16, 32, 64, 128, 256]}
"""For each degree, the cells along a side of the meshes. The first four also give the bias."""


def on_log_scales(x, known_x, known_y):
    """Interpolates, and continues the slope of the last two points."""
    logs_x, logs_y = np.log(known_x), np.log(known_y)
    slope = (logs_y[-1] - logs_y[-2]) / (logs_x[-1] - logs_x[-2])
    beyond = np.maximum(np.log(x) - logs_x[-1], 0)
    return np.exp(np.interp(np.log(x), logs_x, logs_y) + slope * beyond)


class SingleMesh:
    """A model of the time and the error of a case on one mesh, fitted to measurements."""

    def __init__(self, case, degree):
        job = case.job(None, f"mesh.degree={degree}")
        self._problem, self._quantities, self._cells = job.problem, job.quantities, CELLS[degree]
        self._limits = np.array([case.limits[name] for name in job.quantities])
        self._is_sampled = job.problem.model.discretisation.expansion.has_seed
        self._nodes, self._errors = self._quadrature()
        self._set_ups, self._solves, means = np.transpose(
            np.array([self._measure(cells) for cells in self._cells], dtype=object)
        )
        self._changes = np.abs(np.diff(np.array(list(means[:4])), axis=0) / self._limits)

    def best(self, error):
        """Returns the least seconds for a relative error, with the cells a side and the nodes."""
        options = []
        for cells in np.geomspace(self._cells[0], 1e5, 200).round():
            if (left := error - self._bias(cells)).min() > 0:
                nodes = max(
                    self._nodes_for(*pair) for pair in zip(left, self._errors.T, strict=True)
                )
                set_up, solve = (
                    on_log_scales(cells, self._cells, seconds.astype(float))
                    for seconds in (self._set_ups, self._solves)
                )
                options.append((set_up + nodes * solve, cells, nodes))
        return min(options)

    def _bias(self, cells):
        """Returns the mesh's error, if changes go on falling as from the second to fourth mesh."""
        q = np.sqrt(self._changes[-1] / self._changes[0])
        return self._changes[-1] * q / (1 - q) * q ** np.log2(cells / self._cells[3])

    def _nodes_for(self, error, errors):
        """Returns the nodes from which the error stays this low. A power law extends the run."""
        if errors[-1] <= error:
            return self._nodes[np.flatnonzero(errors > error).max(initial=-1) + 1]
        late = self._nodes > self._nodes[-1] / 30
        power, offset = np.polyfit(np.log(self._nodes[late]), np.log(errors[late]), 1)
        return max(np.exp((np.log(error) - offset) / power), self._nodes[-1])

    def _quadrature(self):
        """Returns node counts and their errors: 95% intervals, or a sparse rule's true ones."""
        sampled = self._is_sampled
        method = lo.QuasiMonteCarlo(max_solves=2**17) if sampled else lo.SparseQuadrature()
        result = lo.expectation(self._problem, self._quantities, method)
        rows = [row for row in result.history if sampled or row["solves"] < result.solves / 2]
        errors = [
            [row[f"{n}_error"] if sampled else row[n] - result[n].mean for n in result]
            for row in rows
        ]
        return np.array([row["solves"] for row in rows]), np.abs(errors / self._limits)

    def _measure(self, cells):
        """Returns the seconds of the set-up and of a node, and the means on a common rule."""

        def set_up():
            finer = self._problem.refined(int(np.log2(cells / 8)))
            values = integrand(finer, self._quantities)
            values(nodes[[0]])
            return values

        method = (
            lo.MonteCarlo(max_solves=512)
            if self._is_sampled
            else lo.SparseQuadrature(max_solves=60)
        )
        rule = lo.expectation(self._problem, self._quantities, method)
        count = rule.solves if cells in self._cells[:4] else TIMED_NODES
        nodes = sparse.csr_array(rule.nodes[:count])
        values, set_up_seconds = timed(set_up)
        rows, seconds = timed(values, nodes)
        return set_up_seconds, seconds / count, rule.weights[:count] @ rows
