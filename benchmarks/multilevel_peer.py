"""QMCPy's multilevel methods on a loop over one `LinearProblem` per level. It uses nothing of ours.

Open choices are made in QMCPy's favour. Seconds are the processor's, and count only samples: not
the meshes, the forms or QMCPy's own work. It is told the answer's size and each level's true cost.
"""

import time
from functools import cache
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import qmcpy
import ufl
from basix.ufl import element
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from qmcpy.integrand import AbstractIntegrand
from scipy import fft, linalg, spatial, stats
from ufl import dx, grad, inner

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
BAR = 1.96
"""A 95% error bar is this many root mean square errors."""


class Level:
    """The unit square with 8 x 8 cells on level 0, and a conductivity for each triangle."""

    def __init__(self, level):
        self.cells = 8 * 2**level
        self.mesh = mesh.create_unit_square(MPI.COMM_SELF, self.cells, self.cells)
        self.k = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        self.midpoints = self.k.function_space.tabulate_dof_coordinates().T[:2]

    def dirichlet(self, space, where, value):
        facets = mesh.locate_entities_boundary(self.mesh, 1, where)
        return fem.dirichletbc(value, fem.locate_dofs_topological(space, 1, facets), space)

    def linear_problem(self, a, load, bcs):
        return LinearProblem(a, load, bcs=bcs, petsc_options=MUMPS, petsc_options_prefix="level_")


class Square(Level):
    """The adapted control at (0.5, 0.25), the hardest of this case's three quantities."""

    DIMENSION = 3
    LIMIT = 2.351826
    TOLERANCE = 1e-5
    BETA = 1e-3
    # The mean and the variance of the differences shrink by these factors from level to level.
    MEAN_SHRINKS = 4
    VARIANCE_SHRINKS = 16

    def __init__(self, level):
        super().__init__(level)
        W = fem.functionspace(self.mesh, element("Lagrange", "triangle", 1, shape=(2,)))
        (u, z), (u_, z_) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        x, y = ufl.SpatialCoordinate(self.mesh)
        a = self.k * (inner(grad(u), grad(u_)) + self.BETA * inner(grad(z), grad(z_))) * dx
        a += (u * z_ - z * u_) * dx
        load = (u_ + ufl.sin(ufl.pi * x) * y * z_) * dx
        boundary = self.dirichlet(W, lambda x: np.full(x.shape[1], True), np.zeros(2))
        self._problem = self.linear_problem(a, load, [boundary])
        self._probe = np.abs(W.tabulate_dof_coordinates() - [0.5, 0.25, 0]).sum(axis=1).argmin()

    def quantity(self, kappa):
        self.k.x.array[:] = np.exp(kappa)
        return self._problem.solve().x.array[2 * self._probe + 1]

    def sampler(self, points):
        x, y = points
        modes = np.array([0.5 * np.cos(3 * x), 0.3 * np.sin(4 * y), 0.6 * x * y])
        return lambda normals, _: normals @ modes


class FlowCell(Level):
    """The flow from a head of 1 on the left to 0 on the right, which equals the energy."""

    DIMENSION = 64
    LIMIT = 1.1331
    TOLERANCE = 3e-3
    MEAN_SHRINKS = 2
    VARIANCE_SHRINKS = 6

    def __init__(self, level):
        super().__init__(level)
        V = fem.functionspace(self.mesh, ("Lagrange", 1))
        u, v, zero = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(self.mesh, 0.0)
        bcs = [
            self.dirichlet(V, lambda x, at=at: np.isclose(x[0], at), 1 - at) for at in (0.0, 1.0)
        ]
        self._problem = self.linear_problem(
            self.k * inner(grad(u), grad(v)) * dx, zero * v * dx, bcs
        )
        self._energy = fem.form(self.k * grad(self._problem.u) ** 2 * dx)

    def quantity(self, kappa):
        self.k.x.array[:] = np.exp(kappa)
        self._problem.solve()
        return fem.assemble_scalar(self._energy)

    def sampler(self, points):
        """Returns a function that draws exact samples, given their smoothest averages.

        Those normal numbers are the coordinates of quasi-Monte Carlo, the spatial mean first.
        """
        embedding = Embedding(self.cells, points)
        waves = sorted(np.ndindex(8, 8), key=lambda wave: np.hypot(*wave))
        averages = np.array([np.cos(np.pi * points.T * wave).prod(axis=1) for wave in waves])
        modes = np.array([embedding.covariance_times(average) for average in averages])
        factor = linalg.cholesky(averages @ modes.T, lower=True)
        averages, modes = (
            linalg.solve_triangular(factor, a, lower=True) for a in (averages, modes)
        )

        def draw(normals, rng):
            kappa = embedding.draw(rng)
            return kappa + (normals - averages @ kappa) @ modes

        return draw


class Embedding:
    """The covariance exp(-r / 0.3) at the triangles' midpoints, as a block circulant matrix.

    The midpoints form two grids, one below the diagonals of the squares and one above.
    """

    def __init__(self, cells, points):
        squares, within = np.divmod(points * cells, 1)
        self._index = ((within[1] > within[0]).astype(int), *squares.astype(int))
        period = 2 * cells
        while not self._embed(cells, period):
            period = fft.next_fast_len(period + cells // 4, real=True)
        self._shape = (2, period, period)

    def _embed(self, cells, period):
        """Embeds with this period if that gives no negative eigenvalue; returns whether it did."""

        def spectrum(shift):
            x, y = ((np.arange(period) + s + period / 2) % period - period / 2 for s in shift)
            return fft.rfft2(np.exp(-np.hypot(x[:, None], y) / (0.3 * cells)))

        own, cross = spectrum([0, 0]).real, spectrum([1 / 3, -1 / 3])
        if (own < abs(cross)).any():
            return False
        root = (np.sqrt(own + abs(cross)) + np.sqrt(own - abs(cross))) / 2
        self._covariance, self._root = (own, cross), (root, cross / (2 * root))
        return True

    def _convolve(self, blocks, grids):
        (own, cross), (below, above) = blocks, fft.rfft2(grids)
        spectra = np.array([own * below + cross * above, cross.conj() * below + own * above])
        return fft.irfft2(spectra, self._shape[1:])[self._index]

    def draw(self, rng):
        return self._convolve(self._root, rng.standard_normal(self._shape))

    def covariance_times(self, values):
        grids = np.zeros(self._shape)
        grids[self._index] = values
        return self._convolve(self._covariance, grids)


CASES = {"square": Square, "flow_cell": FlowCell}


@cache
def solver(case, level):
    return CASES[case](level)


@cache
def coupling(case, level):
    """Returns a function that gives one sample's quantity on the level below, and on this one."""
    fine = solver(case, level)
    draw = fine.sampler(fine.midpoints)
    if level == 0:
        return lambda normals, rng: (0.0, fine.quantity(draw(normals, rng)))
    coarse = solver(case, level - 1)
    # A triangle shares its midpoint with the middle one of its four children.
    middle = spatial.KDTree(fine.midpoints.T).query(coarse.midpoints.T)[1]

    def pair(normals, rng):
        kappa = draw(normals, rng)
        return coarse.quantity(kappa[middle]), fine.quantity(kappa)

    return pair


class Difference(AbstractIntegrand):
    """One level, as QMCPy wants it. The one without a level only spawns the others."""

    def __init__(self, sampler, case, rng, level=None):
        self.sampler, self.true_measure = sampler, qmcpy.Gaussian(sampler)
        self.case, self.rng, self.level, self.multilevel = case, rng, level, True
        self.samples, self.seconds = 0, 0.0
        self.doubles = isinstance(sampler, qmcpy.DigitalNetB2)
        shape = () if level is None else (2,)
        super().__init__(dimension_indv=shape, dimension_comb=shape, parallel=False)

    @property
    def cost(self):
        # Its quasi-Monte Carlo doubles the level with the most variance per cost, and a doubling
        # costs what the level has cost so far. Told the cost of a sample, it overworks level 0.
        return self.seconds if self.doubles else self.seconds / self.samples

    def g(self, t):
        pair, rows = coupling(self.case, self.level), t.reshape(-1, self.d)
        began = time.process_time()
        values = np.array([pair(normals, self.rng) for normals in rows])
        self.seconds += time.process_time() - began
        self.samples += len(rows)
        return values.T.reshape(2, *t.shape[:-1])

    def _spawn(self, level, sampler):
        return Difference(sampler, self.case, self.rng, int(level))


class Plan(NamedTuple):
    first: int
    """The number of samples on a new level, in each replication."""
    decay: float
    """A level's variance falls as its samples to the minus this."""
    tolerances: tuple
    """The tolerances at which the time is measured."""


PLANS = {
    ("square", "mlmc"): Plan(8, 1, (2e-2, 1e-2, 5e-3)),
    ("square", "mlqmc"): Plan(2, 2, (3e-3, 1e-3, 3e-4)),
    ("flow_cell", "mlmc"): Plan(8, 1, (4e-2, 2e-2, 1e-2)),
    ("flow_cell", "mlqmc"): Plan(8, 1.5, (2e-2, 1e-2, 5e-3)),
}
REPLICATIONS = {"mlmc": 1, "mlqmc": 4}
"""These are the fewest replications that QMCPy accepts."""
SEEDS = range(2)


def criterion(case, method, tolerance, seed):
    """Continuation was the faster variant of both methods, and on the square nets beat lattices."""
    kind = CASES[case]
    if method == "mlmc":
        rule, points = qmcpy.CubMLMCCont, qmcpy.IIDStdUniform(kind.DIMENSION, seed=seed)
    else:
        points = qmcpy.DigitalNetB2(kind.DIMENSION, replications=REPLICATIONS[method], seed=seed)
        rule = qmcpy.CubMLQMCCont
    return rule(
        Difference(points, case, np.random.default_rng([seed, 1])),
        rmse_tol=tolerance * kind.LIMIT / BAR,
        n_init=PLANS[case, method].first,
        levels_max=7,
    )


def measure(case, method, tolerance, seed):
    """Returns QMCPy's record of a run."""
    return criterion(case, method, tolerance, seed).integrate()[1]


def seconds_of(record):
    return sum(level.seconds for level in record.level_integrands)


def run(case, method, tolerance, seed=0):
    """Returns the estimate, the seconds, and the solves on each mesh, for a relative 95% bar."""
    record = measure(case, method, tolerance, seed)
    samples = np.array([level.samples for level in record.level_integrands])
    solves = samples + np.append(samples[1:], 0)
    return float(record.solution), seconds_of(record), solves.tolist()


def level_figures(method, decay, record):
    """Returns for levels 0 to 2 the mean, the variance of one sample, and a sample's seconds."""
    levels = record.level_integrands[:3]
    samples = np.array([level.samples for level in levels])
    variances = record.var_level[:3] * (1 if method == "mlmc" else samples**decay)
    return abs(record.mean_level[:3]), variances, [level.seconds for level in levels] / samples


def continued(values, factor, levels):
    return np.append(values, values[-1] * factor ** np.arange(1.0, levels - len(values) + 1))


def modelled_seconds(case, method, records, tolerance):
    """Returns the time with the best levels and samples, which no real run finds.

    The bias may use the whole bar, and the cost grows no faster than the number of cells.
    """
    kind, (first, decay, _) = CASES[case], PLANS[case, method]
    means, variances, costs = np.mean([level_figures(method, decay, r) for r in records], axis=0)

    def seconds(levels):
        bias = continued(means, 1 / kind.MEAN_SHRINKS, levels)[-1] / (kind.MEAN_SHRINKS - 1)
        allowed = ((tolerance * kind.LIMIT) ** 2 - bias**2) / BAR**2
        if allowed <= 0:
            return np.inf
        variance = continued(variances, 1 / kind.VARIANCE_SHRINKS, levels)
        cost = continued(costs, 4, levels)
        shares = (variance / cost) ** (1 / (decay + 1))
        samples = shares * (shares @ cost / allowed) ** (1 / decay)
        return cost @ np.maximum(samples, first * REPLICATIONS[method])

    return min(map(seconds, range(3, 12)))


def fitted_seconds(tolerances, seconds, tolerance):
    return np.exp(np.polyval(np.polyfit(np.log(tolerances), np.log(seconds), 1), np.log(tolerance)))


def curve(case, method):
    """Returns rows of the relative error that QMCPy claims, the seconds, and whether computed.

    The last is at the case's own tolerance, by the model or a fitted power, whichever is faster.
    """
    tolerances, goal = PLANS[case, method].tolerances, CASES[case].TOLERANCE
    records = [[measure(case, method, bound, seed) for seed in SEEDS] for bound in tolerances]
    seconds = [stats.gmean([seconds_of(record) for record in row]) for row in records]
    last = min(
        modelled_seconds(case, method, records[-1], goal), fitted_seconds(tolerances, seconds, goal)
    )
    measured = [(bound, float(t), False) for bound, t in zip(tolerances, seconds, strict=True)]
    return [*measured, (goal, float(last), True)]
