"""Several MPI ranks give the answer of one, share the work evenly, and fail together."""

import json
import time
from functools import partial

import meshio
import numpy as np
import pytest
from helpers import ROOT, SMALL_CASE, means, python, run, run_arguments, write_case
from hypothesis import given, strategies as st

from lognormal_ocp.parallel.scheduler import chunks_of

PREAMBLE = """
import time, numpy as np, lognormal_ocp as lo
from mpi4py import MPI
comm = MPI.COMM_WORLD
"""


@given(st.integers(1, 3000), st.integers(1, 40), st.integers(1, 70))
def test_chunks_cover_a_batch_once(count, block, groups):
    covered = [i for span in chunks_of(count, block, groups) for i in range(count)[span]]
    assert covered == list(range(count))


@pytest.mark.parametrize(
    ("text", "budget", "size"), [(None, 1000, 28), (SMALL_CASE, 170, 36)], ids=["1D", "2D"]
)
@pytest.mark.slow
def test_one_two_and_three_ranks_use_the_same_nodes(standby, tmp_path, text, budget, size):
    case, results, records = write_case(tmp_path, text), [], []
    for ranks in (1, 2, 3):
        out = tmp_path / str(ranks)
        start = run if ranks == 1 else partial(standby.run, ranks=ranks)
        results.append(start(case, out, f"method.max_solves={budget}"))
        content = b"".join(file.read_bytes() for file in out.rglob("*.nodes"))
        records.append(sorted(content[i : i + 16] for i in range(0, len(content), size)))
    assert records[0] == records[1] == records[2]
    assert len(records[0]) == results[0]["solves"]
    assert all(means(other) == pytest.approx(means(results[0]), abs=1e-12) for other in results)


@pytest.mark.parametrize(
    "settings",
    [
        ["field={kind='matern', std=0.5, length=0.5, smoothness=1.5, terms=7}"],
        [
            f"mesh={{file='{ROOT}/meshes/aquifer.msh', degree=2}}",
            "problem.dirichlet={river=1, lake=0}",
            "problem.observe=site",
            "control.on=wells",
            "quantities.z.at=[0.55, 0.35]",
            "problem.solver=iterative",
            "method.max_solves=9",
        ],
        [
            "control={kind='shared', on='top', upper=0.1}",
            "problem.dirichlet=['left']",
            "method.max_solves=9",
        ],
    ],
    ids=["matern", "aquifer", "shared"],
)
@pytest.mark.slow
def test_groups_of_ranks_agree_with_one_rank(standby, tmp_path, settings):
    case = write_case(tmp_path, SMALL_CASE + 'u = { of = "state" }\nk = { of = "kappa" }')
    settings = ["method.max_solves=40", *settings]
    alone = run(case, tmp_path / "1", *settings)
    ranks = 4 if "matern" in settings[1] else 2
    settings.append("parallel.ranks_per_solve=2")
    grouped = standby.run(case, tmp_path / "4", *settings, ranks=ranks)
    assert means(grouped) == pytest.approx(means(alone), rel=1e-8)
    one, four = (meshio.read(tmp_path / name / "fields.vtu") for name in "14")
    assert four.points == pytest.approx(one.points)
    for name, values in one.point_data.items():
        assert np.abs(four.point_data[name] - values).max() <= 1e-8 * np.abs(values).max()


def test_sampling_agrees_with_one_rank_and_a_slow_rank_gets_fewer_nodes(standby):
    script = """
f = lambda y: np.exp(y.sum() / 4)
for kind, budget in (lo.MonteCarlo, 300), (lo.QuasiMonteCarlo, 300), (lo.SparseQuadrature, 1):
    method = kind(max_solves=budget)
    assert lo.integrate(f, 5, method).mean == lo.integrate(f, 5, method, comm=MPI.COMM_SELF).mean
calls = []
slow = lambda y: calls.append(time.sleep(0.1 if comm.rank == 0 else 0.001)) or 1.0
lo.integrate(slow, 2, lo.MonteCarlo(max_solves=128))
shares = comm.gather(len(calls))
if comm.rank == 0: print(shares)
"""
    shares = json.loads(standby.python(PREAMBLE + script, ranks=3)[0])
    assert sum(shares) == 128
    assert shares[0] < 128 / 4


def test_a_failure_on_one_rank_is_raised_on_all(standby):
    script = """
def f(y):
    time.sleep(0.001)
    return 1 / (comm.rank != 1 or int(y[3] == 0))
try:
    lo.integrate(f, 9, lo.SparseQuadrature())
except lo.NumericalError as error:
    messages = comm.gather(str(error))
    if comm.rank == 0: print(len(messages), len(set(messages)), error)
"""
    assert standby.python(PREAMBLE + script, ranks=2)[0].startswith("2 1 ZeroDivisionError")


@pytest.mark.slow
def test_a_rank_that_fails_inside_a_collective_ends_the_job():
    script = """
from lognormal_ocp.parallel.world import together
with together(comm):
    if comm.rank == 1: raise lo.InputError("only here")
    comm.Barrier()
"""
    began = time.monotonic()
    assert python("-c", PREAMBLE + script, ranks=2, status=2)[1].count("only here") == 1
    assert time.monotonic() - began < 60


def test_a_bad_file_gives_one_message_on_many_ranks(standby, tmp_path):
    (tmp_path / "cut.msh").write_bytes((ROOT / "meshes/lshape.msh").read_bytes()[:9000])
    arguments = write_case(tmp_path), tmp_path / "out", "mesh={file='cut.msh'}"
    _, err = standby.command(*arguments, ranks=3, status=2)
    assert err.count("error:") == 1
    assert "mesh.file" in err


def test_a_foreign_launcher_is_refused(tmp_path):
    arguments = run_arguments(write_case(tmp_path), tmp_path / "out")
    _, err = python(*arguments, env={"OMPI_COMM_WORLD_SIZE": "4"}, status=2)
    assert "another MPI" in err


@pytest.mark.slow
def test_ranks_recover_from_an_empty_and_then_a_half_written_form_cache(tmp_path):
    case, env = write_case(tmp_path), {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    env["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"  # Ranks then sleep while one of them compiles.

    def means_on(ranks):
        return means(run(case, tmp_path / str(ranks), "method.max_solves=9", ranks=ranks, env=env))

    cold = means_on(ranks=3)
    for marker in list((tmp_path / "cache").rglob("*.c.cached"))[:2]:
        marker.unlink()
    assert means_on(ranks=2) == cold


def test_one_rank_may_collect_a_shared_direct_solver_before_the_others(standby):
    script = """
import gc
gc.disable()
domain = lo.Domain.unit("square", 8, ranks_per_solve=2)
for _ in range(2):
    problem = lo.Problem(domain, lo.ModeField([0.5]), source=1.0, solver="direct")
    highest = comm.allreduce(problem.solve([0.0]).state.x.array.max(), MPI.MAX)
    assert abs(highest - 0.0737) < 2e-3
    cycle = [problem]
    cycle.append(cycle)
    del problem, cycle
    if comm.rank == 0:
        gc.collect()
    comm.Barrier()
gc.enable()
"""
    standby.python(PREAMBLE + script, ranks=2)
