"""Whole Matern fields: their error in the covariance, their set-up, and the time of a sample."""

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

PAIRS, BLOCK = 40_000, 16


def graded(shape, cells):
    domain = lo.Domain.unit(shape, cells)
    domain.mesh.geometry.x[:] **= 4
    return lo.Domain(domain.mesh)


def problem_of(domain, length=0.3, smoothness=0.5):
    field = lo.MaternField(std=1, length=length, smoothness=smoothness)
    return lo.Problem(domain, field, beta=1e-4, target=1.0)


def errors(domain, length, smoothness):
    """Of the exact covariance: at one point, at its nearest neighbours, and at all distances."""
    model, random = problem_of(domain, length, smoothness).model, np.random.default_rng(0)
    x, rest = model.forms.k_sites.x, model.expansion.remainder
    tree, here = KDTree(x.T), x[:, random.integers(x.shape[1], size=PAIRS)]
    nearest = tree.query(here.T, k=5)[1][np.arange(PAIRS), random.integers(1, 5, PAIRS)]
    lags = length * 10 ** random.uniform(-2, 0.5, PAIRS) * random.standard_normal(here.shape)
    lags[np.ptp(x, axis=1) == 0] = 0
    correlation = Covariance(1, smoothness, (length,) * 3).correlation
    for there in here, x[:, nearest], x[:, tree.query((here + lags).T)[1]]:
        pair = rest.coordinates(here), rest.coordinates(there)
        found = sum(each.covariance(*pair) for each in rest.lattices)
        error = found - correlation(np.linalg.norm(here - there, axis=0) / length)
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
    return table(header, [[name, *rest, *errors(domain, *rest)] for name, domain, *rest in cases])


def fastest(function, *arguments, seconds=2):
    """In processor time, of as many calls as fit."""
    end, times = time.perf_counter() + seconds, []
    while time.perf_counter() < end:
        began = time.process_time()
        function(*arguments)
        times.append(time.process_time() - began)
    return min(times)


def gstools_seconds(x):
    """Its default, the randomisation method with 1000 waves, for the same covariance."""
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
        model = problem_of(domain).model
        model.coefficient(nodes)
        return model

    model, setup = set_up(), fastest(set_up)
    sites, textbook = model.forms.k_sites, fastest(Loop(shape, cells).solve, {0: 1.0})
    kappa = FieldValues(model.expansion, sites)
    ours = fastest(lambda: [kappa(block) for block in (nodes, others)]) / (2 * BLOCK)
    row = [f"{shape}, {cells}", f"{len(sites):,}", f"{setup:.2g} s", f"{setup / textbook:.2g}"]
    row.append(f"{ours * 1e3:.2g} ms")
    if find_spec("gstools"):
        theirs = gstools_seconds(sites.x[: DIMENSIONS[shape]])
        row += [f"{theirs * 1e3:,.0f} ms", f"{theirs / ours:,.0f}"]
    return row


def blocks():
    yield "whole accuracy", accuracy()
    rows = [speed(*mesh) for mesh in (("square", 16), ("square", 128), ("cube", 24))]
    header = ["mesh", "points", "set-up", "in textbook solves", "a sample", "GSTools", "ratio"]
    yield "whole speed", table(header[: len(rows[0])], rows)
