"""The command finishes its work even if the reader of its output has gone, as `head` does."""

import os
import pty
import signal
import sys

import pytest
from helpers import SMALL_CASE, launch, run_arguments, write_case

from lognormal_ocp import cli


def test_a_run_that_nobody_reads_writes_its_result(tmp_path):
    case = write_case(tmp_path, SMALL_CASE.replace("z = {", "# z = {"))
    # The missed tolerance is a warning, on stderr.
    with launch(*run_arguments(case, tmp_path / "out", "method.tolerance=1e-13")) as process:
        process.stdout.close()
        process.stderr.close()
        assert process.wait(240) == 0
    assert (tmp_path / "out/result.json").exists()


@pytest.mark.parametrize("ends", [os.pipe, pty.openpty])
@pytest.mark.parametrize(("stream", "name", "status"), [("stdout", "cube", 0), ("stderr", "?", 2)])
def test_the_status_does_not_depend_on_the_reader(monkeypatch, ends, stream, name, status):
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # This is Python's setting without PETSc.
    reader, writer = ends()
    with os.fdopen(writer, "w", buffering=1) as unread:
        os.close(reader)
        monkeypatch.setattr(sys, stream, unread)
        assert cli.main(["example", name]) == status
        monkeypatch.undo()
