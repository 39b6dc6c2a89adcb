"""The commands `run` and `check`, from the case file to the report. `cli.py` calls them.

Both parse the case, and build and check its `Job`. `check` then describes the job. `run` solves it,
and writes the results into a folder. All ranks call these functions, and rank 0 prints and writes.
DOLFINx and Matplotlib are slow to load, so the modules that need them are imported late.
"""

import logging
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py.MPI import COMM_WORLD as WORLD

from lognormal_ocp.case.reading import parse_case, read_text
from lognormal_ocp.case.schema import Case
from lognormal_ocp.errors import AccuracyWarning, Interrupted
from lognormal_ocp.io.atomic import write_atomically
from lognormal_ocp.io.results import folder as output, json_file
from lognormal_ocp.io.terminal import progress, summary
from lognormal_ocp.parallel import signals
from lognormal_ocp.parallel.world import check_launcher, launcher_rank, on_root, together
from lognormal_ocp.runtime.memory import memory_budget, peak_memory
from lognormal_ocp.store.entries import Store, locked
from lognormal_ocp.study.result import Result, controls_of, fields_of

if TYPE_CHECKING:
    from lognormal_ocp.case.building import Job
    from lognormal_ocp.plot.basemap import Basemap

STORE_SUBFOLDER = "store"
"""The name of the store of solved nodes within the output folder."""


def say(message: str) -> None:
    """Prints a message to stderr once, even if a launcher started ranks that MPI did not join."""
    if WORLD.rank == 0 and (WORLD.size > 1 or launcher_rank() == 0):
        print(message, file=sys.stderr, flush=True)


def check(path: Path, settings: Sequence[str]) -> None:
    """Checks a case without a solve, and describes it. `settings` override keys, as key=value."""
    with _printed_warnings(), _setup_display(quiet=False), together(WORLD):
        job = _checked_job(path, settings)
        facts = job.facts() | job.entries()
    if WORLD.rank == 0:
        summary.print_case_report(f"{path} is valid", job.case.field.kind, facts, peak_memory())


def run(path: Path, settings: Sequence[str], folder: Path, fresh: bool, quiet: bool) -> None:
    """Runs a case, and writes its results into `folder`.

    Nodes that earlier runs solved there are reused, unless the run is `fresh`. An interrupted run
    writes what it has, and then raises `Interrupted`.
    """
    began = time.perf_counter()
    with _printed_warnings() as messages, _setup_display(quiet), together(WORLD):
        job = _checked_job(path, settings)
        with locked(folder / STORE_SUBFOLDER, WORLD):
            with together(WORLD):
                store = Store(folder / STORE_SUBFOLDER, WORLD, job.origin(), fresh)
                facts = job.facts()
            # Old results go only now, so that they survive a refused case or a folder in use.
            on_root(WORLD, lambda: output.clear(folder))
            ready = time.perf_counter()
            signals.listen(deferred=True)  # A signal now lets the run stop in good order.
            result = job.run(store, progress=not quiet)
            seconds = {"setup": ready - began, **result.seconds}
            seconds["total"] = time.perf_counter() - began
            facts |= {"ranks": WORLD.size, "warnings": messages, "seconds": seconds}
            facts["case"] = job.case.model_dump(exclude_none=True)
            with together(WORLD):
                _write(job, result, facts, folder)
    if not quiet and WORLD.rank == 0:
        summary.summary(result, str(folder), time.perf_counter() - began)
    if result.stopped == "interrupted":
        raise Interrupted


def _setup_display(quiet: bool) -> AbstractContextManager[None]:
    """Returns the context in which rank 0 shows the progress of long tasks, unless `quiet`."""
    return nullcontext() if quiet or WORLD.rank > 0 else progress.setup_display()


def _checked_job(path: Path, settings: Sequence[str]) -> "Job":
    """Reads a case file, and returns its job after all checks that need no solve."""
    check_launcher()
    # One rank reads, as the file may be a pipe, or be edited while the others start.
    case = parse_case(on_root(WORLD, lambda: read_text(path)), settings)
    output.check_field_names(_field_names(case))
    from lognormal_ocp.case.building import Job  # Only a case that parses waits for DOLFINx.

    signals.listen(deferred=False)  # PETSc has just replaced our signal handlers with its own.
    with together(WORLD):
        job = Job(case, path.parent)
        job.check()
    # The study will plan with this budget, and the facts should be those of its solver.
    job.problem.model.prepare(memory_budget(WORLD))
    return job


def _field_names(case: Case) -> list[str]:
    return [name for name, quantity in case.quantities.items() if quantity.is_field]


def _write(job: "Job", result: Result, facts: Mapping[str, object], folder: Path) -> None:
    """Writes all files. result.json comes last, so whoever waits for it finds the rest complete."""
    from lognormal_ocp.api.marks import marked
    from lognormal_ocp.api.result_mesh import mesh_of

    d, mesh = job.problem.model.discretisation, None
    if fields_of(result) or result.optimisation:
        mesh, result = mesh_of(job.problem, d, result)
    fields = fields_of(result)
    if WORLD.rank > 0:
        return
    is_case_sensitive = output.is_case_sensitive(folder / STORE_SUBFOLDER)
    pictures = output.picture_files(_field_names(job.case), is_case_sensitive)
    basemap = marked(mesh.basemap(), d, result) if mesh else None
    contents = {"history.csv": output.table_csv(result.history)}
    if result.optimisation:
        contents["optimisation.csv"] = output.table_csv(result.optimisation.history)
    contents |= _pictures(result, basemap, pictures)
    names = [*contents, *(["fields.vtu"] if fields else [])]
    sobol = job.case.method.goal == "surrogate"  # Only then are Sobol indices written.
    contents[output.RESULT_FILE] = json_file.result_json(result, sobol, {**facts, "files": names})
    with output.pending_files(folder, names, write_atomically):
        if mesh and fields:
            mesh.write(folder / "fields.vtu", fields, controls_of(result))
        for name, content in contents.items():
            write_atomically(folder / name, content)


def _pictures(result: Result, basemap: "Basemap | None", files: dict[str, str]) -> dict[str, bytes]:
    """Returns the content of each PNG file, by its name. `files` names each field's map."""
    # Matplotlib would log that it builds its font cache, or that it has no writable home folder.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    from lognormal_ocp.plot import convergence, figures, levels, maps, panels

    pictures = {}
    if convergence.has_steps(result.optimisation):
        pictures["optimisation.png"] = convergence.figure({}, [], result.optimisation)
    if result.history:
        pictures["convergence.png"] = convergence.figure(result.quantities, result.history, None)
    if result.levels:
        pictures["levels.png"] = levels.figure(result.levels, list(result))
    if basemap:
        plotter = maps.MapPlotter(basemap)
        for field, field_panels in panels.of_result(result).items():  # None is the shared control.
            name = "control.png" if field is None else files[field]
            pictures[name] = plotter.figure(field_panels)
    return {name: figures.png(figure) for name, figure in pictures.items()}


@contextmanager
def _printed_warnings() -> Iterator[list[str]]:
    """Prints each distinct `AccuracyWarning` once for all ranks, and yields their list.

    All other warnings are dropped.
    """
    seen: list[str] = []

    def show(message: Warning | str, *_: object) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("always", AccuracyWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield seen
