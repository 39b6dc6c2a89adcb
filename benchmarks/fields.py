"""Untruncated Matern fields: the error of their covariance, their set-up, and a sample's time."""

import time
from importlib.util import find_spec

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

import lognormal_ocp as lo
from benchmarks.common import DIMENSIONS, DOCS, table
from benchmarks.textbook import Loop
from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.values import FieldValues

PAIRS = 40_000
"""The covariance is checked at this many random pairs of points."""
BLOCK = 16
"""This many samples are drawn side by side."""


def graded(shape, cells):
    """Returns a unit box whose cells shrink steeply towards the origin."""
    domain = lo.Domain.unit(shape, cells)
    domain.mesh.geometry.x[:] **= 4
    return lo.Domain(domain.mesh)


def problem_of(domain, length=0.3, smoothness=0.5):
    field = lo.MaternField(std=1, length=length, smoothness=smoothness)
    return lo.Problem(domain, field, beta=1e-4, target=1.0)


def errors(domain, length, smoothness):
    """Yields the largest error of the covariance for three kinds of pairs of points.

    These are a point with itself, with a near neighbour, and with a point at any distance. Last
    comes the root mean square error of the third kind.
    """
    d = problem_of(domain, length, smoothness).model.discretisation
    random = np.random.default_rng(0)
    x, remainder = d.coefficient.sites.x, d.expansion.remainder
    tree, here = KDTree(x.T), x[:, random.integers(x.shape[1], size=PAIRS)]
    nearest = tree.query(here.T, k=5)[1][np.arange(PAIRS), random.integers(1, 5, PAIRS)]
    lags = length * 10 ** random.uniform(-2, 0.5, PAIRS) * random.standard_normal(here.shape)
    lags[np.ptp(x, axis=1) == 0] = 0
    correlation = Covariance(1, smoothness, (length,) * 3).correlation
    for there in here, x[:, nearest], x[:, tree.query((here + lags).T)[1]]:
        pair = remainder.coordinates(here), remainder.coordinates(there)
        covariance = sum(lattice.covariance(*pair) for lattice in remainder.lattices)
        error = covariance - correlation(np.linalg.norm(here - there, axis=0) / length)
        yield f"{np.abs(error).max():.1e}"
    yield f"{np.sqrt(np.mean(error**2)):.1e}"


def accuracy():
    square, cube = lo.Domain.unit("square", 128), lo.Domain.unit("cube", 24)
    cases = [
        ("interval, 1024", lo.Domain.unit("interval", 1024), 0.3, 0.5),
        *(("square, 128", square, 0.3, smoothness) for smoothness in (0.1, 0.5, 2.5, 50)),
        *(("square, 128", square, length, 0.5) for length in (0.005, 30)),
        ("graded square, 128", graded("square", 128), 0.3, 0.5),
        ("aquifer.msh", lo.Domain.read(DOCS.parent / "meshes/aquifer.msh"), 0.3, 0.5),
        *(("cube, 24", cube, 0.3, smoothness) for smoothness in (0.5, 2.5)),
        ("graded cube, 24", graded("cube", 24), 0.3, 0.5),
    ]
    header = ["mesh", "length", "smoothness", "variance", "neighbours", "any pair", "any pair, rms"]
    return table(
        header, [[name, *field, *errors(domain, *field)] for name, domain, *field in cases]
    )


def fastest(function, *arguments, seconds=2):
    """Returns the least processor time of as many calls as fit into the `seconds`."""
    end, times = time.perf_counter() + seconds, []
    while time.perf_counter() < end:
        began = time.process_time()
        function(*arguments)
        times.append(time.process_time() - began)
    return min(times)


def gstools_seconds(x):
    """Returns the time of a sample by GSTools' default, the randomisation method of 1000 waves."""
    import gstools

    gstools.config.NUM_THREADS = 1
    field = gstools.SRF(gstools.Matern(dim=len(x), var=1, len_scale=0.3 / 2**0.5, nu=0.5))
    seeds = iter(range(10**6))
    return fastest(lambda: field(x, seed=next(seeds)))


def speed(shape, cells):
    domain, random = lo.Domain.unit(shape, cells), np.random.default_rng(0)
    nodes, others = map(
        sparse.csr_array, random.standard_normal((2, BLOCK, problem_of(domain).dim))
    )

    def set_up():
        d = problem_of(domain).model.discretisation
        d.coefficient(nodes)
        return d

    d, setup = set_up(), fastest(set_up)
    sites, textbook = d.coefficient.sites, fastest(Loop(shape, cells).solve, {0: 1.0})
    kappa = FieldValues(d.expansion, sites)
    ours = fastest(lambda: [kappa(block) for block in (nodes, others)]) / (2 * BLOCK)
    row = [f"{shape}, {cells}", f"{len(sites):,}", f"{setup:.2g} s", f"{setup / textbook:.2g}"]
    row.append(f"{ours * 1e3:.2g} ms")
    if find_spec("gstools"):
        theirs = gstools_seconds(sites.x[: DIMENSIONS[shape]])
        row += [f"{theirs * 1e3:,.0f} ms", f"{theirs / ours:,.0f}"]
    return row


def blocks():
    yield "untruncated accuracy", accuracy()
    rows = [speed(*mesh) for mesh in (("square", 16), ("square", 128), ("cube", 24))]
    header = ["mesh", "points", "set-up", "in textbook solves", "a sample", "GSTools", "ratio"]
    yield "untruncated speed", table(header[: len(rows[0])], rows)
