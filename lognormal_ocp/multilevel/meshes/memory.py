"""The memory that is left for the further levels of a multilevel run."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

from lognormal_ocp.fields.memory import field_bytes
from lognormal_ocp.mesh.domain import LEAST_BYTES_PER_CELL
from lognormal_ocp.multilevel.meshes.difference import MeshDifference
from lognormal_ocp.pde.model import Model
from lognormal_ocp.runtime.memory import MemoryBudget, headroom, memory_budget, process_bytes
from lognormal_ocp.solvers.choice import LIBRARY_BYTES

RESERVE = 1e8
"""Bytes that are kept below a hard limit, for the result's files and pictures."""
SET_UP_BYTES = 300
"""For each unknown, refining and setting up take so much for a moment, beyond what they keep."""
BYTES_PER_COLUMN = 16_000
"""A level keeps each column of its summaries at some 500 nodes, and its rules work on copies."""
BY_SHARE = "; method.max_memory raises each rank's share of {:.2g} GB"
BY_LIMIT = " below the limit of the machine, the job or ulimit"


@dataclass(frozen=True)
class Room:
    bytes: float
    reason: str
    """Continues a sentence about how much is left."""


class LevelMemory:
    """All ranks of `comm` call each method, and get the same: they have to choose alike."""

    def __init__(self, comm: MPI.Intracomm, max_memory: float | None) -> None:
        self._comm, self._at_start = comm, process_bytes()["VmRSS"]
        self._allowance = memory_budget(comm, None if max_memory is None else 1e9 * max_memory)

    def room(self, levels: Sequence[MeshDifference]) -> Room:
        """For the mesh of one more level. The estimate of these is checked by measuring."""
        models = [each.fine.model for each in levels]
        estimate = sum(each.plan.bytes - LIBRARY_BYTES + _field_bytes(each) for each in models)
        columns = levels[0].traits.layout.summary_width if levels else 0
        values = BYTES_PER_COLUMN * columns * (len(levels) + 1)
        grown = max(self._comm.allgather(process_bytes()["VmRSS"] - self._at_start))
        share = self._allowance.usual
        of_share = share - LIBRARY_BYTES - max(estimate, grown) - values
        if (of_limit := headroom(self._comm) - RESERVE - values) < of_share:
            return Room(of_limit, BY_LIMIT)
        can_be_raised = share < memory_budget(self._comm, float("inf")).usual
        return Room(of_share, BY_SHARE.format(share / 1e9) if can_be_raised else BY_LIMIT)

    def for_solver(self, room: Room, model: Model) -> MemoryBudget:
        """What the solver of a new level may plan with."""
        left = room.bytes - _field_bytes(model) - SET_UP_BYTES * _unknowns(model)
        return MemoryBudget(LIBRARY_BYTES + left, min(self._allowance.peak, max(room.bytes, 0)))


def least_bytes(model: Model, factor: int) -> float:
    """What a level with `factor` times the cells needs with the most frugal solver."""
    solver = model.plan.size.bytes(1, False) - LIBRARY_BYTES + SET_UP_BYTES * _unknowns(model)
    space = model.discretisation.space
    cells = factor * space.domain.cells / space.comm.size
    return max(factor * solver + _field_bytes(model, factor), LEAST_BYTES_PER_CELL * cells)


def _unknowns(model: Model) -> float:
    return model.plan.size.unknowns / model.discretisation.space.comm.size


def _field_bytes(model: Model, factor: int = 1) -> float:
    d = model.discretisation
    sites = d.space.domain.cells * len(d.coefficient.points) // d.space.comm.size
    return field_bytes(d.expansion, [factor * sites])
