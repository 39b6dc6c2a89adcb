"""Problems on coarse meshes whose limits, with no mesh and no truncation, are known.

The limits come from closed forms and from NumPy. The package only states the problems.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element
from dolfinx import mesh
from numpy.polynomial import Chebyshev, hermite_e, legendre
from scipy import spatial

import lognormal_ocp as lo


@dataclass(frozen=True)
class KnownProblem:
    """A problem whose `means` and `stds` are known in the limit, up to an `uncertainty`.

    `make()` returns the problem and its quantities. The limit of a field is a function of x.
    """

    make: Callable
    means: dict
    tolerances: tuple
    stds: dict = field(default_factory=dict)
    uncertainty: float = 1e-11
    control: Callable | None = None


def gauss_legendre(end=1.0, count=48):
    points, weights = legendre.leggauss(count)
    return end * (points + 1) / 2, end * weights / 2


def gauss_hermite_moments(outputs, dim, count=20):
    """Returns the means and the standard deviations of the dict `outputs(y)`."""
    points, weights = hermite_e.hermegauss(count)
    weights = np.prod(list(product(weights / weights.sum(), repeat=dim)), axis=1)
    rows = [outputs(np.array(y)) for y in product(points, repeat=dim)]
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    means = {name: weights @ column for name, column in columns.items()}
    stds = {name: np.sqrt(weights @ (columns[name] - means[name]) ** 2) for name in columns}
    return {"means": means, "stds": stds}


def series_mean(end, covariance, weight=np.ones_like):
    """Returns the mean of the integral of weight exp(-kappa) over (0, end), for a centred kappa."""
    s, ds = gauss_legendre(end)
    return ds @ (weight(s) * np.exp(covariance(s, s) / 2))


def series_std(end, covariance, weight=np.ones_like):
    """Returns that integral's std. It sums only t < s, as a rough covariance has a kink at s."""
    (s, ds), (share, dshare) = gauss_legendre(end), gauss_legendre()
    t = np.outer(share, s)
    at_s, at_t = (weight(r) * np.exp(covariance(r, r) / 2) for r in (s, t))
    return np.sqrt(2 * dshare @ (at_s * at_t * np.expm1(covariance(s, t))) @ (s * ds))


def series_moments(name, *arguments):
    return {"means": {name: series_mean(*arguments)}, "stds": {name: series_std(*arguments)}}


def covariance_of(profiles):
    return lambda s, t: sum(profile(s) * profile(t) for profile in profiles)


def modes_along(coordinate, profiles):
    return lo.ModeField([lambda x, p=profile: p(coordinate(x)) for profile in profiles])


def first_axis(x):
    return x[0]


def as_field(profile):
    """Returns a polynomial for a smooth function of x_0 in [0, 1], which is cheap to evaluate."""
    polynomial = Chebyshev.interpolate(np.vectorize(profile), 40, domain=[0, 1])
    return lambda x: polynomial(x[0])


def triangulation(points, triangles):
    geometry = ufl.Mesh(element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(MPI.COMM_SELF, triangles.astype(np.int64), geometry, points)


def l_shape(cells):
    """Returns a mesh of the square [-1, 1]^2 without its fourth quadrant."""
    square = mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [cells, cells]).geometry
    points, triangles = square.x[:, :2], square.dofmaps[0]
    x, y = points[triangles].mean(axis=1).T
    used, kept = np.unique(triangles[(x < 0) | (y > 0)], return_inverse=True)
    return triangulation(points[used], kept)


def jittered_square(cells):
    points = np.indices((cells + 1, cells + 1)).reshape(2, -1).T / cells
    jitter = np.random.default_rng(0).uniform(-0.33, 0.33, points.shape) / cells
    points += jitter * (points % 1 > 0)  # Points on a side move only along it.
    return triangulation(points, spatial.Delaunay(points).simplices)


def side(axis, value):
    return lambda x: np.isclose(x[axis], value)


class Layers:
    """The unit box, with the boundary value zero, where kappa varies along x_0 alone.

    Data that are a profile in x_0 times a half sine wave along each other axis give a state of that
    form too. Its profile solves an ODE, here by Galerkin's method with Legendre polynomials.
    """

    DEGREE = 32

    def __init__(self, dimension, profiles):
        self.dimension, self.profiles = dimension, profiles
        self._s, self._ds = gauss_legendre()
        self._series = np.eye(self.DEGREE + 1)[:, :-2] - np.eye(self.DEGREE + 1)[:, 2:]
        self._values = self._basis(self._s)
        self._slopes = 2 * legendre.legval(2 * self._s - 1, legendre.legder(self._series))
        self._mass = self._values * self._ds @ self._values.T

    def field(self):
        return modes_along(first_axis, self.profiles)

    def waves(self, x):
        return np.prod(np.sin(np.pi * np.asarray(x)[1 : self.dimension]), axis=0)

    def with_waves(self, profile):
        """Returns the function of x that is the profile in x_0 times the waves across."""
        return lambda x: profile(x[0]) * self.waves(x)

    def at(self, coefficients, x):
        return coefficients @ self._basis(x[0]) * self.waves(x)

    def integral(self, coefficients):
        return coefficients @ self._values @ self._ds * (2 / np.pi) ** (self.dimension - 1)

    def state(self, y, load):
        return np.linalg.solve(self._stiffness(y), self._load(load))

    def optimum(self, y, beta, target):
        """Returns the coefficients of the optimal state and control, and the cost."""
        stiffness = self._stiffness(y)
        to_control = np.linalg.solve(self._mass, stiffness)
        state = np.linalg.solve(self._mass + beta * stiffness @ to_control, self._load(target))
        control = to_control @ state
        misfit = state @ self._values - target(self._s)
        cost = self._ds @ (misfit**2 + beta * (control @ self._values) ** 2) / 2**self.dimension
        return state, control, cost

    def _basis(self, s):
        return legendre.legval(2 * s - 1, self._series)

    def _load(self, profile):
        return self._values @ (self._ds * profile(self._s))

    def _stiffness(self, y):
        k = self._ds * np.exp(y @ [profile(self._s) for profile in self.profiles])
        across = (self.dimension - 1) * np.pi**2 * self._values * k @ self._values.T
        return self._slopes * k @ self._slopes.T + across


def rough_rod():
    """With an inflow and a source of 1, u' = (2 - x) exp(-kappa)."""

    def make():
        ground = lo.MaternField(std=1, length=0.2, smoothness=0.5, mean=lambda x: np.sin(4 * x[0]))
        domain = lo.Domain.unit("interval", 4)
        ends = {"dirichlet": ["left"], "inflow": {"right": 1}}
        return lo.Problem(domain, ground, source=1, **ends), {"end": lo.Quantity("state", at=[1])}

    limits = series_moments(
        "end", 1, lambda s, t: np.exp(-abs(s - t) / 0.2), lambda s: (2 - s) * np.exp(-np.sin(4 * s))
    )
    return KnownProblem(make, tolerances=(3e-2, 1.5e-2, 7e-3), **limits)


def brownian_bridge():
    """Sines of decay 1 sum to a Brownian bridge, here with std 1.5 at the middle.

    Its increments may be shifted cyclically, so the harmonic mean of exp(kappa) has the mean 1.
    """

    def make():
        bridge = lo.SineField(decay=1, amplitude=3 * np.sqrt(2) / np.pi)
        heads = {"left": 1, "right": 0}
        problem = lo.Problem(lo.Domain.unit("interval", 4), bridge, dirichlet=heads)
        return problem, {"flow": lo.Quantity("flux", through="left")}

    return KnownProblem(make, {"flow": 1.0}, (3e-2, 1.5e-2, 7e-3))


def adapted_control(shape, cells, degree, layers, beta, point, tolerances):
    def target(s):
        return s * np.sin(np.pi * s)

    def make():
        domain, aim = lo.Domain.unit(shape, cells), layers.with_waves(target)
        problem = lo.Problem(domain, layers.field(), beta=beta, target=aim, degree=degree)
        return problem, {"z": lo.Quantity("control", at=point), "cost": lo.Quantity("cost")}

    def outputs(y):
        _, control, cost = layers.optimum(y, beta, target)
        return {"z": layers.at(control, point), "cost": cost}

    limits = gauss_hermite_moments(outputs, len(layers.profiles), count=28)
    return KnownProblem(make, tolerances=tolerances, uncertainty=3e-10, **limits)


def controlled_rod():
    layers = Layers(1, [lambda s: 0.5 * np.cos(3 * s), lambda s: 0.3 * np.sin(7 * s)])
    return adapted_control("interval", 8, 1, layers, 1e-3, [0.625], (1e-5, 1e-7, 1e-8))


def quadratic_square():
    layers = Layers(2, [lambda s: 0.4 * np.sin(2 * s), lambda s: 0.3 * np.cos(5 * s)])
    return adapted_control("square", 4, 2, layers, 1e-3, [0.75, 0.5], (1e-4, 1e-5, 1e-6))


def given_cube():
    layers = Layers(3, [lambda s: 0.6 * np.cos(2 * s), lambda s: 0.4 * np.sin(4 * s)])
    centre = [0.5, 0.5, 0.5]

    def make():
        problem = lo.Problem(lo.Domain.unit("cube", 4), layers.field(), beta=1e-3, target=0.0)
        total = lo.Quantity("state", integral=True)
        return problem, {"centre": lo.Quantity("state", at=centre), "total": total}

    def outputs(y):
        state = layers.state(y, np.exp)
        return {"centre": layers.at(state, centre), "total": layers.integral(state)}

    limits = gauss_hermite_moments(outputs, 2)
    return KnownProblem(
        make, tolerances=(3e-2, 1e-2, 2e-3), control=layers.with_waves(np.exp), **limits
    )


def quadrilaterals():
    """The quantity is the state as a field, on cells that are not square."""
    layers = Layers(2, [lambda s: 0.8 * np.cos(3 * s), lambda s: 0.5 * s**2])

    def make():
        cells = mesh.create_unit_square(MPI.COMM_SELF, 6, 4, mesh.CellType.quadrilateral)
        problem = lo.Problem(cells, layers.field(), source=layers.with_waves(np.cos))
        return problem, {"head": lo.Quantity("state")}

    state = gauss_hermite_moments(lambda y: {"u": layers.state(y, np.cos)}, 2)["means"]["u"]
    return KnownProblem(make, {"head": lambda x: layers.at(state, x)}, (1e-2, 1e-3, 2e-4))


def corner():
    """An L-shape, where p = r^(2/3) sin(2 theta / 3) is zero on the notch.

    If kappa is a function of a harmonic p, and the inflow is p's own, then du/dp = exp(-kappa).
    """
    profiles, probe = [lambda p: 0.5 * np.cos(2 * p), lambda p: 0.4 * p], [-0.25, 0.25]

    def power(x, exponent):
        # The cut lies inside the missing quadrant, where rounding cannot cross it.
        theta = (np.arctan2(x[1], x[0]) + np.pi / 4) % (2 * np.pi) - np.pi / 4
        return np.hypot(x[0], x[1]) ** exponent * np.exp(1j * exponent * theta)

    def potential(x):
        return power(x, 2 / 3).imag

    def inflow(normal):
        return lambda x: (2 / 3 * normal * power(x, 2 / 3) / off_corner(x)).imag

    def off_corner(x):
        return np.where(np.hypot(x[0], x[1]) > 0, x[0] + 1j * x[1], 1)

    def notch(x):
        return (x[0] > -1e-9) & (x[1] < 1e-9) & np.isclose(x[0] * x[1], 0)

    def make():
        normals = {side(0, 1): 1, side(1, 1): 1j, side(0, -1): -1, side(1, -1): -1j}
        problem = lo.Problem(
            l_shape(8),
            modes_along(potential, profiles),
            dirichlet=[notch],
            inflow={where: inflow(normal) for where, normal in normals.items()},
        )
        return problem, {"head": lo.Quantity("state", at=probe)}

    limits = series_moments("head", potential(probe), covariance_of(profiles))
    return KnownProblem(make, tolerances=(3e-3, 1e-3, 2e-4), **limits)


def unstructured():
    """As for the corner, with p = sinh(x) cos(y). The probe is a vertex of no refinement."""
    profiles = [lambda p: 0.7 * np.cos(3 * p), lambda p: 0.5 * np.sin(4 * p), lambda p: 0.3 * p]
    probe = [0.6180339887, 0.4142135624]

    def potential(x):
        return np.sinh(x[0]) * np.cos(x[1])

    def make():
        problem = lo.Problem(
            jittered_square(6),
            modes_along(potential, profiles),
            dirichlet=[side(0, 0)],
            inflow={
                side(0, 1): lambda x: np.cosh(1) * np.cos(x[1]),
                side(1, 1): lambda x: -np.sinh(x[0]) * np.sin(1),
            },
        )
        return problem, {"head": lo.Quantity("state", at=probe)}

    limits = series_moments("head", potential(probe), covariance_of(profiles))
    return KnownProblem(make, tolerances=(1e-2, 1e-3, 1e-4), **limits)


def point_well():
    """Where kappa is linear in x, Green's function of the square is a series of sines in y."""
    well, probe, waves = [0.3, 0.45], [0.75, 0.625], np.pi * np.arange(1, 41)

    def make():
        ground = lo.ModeField([0.4, lambda x: 1.5 * (x[0] - 0.5)])
        wells = {"well": lo.Well(well, rate=1)}
        problem = lo.Problem(lo.Domain.unit("square", 8), ground, wells=wells)
        return problem, {"head": lo.Quantity("state", at=probe)}

    def outputs(y):
        level, slope = 0.4 * y[0], 1.5 * y[1]
        rate = np.hypot(waves, slope / 2)
        along = np.sinh(rate * well[0]) * np.sinh(rate * (1 - probe[0])) / (rate * np.sinh(rate))
        across = 2 * np.sin(waves * well[1]) * np.sin(waves * probe[1])
        return {"head": along @ across * np.exp(-level - slope * (well[0] + probe[0] - 1) / 2)}

    return KnownProblem(make, tolerances=(1e-2, 1e-3, 1e-4), **gauss_hermite_moments(outputs, 2))


def checkerboard():
    """Two by two squares conduct as the geometric mean of their two conductivities.

    The singularity where they meet grows with the contrast, so each y has its own rate.
    """

    def black(x):
        return 1.0 * ((x[0] - 0.5) * (x[1] - 0.5) > 0)

    def make():
        modes = [lambda x: 0.4 * black(x), lambda x: 0.3 * (1 - black(x))]
        ground = lo.ModeField(modes, mean=lambda x: np.log(4) * black(x))
        problem = lo.Problem(lo.Domain.unit("square", 4), ground, dirichlet={"left": 1, "right": 0})
        return problem, {"flow": lo.Quantity("flux", through="left")}

    variance = (0.4**2 + 0.3**2) / 4
    mean = 2 * np.exp(variance / 2)
    stds = {"flow": mean * np.sqrt(np.expm1(variance))}
    return KnownProblem(make, {"flow": mean}, (2e-2, 2e-3, 7e-4), stds)


def duality():
    """By Matheron's duality, the flow through isotropic ground has the law of its reciprocal."""

    def make():
        ground = lo.MaternField(std=1, length=0.15, smoothness=0.5)
        problem = lo.Problem(lo.Domain.unit("square", 4), ground, dirichlet={"left": 1, "right": 0})
        return problem, {"high": lo.Quantity("flux", through="left", above=1)}

    return KnownProblem(make, {"high": 0.5}, (1e-1, 7e-2, 5e-2), {"high": 0.5})


def layered_cube():
    """The state is asked for as a field. A unit inflow across layers gives du/dx = exp(-kappa)."""

    def covariance(s, t):
        return 0.8**2 * np.exp(-abs(s - t) / 0.4)

    def make():
        ground = lo.MaternField(std=0.8, length=[0.4, 1e6, 1e6], smoothness=0.5)
        domain = lo.Domain.unit("cube", 2)
        problem = lo.Problem(domain, ground, dirichlet=["left"], inflow={"right": 1})
        return problem, {"head": lo.Quantity("state")}

    means, stds = (
        {"head": as_field(lambda end, moment=moment: moment(end, covariance))}
        for moment in (series_mean, series_std)
    )
    # The layers are long, but not endless.
    return KnownProblem(make, means, (1.5e-1, 1e-1, 6e-2), stds, uncertainty=1e-5)


PROBLEMS = {
    case.__name__: case()
    for case in [
        rough_rod,
        brownian_bridge,
        controlled_rod,
        quadratic_square,
        given_cube,
        quadrilaterals,
        corner,
        unstructured,
        point_well,
        checkerboard,
        duality,
        layered_cube,
    ]
}
