"""Copies of the program that another MPI's launcher has started are recognised and refused."""

import pytest

import lognormal_ocp as lo
from lognormal_ocp.parallel.world import check_launcher

STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
SHELL = STEP | {"SLURM_PTY_PORT": "40000"}


def launched_with(variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    check_launcher()


@pytest.mark.parametrize("variables", [SHELL, STEP | {"PMI_SIZE": "1"}])
def test_a_lone_process_within_a_slurm_step_runs(variables, monkeypatch):
    launched_with(variables, monkeypatch)


@pytest.mark.parametrize(
    "variables", [STEP, SHELL | {"OMPI_COMM_WORLD_SIZE": "4"}, SHELL | {"SLURM_PROCID": "1"}]
)
def test_copies_that_mpi_does_not_see_are_refused(variables, monkeypatch):
    with pytest.raises(lo.InputError, match="started 4 copies"):
        launched_with(variables, monkeypatch)
