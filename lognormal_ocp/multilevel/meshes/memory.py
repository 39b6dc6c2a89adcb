"""Estimates the memory that is left for further levels, and what one more level would need.

`hierarchy.py` asks before it refines a mesh, so that a run stops with a result instead of being
killed. All figures are bytes on one rank. A model's `plan` is its choice of a solver, whose
estimates of memory include `LIBRARY_BYTES` for the loaded libraries, which must count only once.
A `MemoryBudget` has what each rank can keep, `usual`, and what one can take for a moment, `peak`.
"""

from collections.abc import Sequence

from mpi4py import MPI

from lognormal_ocp.fields.memory import field_bytes
from lognormal_ocp.mesh.domain import MIN_BYTES_PER_CELL
from lognormal_ocp.multilevel.meshes.difference import MeshDifference
from lognormal_ocp.pde.model import Model
from lognormal_ocp.runtime.memory import MemoryBudget, headroom, memory_budget, process_bytes
from lognormal_ocp.solvers.choice import LIBRARY_BYTES

RESERVED_OUTPUT_BYTES = 1e8
"""This much is kept free below a hard limit, for writing the result's files and pictures."""
SET_UP_BYTES_PER_UNKNOWN = 300
"""Refining a mesh and setting up its model take this much for a moment, beyond what they keep."""
BYTES_PER_SUMMARY_COLUMN = 16_000
"""A level keeps each number that steers its rules at some 500 nodes, and the rules make copies."""


class LevelMemory:
    """The memory of a run. All ranks call each method and get the same, so they choose alike."""

    def __init__(self, comm: MPI.Intracomm, max_gigabytes: float | None) -> None:
        self._comm = comm
        self._bytes_at_start = process_bytes()["VmRSS"]
        self._budget = memory_budget(comm, None if max_gigabytes is None else 1e9 * max_gigabytes)

    def available(self, levels: Sequence[MeshDifference]) -> tuple[float, str]:
        """Returns the bytes left for one more level, and words on what limits them.

        The words continue a sentence that ends in "are left". The present `levels` count with their
        estimated size, or with the measured growth of the process if that is more.
        """
        models = [level.fine.model for level in levels]
        estimated = sum(model.plan.bytes - LIBRARY_BYTES + _field_bytes(model) for model in models)
        measured = max(self._comm.allgather(process_bytes()["VmRSS"] - self._bytes_at_start))
        columns = levels[0].traits.layout.summary_width if levels else 0
        for_values = BYTES_PER_SUMMARY_COLUMN * columns * (len(levels) + 1)
        share = self._budget.usual
        within_share = share - LIBRARY_BYTES - max(estimated, measured) - for_values
        within_limit = headroom(self._comm) - RESERVED_OUTPUT_BYTES - for_values
        # The remedy is named only if the share is what binds, and the machine would allow more.
        if within_share <= within_limit and share < memory_budget(self._comm, float("inf")).usual:
            remedy = f"; method.max_memory raises each rank's share of {share / 1e9:.2g} GB"
            return within_share, remedy
        return min(within_share, within_limit), " below the limit of the machine, the job or ulimit"

    def solver_budget(self, available: float, model: Model) -> MemoryBudget:
        """Returns what the solver of a new level may plan with, out of the `available` bytes."""
        left = available - _field_bytes(model) - _set_up_bytes(model)
        return MemoryBudget(LIBRARY_BYTES + left, min(self._budget.peak, max(available, 0)))


def min_level_bytes(model: Model, factor: int) -> float:
    """Returns what `factor` times the model's cells would need with the most frugal solver."""
    # That solver takes one sample at a time, and keeps no factorisation for it.
    solver = model.plan.size.bytes(1, False) - LIBRARY_BYTES + _set_up_bytes(model)
    space = model.discretisation.space
    cells = factor * space.domain.cells / space.comm.size
    return max(factor * solver + _field_bytes(model, factor), MIN_BYTES_PER_CELL * cells)


def _set_up_bytes(model: Model) -> float:
    ranks = model.discretisation.space.comm.size
    return SET_UP_BYTES_PER_UNKNOWN * (model.plan.size.unknowns / ranks)


def _field_bytes(model: Model, factor: int = 1) -> float:
    """Returns what it takes to evaluate the field on `factor` times the model's cells."""
    d = model.discretisation
    # The coefficient's `points` are those in one cell at which the field is evaluated.
    points = d.space.domain.cells * len(d.coefficient.points) // d.space.comm.size
    return field_bytes(d.expansion, [factor * points])
