"""Whether the total error holds at random points, and on meshes that are far too coarse.

No constant of the package was chosen on these problems, meshes or points.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import numpy as np
from scipy import special

import lognormal_ocp as lo
from benchmarks import potentials
from benchmarks.common import geometric_mean, table
from benchmarks.potentials import RoughGround, SmoothGround

MESHES = Path(__file__).with_name("meshes")
MAX_CELLS = 700_000
"""At degree 1, a run gets no mesh with more cells. If it needs one, it misses its tolerance."""


@dataclass(frozen=True)
class Mesh:
    """A coarse mesh, with the ranges from which the questions on it are drawn."""

    make: Callable
    tolerances: tuple
    """In smooth ground, each run's tolerance is drawn between these two."""
    well_distances: tuple
    """The least and the largest distance between a well and the point that is asked for."""


def gmsh(name):
    return lambda: lo.Domain.read(MESHES / f"{name}.msh")


DOMAINS = {
    "interval": Mesh(lambda: lo.Domain.unit("interval", 6), (1e-3, 1e-7), (0.003, 0.2)),
    "square": Mesh(lambda: lo.Domain.unit("square", 6), (1e-2, 1e-5), (0.04, 0.25)),
    "Gmsh triangles": Mesh(gmsh("plate"), (1e-2, 1e-5), (0.04, 0.25)),
    "Gmsh quadrilaterals": Mesh(gmsh("tiles"), (1e-2, 1e-5), (0.04, 0.25)),
    "cube": Mesh(lambda: lo.Domain.unit("cube", 3), (3e-2, 1e-3), (0.2, 0.4)),
    "Gmsh tetrahedra": Mesh(gmsh("wedge"), (3e-2, 3e-3), (0.2, 0.4)),
}


@dataclass(frozen=True)
class Question:
    """The state at a point, or a probability there, in ground where the answer is known."""

    ground: SmoothGround | RoughGround
    point: np.ndarray
    tolerances: tuple
    above: float | None = None
    """If it is given, the question is how likely the state is to exceed its value at this y."""

    def quantity(self):
        level = None if self.above is None else self.ground.state(self.point, self.above)
        return lo.Quantity("state", at=self.point, above=level)

    def truth(self):
        return self.ground.mean(self.point) if self.above is None else special.ndtr(self.above)


def smooth_ground(domain, random):
    a, b = random.uniform(1, 4, 2)
    profiles = lambda p: 0.5 * np.cos(a * p), lambda p: 0.3 * np.sin(b * p + 1)
    return SmoothGround(potentials.wave(domain.dimension, 1.3), profiles)


def inside(mesh, domain, random):
    point = potentials.random_point(domain, random)
    return Question(smooth_ground(domain, random), point, mesh.tolerances)


def at_a_border(mesh, domain, random):
    point = potentials.point_at_border(domain, random)
    return Question(smooth_ground(domain, random), point, mesh.tolerances)


def near_a_well(mesh, domain, random):
    well, point = potentials.well_and_probe(domain, random, mesh.well_distances)
    ground = SmoothGround(potentials.source(well), (lambda p: 0.4 / (1 + (5 * p) ** 2),))
    return Question(ground, point, (5e-2, max(30 * mesh.tolerances[1], 3e-3 * domain.dimension**2)))


def in_rough_ground(mesh, domain, random):
    std, length = random.uniform(0.3, 0.8), random.uniform(0.2, 0.6)
    ground = RoughGround(domain.dimension, std, length, 0.5, lambda x: np.sin(3 * x))
    tolerances = 6e-2, 1e-2 * domain.dimension
    return Question(ground, potentials.random_point(domain, random), tolerances)


def a_probability(mesh, domain, random):
    ground = SmoothGround(potentials.wave(domain.dimension, 0.9), (lambda p: 0.3 + 0.2 * p**2,))
    point = potentials.random_point(domain, random)
    return Question(ground, point, (6e-2, 2e-2), above=random.uniform(-1, 1))


QUESTIONS = [inside, at_a_border, near_a_well, in_rough_ground, a_probability]


def outcome(problem, quantity, tolerance, seed, max_cells):
    """Returns the result of a multilevel run whose finest mesh has at most `max_cells`."""
    growth = max_cells / problem.degree**problem.domain.dimension / problem.domain.cells
    levels = 1 + int(np.log2(growth) / problem.domain.dimension)
    method = lo.Multilevel(tolerance=tolerance, seed=seed, max_levels=levels, max_solves=100_000)
    with warnings.catch_warnings(action="ignore"):
        return lo.expectation(problem, {"q": quantity}, method)


def check_point(name, kind, degree, seed):
    """Returns whether a run claims its tolerance, and its true error in units of `error`."""
    mesh, random = DOMAINS[name], np.random.default_rng(seed)
    domain = mesh.make()
    question = kind(mesh, domain, random)
    problem = question.ground.potential.problem(domain, question.ground.field(), degree)
    tolerance = np.exp(random.uniform(*np.log(sorted(question.tolerances))))
    result = outcome(problem, question.quantity(), tolerance, seed, MAX_CELLS)
    return result.stopped == "tolerance", abs(result.mean - question.truth()) / result.error


def point_runs():
    """Returns the arguments of all calls of `check_point`. 3D is slow, and gets fewer points."""
    runs = product(range(5), DOMAINS, QUESTIONS, (1, 2))
    return [
        (name, kind, degree, seed)
        for seed, (repeat, name, kind, degree) in enumerate(runs)
        if repeat < 2 or name not in ("cube", "Gmsh tetrahedra")
    ]


def check_flow_cell(cells, length, smoothness, seed):
    """Returns the same as `check_point`, for the flow through a square of isotropic ground.

    By duality, the flow has the law of its reciprocal, so its logarithm has the mean zero. That
    logarithm is close to normal, and so the flow's mean m and variance v have v = m^4 - m^2.
    """
    std, tolerance = [(1, 3e-2), (0.5, 1e-2)][seed % 2]
    field = lo.MaternField(std=std, length=length, smoothness=smoothness)
    cell = lo.Problem(lo.Domain.unit("square", cells), field, dirichlet={"left": 1, "right": 0})
    result = outcome(cell, lo.Quantity("flux", through="left"), tolerance, seed, 140_000)
    truth = np.sqrt(1 / 2 + np.sqrt(1 / 4 + result.variance))
    return result.stopped == "tolerance", abs(result.mean - truth) / result.error


def flow_cell_runs():
    runs = product((4, 8, 16, 32), (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.3), (0.5, 1.5, 2.5))
    return [(*run, seed) for seed, run in enumerate(runs, start=101)]


def row(name, runs):
    claims = np.array([ratio for is_claimed, ratio in runs if is_claimed])
    cells = [name, f"{len(claims)} of {len(runs)}"]
    if not len(claims):
        return [*cells, "", "", ""]
    covered = f"{np.sum(claims <= 1)} of {len(claims)}"
    return [*cells, covered, f"{claims.max():.2f}", f"{geometric_mean(1 / claims):.0f}"]


def summary(title, runs, *groupings):
    """Returns a table with a row for each group. A grouping maps a run's arguments to a name."""
    groups = {}
    for grouping in [*groupings, lambda *_: "**all**"]:
        for arguments, checked in runs.items():
            groups.setdefault(grouping(*arguments), []).append(checked)
    header = [title, "met the tolerance", "`error` covers", "worst true error / `error`"]
    return table(
        [*header, "`error` over the true error"], [row(*group) for group in groups.items()]
    )


def points_table(runs):
    by_kind, by_degree = lambda n, kind, *_: kind.__name__, lambda n, k, d, s: f"degree {d}"
    text = summary("runs", runs, lambda name, *_: name, by_kind, by_degree)
    return text.replace("_", " ")


def flow_cells_table(runs):
    return summary("length", runs, lambda cells, length, *_: f"{length:g}")


def blocks():
    yield "any point", points_table({run: check_point(*run) for run in point_runs()})
    yield "flow cells", flow_cells_table({e: check_flow_cell(*e) for e in flow_cell_runs()})
