"""MPI jobs that stay alive between tests, as each rank takes seconds to load its libraries.

A test uses the `standby` fixture to run a script on several ranks. The ranks run this file, and
execute one script after another as they arrive on stdin. Tests of how a job starts or ends, and
scripts that patch the package, need a new process from `helpers.python` instead.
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
    """Returns a patch that skips a run's pictures, which take longer than a small case's solves."""
    return mock.patch("lognormal_ocp.case.commands._pictures", lambda *_: {})


class Standby:
    """One MPI job for each number of ranks, started on first use and again after a failure."""

    def __init__(self):
        self.jobs = {}

    def python(self, script, *arguments, ranks, status=0, pictures=True):
        """Runs a script as `python -c` under mpirun would, and returns (stdout, stderr).

        Every rank has to end with `status`.
        """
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
                has_answered = select.select([job.stdout], [], [], 240)[0]
                answer = job.stdout.readline() if has_answered else ""
                out, err = (log.read_text() for log in logs)
                assert answer == f"{[status] * ranks}\n", f"statuses: {answer}\n{out}{err}"
            except BaseException:
                with self.jobs.pop(ranks):
                    job.kill()
                raise
        return out, err

    def command(self, case, folder, *settings, **options):
        """Runs a case by the command, with KEY=VALUE settings, and returns (stdout, stderr)."""
        words = [word for setting in settings for word in ("--set", setting)]
        return self.python(COMMAND, "run", case, "-o", folder, *words, **options)

    def run(self, case, folder, *settings, **options):
        """Runs a case by the command, and returns the content of result.json."""
        self.command(case, folder, *settings, **options)
        return json.loads((folder / "result.json").read_text())

    def close(self):
        """Ends all jobs, and fails if one of them does not exit cleanly."""
        for job in self.jobs.values():
            with suppress(subprocess.TimeoutExpired):
                job.communicate(timeout=60)
            job.kill()
        assert all(job.wait() == 0 for job in self.jobs.values())


@contextmanager
def redirected(number, path):
    """Appends to a file what the block writes to the file descriptor with this number."""
    before = os.dup(number)
    with Path(path).open("a") as file:
        os.dup2(file.fileno(), number)
    yield
    sys.stdout.flush()
    sys.stderr.flush()
    os.dup2(before, number)
    os.close(before)


def execute(script, arguments, logs, pictures):
    """Executes one script on this rank as `__main__`, and returns its exit status."""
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
            MPI.COMM_WORLD.Abort(1)  # The other ranks may be waiting for this one.
    return 0


def serve():
    """Executes each script that arrives on stdin, and prints the statuses of all ranks."""
    comm = MPI.COMM_WORLD.Dup()

    def wait_for_all():
        """Waits for all ranks by sleeping, since a rank that waits within MPI keeps a core busy."""
        arrival = comm.Ibarrier()
        while not arrival.Test():
            time.sleep(0.02)

    while True:
        line = sys.stdin.readline() if comm.rank == 0 else None
        wait_for_all()
        if not (line := comm.bcast(line)):
            return
        status = execute(*json.loads(line))
        wait_for_all()
        if statuses := comm.gather(status):
            os.write(1, f"{statuses}\n".encode())
        gc.collect()


if __name__ == "__main__":
    serve()
