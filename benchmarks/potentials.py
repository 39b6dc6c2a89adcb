"""Problems whose state is known at every point, on any mesh with a side `left` at x = 0.

Let the potential p be harmonic, but for a well, and zero at x = 0. If kappa is a function of p, and
the inflow all around is that of p, then du/dp = exp(-kappa). So the state is one integral.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import integrate

import lognormal_ocp as lo


@dataclass(frozen=True)
class Potential:
    """The potential p. `value(x, maths, well)` computes it with `maths` as NumPy or as UFL."""

    value: Callable
    well: np.ndarray | None = None

    def __call__(self, x):
        return self.value(x, np, self.well)

    def form(self, u, v, k):
        cells = u.ufl_function_space().ufl_domain()
        well = None if self.well is None else fem.Constant(cells, self.well)
        flow = ufl.grad(self.value(ufl.SpatialCoordinate(cells), ufl, well))
        inflow = ufl.dot(flow, ufl.FacetNormal(cells)) * v * ufl.ds(degree=6)
        return k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx - inflow

    def problem(self, domain, field, degree):
        wells = None if self.well is None else {"well": lo.Well(self.well, rate=1)}
        options = {"dirichlet": ["left"], "form": self.form, "wells": wells, "degree": degree}
        return lo.Problem(domain, field, **options)


def uniform():
    return Potential(lambda x, maths, well: x[0])


def wave(dimension, number):
    """Returns a potential that grows along x, and oscillates across with the wave `number`."""

    def value(x, maths, well):
        across = sum(x[axis] for axis in range(1, dimension)) / max(dimension - 1, 1) ** 0.5
        return maths.sinh(number * x[0]) * maths.cos(number * across - 0.7) / number

    return Potential(value) if dimension > 1 else uniform()


def source(place):
    """Returns the potential of a well of the rate 1 here, with its mirror image beyond x = 0."""

    def value(x, maths, well):
        across = sum((x[axis] - well[axis]) ** 2 for axis in range(1, len(place)))
        near, far = (maths.sqrt((x[0] - side * well[0]) ** 2 + across) for side in (1, -1))
        if len(place) == 2:
            return (ufl.ln if maths is ufl else np.log)(far / near) / (2 * np.pi)
        return (far - near) / 2 if len(place) == 1 else (1 / near - 1 / far) / (4 * np.pi)

    return Potential(value, np.array(place))


@dataclass(frozen=True)
class SmoothGround:
    """The ground with kappa = sum_j y_j profile_j(p)."""

    potential: Potential
    profiles: tuple

    def field(self):
        return lo.ModeField(
            [lambda x, f=profile: f(self.potential(x)) for profile in self.profiles]
        )

    def mean(self, point):
        def resistance(p):
            return np.exp(sum(profile(p) ** 2 for profile in self.profiles) / 2)

        return _integral(resistance, self.potential(point))

    def state(self, point, y):
        """Returns the state for a single profile. If that is positive, it falls as y grows."""
        (profile,) = self.profiles
        return _integral(lambda p: np.exp(-y * profile(p)), self.potential(point))


@dataclass(frozen=True)
class RoughGround:
    """Layers across x, from an untruncated Matern field whose mean is the `trend`."""

    dimension: int
    std: float
    length: float
    smoothness: float
    trend: Callable
    potential = uniform()

    def field(self):
        lengths = [self.length, 1e6, 1e6][: self.dimension]
        shape = {"std": self.std, "length": lengths, "smoothness": self.smoothness}
        return lo.MaternField(**shape, mean=lambda x: self.trend(x[0]))

    def mean(self, point):
        return _integral(lambda x: np.exp(self.std**2 / 2 - self.trend(x)), point[0])


def _integral(f, end):
    return integrate.quad(f, 0, end, epsabs=0, epsrel=1e-13)[0]


def random_point(domain, random):
    """Returns a point in a random cell. All cells are equally likely, so small ones are met too."""
    geometry = domain.mesh.geometry
    corners = geometry.x[geometry.dofmaps[0][random.integers(domain.cells)], : geometry.dim]
    return random.dirichlet(np.ones(len(corners))) @ corners


def point_at_border(domain, random):
    """Returns a point on the boundary or just inside, but not on `left`, where the state is 0."""
    cells, facet_dim = domain.mesh, domain.dimension - 1
    cells.topology.create_connectivity(facet_dim, domain.dimension)
    facet = random.choice(mesh.exterior_facet_indices(cells.topology), 1)
    (cell,) = cells.topology.connectivity(facet_dim, domain.dimension).links(facet[0])
    x = cells.geometry.x[:, : cells.geometry.dim]
    corners = x[mesh.entities_to_geometry(cells, facet_dim, facet)[0]]
    point = random.dirichlet(np.ones(len(corners))) @ corners
    inwards = x[cells.geometry.dofmaps[0][cell]].mean(axis=0) - point
    is_on_it = point[0] > 1e-9 and facet_dim > 0 and random.random() < 0.3
    return point if is_on_it else point + random.uniform(0.01, 0.4) * inwards


def well_and_probe(domain, random, distances):
    """Returns a well off the border, and a point at a distance between the two `distances`."""
    low, high = domain.box[:, : domain.mesh.geometry.dim]
    while True:
        well, probe = random_point(domain, random), random_point(domain, random)
        is_central = np.all(np.abs(2 * well - low - high) < 0.5 * (high - low))
        if is_central and distances[0] < np.linalg.norm(well - probe) < distances[1]:
            return well, probe
