"""The memory budget respects cgroups and ulimit, and all ranks plan with the same one."""

import os
import resource

from mpi4py import MPI

import pytest
from helpers import python

import lognormal_ocp as lo
from lognormal_ocp.runtime import memory

GB = 10**9
V1 = "5:cpuset:/other\n4:memory:/job/step\n2:cpu,cpuacct:/job/step\n0::/\n"
UNLIMITED = 9223372036854771712


@pytest.fixture
def job(tmp_path, monkeypatch):
    """Simulates a machine of 64 cores and 256 GB.

    The returned function writes the files of its cgroups, and returns the resulting (GB, cores).
    """
    monkeypatch.setattr(memory, "PROC_SELF", tmp_path)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 1000, "SC_PHYS_PAGES": 256 * 10**6}.get)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))

    def lay_out(groups, files, top="/"):
        mounts = (
            f"1 0 0:1 / / rw - ext4  rw\n"
            f"2 1 0:2 {top} {tmp_path}/v2 rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
            f"3 1 0:3 {top} {tmp_path}/memory rw - cgroup cgroup rw,memory\n"
            f"4 1 0:4 {top} {tmp_path}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
        )
        for name, text in {"cgroup": groups, "mountinfo": mounts, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))
        return memory.memory_limit() / GB, memory.usable_cores()

    return lay_out


def test_without_limits_the_machine_counts(job):
    assert (memory.memory_limit(), memory.usable_cores()) == (256 * GB, 64)
    assert job("0::/a\n", {"v2/a/memory.max": "max\n", "v2/a/cpu.max": "max 100000\n"}) == (256, 64)


def test_the_tightest_of_nested_groups_holds_in_version_2(job):
    files = {"v2/job/memory.max": 8 * GB, "v2/job/step/memory.max": 9 * GB, "v2/b/memory.max": 1}
    assert job("0::/job/step/task\n", files | {"v2/job/cpu.max": "250000 100000"}) == (8, 3)


def test_the_tightest_of_nested_groups_holds_in_version_1(job):
    files = {"memory/job/memory.limit_in_bytes": 8 * GB, "memory/other/memory.limit_in_bytes": 1}
    files["memory/job/step/memory.limit_in_bytes"] = UNLIMITED
    for group, quota in ("job", -1), ("job/step", 400):
        files |= {f"cpu/{group}/cpu.cfs_quota_us": quota, f"cpu/{group}/cpu.cfs_period_us": 100}
    assert job(V1, files) == (8, 4)


@pytest.mark.parametrize("top", ["/job/step", "/elsewhere"])
def test_a_container_sees_its_own_group_as_the_top(job, top):
    assert job(V1, {"memory/memory.limit_in_bytes": 2 * GB}, top) == (2, 64)


@pytest.mark.parametrize(("limit", "usual"), [(256, 4), (8, 1), (0.5, 0.5)])
def test_a_rank_gets_the_share_of_a_core_and_never_more_than_the_limit(job, limit, usual):
    job("0::/\n", {"v2/memory.max": int(limit * GB)})
    assert memory.memory_budget(MPI.COMM_SELF).usual == usual * GB


def test_ulimit_bounds_the_budget(job, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2 * GB, resource.RLIM_INFINITY))
    assert memory.memory_budget(MPI.COMM_SELF) == memory.MemoryBudget(2 * GB, 2 * GB)


def test_a_tight_job_gets_fewer_lanes_and_no_factor(job):
    job("0::/\n", {"v2/memory.max": GB // 4})
    problem = lo.Problem(lo.Domain.unit("square", 128), lo.ModeField([1]), beta=1, target=1)
    plan = problem.model.plan
    assert (plan.name, plan.lanes, plan.candidates) == ("multigrid", 4, ())


def test_ranks_with_different_memory_agree_on_one_plan():
    script = """
from mpi4py import MPI
import lognormal_ocp as lo
from lognormal_ocp.runtime import memory
comm = MPI.COMM_WORLD
memory.memory_limit = lambda: [1e11, 1e8][comm.rank]
domain, field = lo.Domain.unit("square", 16), lo.ModeField([lambda x: x[0]])
if comm.rank == 0: lo.Problem(domain, field, beta=1, target=1)  # This must not block.
problem = lo.Problem(domain, field, beta=1e-4, target_from_control=1)
model, _ = problem.model, problem.solve([1.0])
assert model.plan.lanes == [16, 1][comm.rank]
lo.expectation(problem, {"J": lo.Quantity("cost")}, lo.MonteCarlo(max_solves=8))
assert model.plan.lanes == 1
assert len(set(comm.allgather(model.target.tobytes()))) == 1
"""
    python("-c", script, ranks=2)
