"""Ranks that stay for the next test, as each takes seconds to load DOLFINx and Matplotlib.

Tests of how a job starts or ends, and scripts that patch the package, need `helpers.python`.
"""

import gc
import json
import os
import select
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from types import ModuleType
from unittest import mock

from mpi4py import MPI

COMMAND = "import sys; from lognormal_ocp import cli; sys.exit(cli.main(sys.argv[1:]))"


def no_pictures():
    """For a run whose like another run draws: pictures take longer than a small case's solves."""
    return mock.patch("lognormal_ocp.case.commands._pictures", lambda *_: {})


class Standby:
    """One MPI job for each number of ranks, started on first use and again after a failure."""

    def __init__(self):
        self.jobs = {}

    def python(self, script, *arguments, ranks, status=0, pictures=True):
        """As `python -c` under mpirun, but every rank has to end with `status`."""
        if ranks not in self.jobs:
            mpirun = Path(sys.executable).with_name("mpirun")
            command = [mpirun, "-n", str(ranks), sys.executable, __file__]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            self.jobs[ranks] = subprocess.Popen(command, text=True, **pipes)
        job = self.jobs[ranks]
        with tempfile.TemporaryDirectory() as folder:
            logs = [Path(folder, name) for name in ("out", "err")]
            for log in logs:
                log.touch()
            task = [script, arguments, logs, pictures]
            try:
                print(json.dumps(task, default=str), file=job.stdin, flush=True)
                answer = (
                    job.stdout.readline() if select.select([job.stdout], [], [], 240)[0] else ""
                )
                out, err = (log.read_text() for log in logs)
                assert answer == f"{[status] * ranks}\n", f"statuses: {answer}\n{out}{err}"
            except BaseException:
                with self.jobs.pop(ranks):
                    job.kill()
                raise
        return out, err

    def command(self, case, folder, *settings, **options):
        words = [word for setting in settings for word in ("--set", setting)]
        return self.python(COMMAND, "run", case, "-o", folder, *words, **options)

    def run(self, case, folder, *settings, **options):
        self.command(case, folder, *settings, **options)
        return json.loads((folder / "result.json").read_text())

    def close(self):
        """A job that cannot end is a fault too."""
        for job in self.jobs.values():
            with suppress(subprocess.TimeoutExpired):
                job.communicate(timeout=60)
            job.kill()
        assert all(job.wait() == 0 for job in self.jobs.values())


@contextmanager
def redirected(number, path):
    before = os.dup(number)
    with Path(path).open("a") as file:
        os.dup2(file.fileno(), number)
    yield
    sys.stdout.flush()
    sys.stderr.flush()
    os.dup2(before, number)
    os.close(before)


def execute(script, arguments, logs, pictures):
    sys.argv = ["-c", *arguments]
    main = sys.modules["__main__"] = ModuleType("__main__")
    drawing = nullcontext() if pictures else no_pictures()
    with redirected(1, logs[0]), redirected(2, logs[1]), warnings.catch_warnings(), drawing:
        try:
            exec(script, vars(main))
        except SystemExit as stop:
            return stop.code or 0
        except BaseException:
            traceback.print_exc()
            sys.stderr.flush()
            MPI.COMM_WORLD.Abort(1)  # the others may be waiting for this rank
    return 0


def serve():
    comm = MPI.COMM_WORLD.Dup()

    def meet():
        """Asleep, as a rank that waits within MPI keeps a core busy."""
        arrival = comm.Ibarrier()
        while not arrival.Test():
            time.sleep(0.02)

    while True:
        line = sys.stdin.readline() if comm.rank == 0 else None
        meet()
        if not (line := comm.bcast(line)):
            return
        status = execute(*json.loads(line))
        meet()
        if statuses := comm.gather(status):
            os.write(1, f"{statuses}\n".encode())
        gc.collect()


if __name__ == "__main__":
    serve()
