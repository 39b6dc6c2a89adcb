"""What `run` and `check` do: a case passes through the rooms once, from file to report."""

import logging
import re
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from lognormal_ocp.case.reading import parse_case, read_text
from lognormal_ocp.errors import AccuracyWarning, Interrupted
from lognormal_ocp.parallel import signals
from lognormal_ocp.parallel.world import check_launcher, launcher_rank, on_root, together
from lognormal_ocp.report import files, terminal
from lognormal_ocp.report.folder import table_csv
from lognormal_ocp.store.shelves import Store, locked, write_atomically
from lognormal_ocp.study.result import Result, fields_of

if TYPE_CHECKING:
    from lognormal_ocp.case.building import Job

WORLD = MPI.COMM_WORLD


def say(message: str) -> None:
    if WORLD.rank == 0 and (WORLD.size > 1 or launcher_rank() == 0):
        print(message, file=sys.stderr, flush=True)


def check(path: Path, settings: Sequence[str]) -> None:
    with _warnings(), together(WORLD):
        job = _checked_job(path, settings)
        facts = job.facts()
    if WORLD.rank == 0:
        terminal.description(f"{path} is valid", job.case.field.kind, facts)


def run(path: Path, settings: Sequence[str], folder: Path, fresh: bool, quiet: bool) -> None:
    began = time.perf_counter()
    with _warnings() as doubts, together(WORLD):
        job = _checked_job(path, settings)
        with locked(folder / "store", WORLD):
            with together(WORLD):
                store = Store(folder / "store", WORLD, job.origin(), fresh)
                facts = job.facts()
            ready = time.perf_counter()
            signals.listen(patient=True)
            result = job.run(store, progress=not quiet)
            seconds = {"setup": ready - began, **result.seconds}
            seconds["total"] = time.perf_counter() - began
            facts |= {"ranks": WORLD.size, "warnings": doubts, "seconds": seconds}
            facts["case"] = job.case.model_dump(exclude_none=True)
            with together(WORLD):
                _write(job, result, facts, folder)
    if not quiet and WORLD.rank == 0:
        terminal.summary(result, str(folder), time.perf_counter() - began)
    if result.stopped == "interrupted":
        raise Interrupted


def _checked_job(path: Path, settings: Sequence[str]) -> "Job":
    check_launcher()
    # One rank reads, as the file may be a pipe, or be edited while the others start.
    case = parse_case(on_root(WORLD, lambda: read_text(path)), settings)
    from lognormal_ocp.case.building import Job  # loads DOLFINx, for which a typo need not wait
    from lognormal_ocp.solvers.allowance import allowance

    signals.listen(patient=False)  # again, as PETSc has put in handlers of its own
    with together(WORLD):
        job = Job(case, path.parent)
        job.check()
    job.problem.model.replan(allowance(WORLD))  # as the study will, so that the facts are its own
    return job


def _write(job: "Job", result: Result, facts: Mapping[str, object], folder: Path) -> None:
    """result.json comes last: whoever waits for it finds the rest complete."""
    from lognormal_ocp.pde.fieldfiles import WholeMesh

    fields = fields_of(result)
    mesh = WholeMesh(job.problem.model.space) if fields else None
    if WORLD.rank > 0:
        return
    # Matplotlib would tell of its font cache, and of doing without a home that it can write to.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    from lognormal_ocp.report import plots  # slow to load

    outputs = {"history.csv": table_csv(result.history)}
    if result.optimisation:
        outputs["optimisation.csv"] = table_csv(result.optimisation.history)
        outputs["optimisation.png"] = plots.png(plots.convergence(result, [], result.optimisation))
    if result.history:
        outputs["convergence.png"] = plots.png(plots.convergence(result, list(result), None))
    if mesh:
        mesh.write(folder / "fields.vtu", fields)
        for title, panels in plots.field_pictures(result).items():
            name = re.sub(r"[^\w.-]", "_", title)
            outputs[f"{name}.png"] = plots.png(plots.fields(mesh.points, mesh.simplices(), panels))
    outputs["result.json"] = files.result_json(result, job.case.method.goal == "surrogate", facts)
    for name, content in outputs.items():
        write_atomically(folder / name, content)


@contextmanager
def _warnings() -> Iterator[list[str]]:
    """Prints each warning as one line, once for all ranks, and collects them."""
    seen: list[str] = []

    def show(message: Warning | str, *_: object) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("always", AccuracyWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield seen
