"""Turns SIGINT and SIGTERM into a request that the ranks notice between solves."""

import os
import signal
from types import FrameType

from lognormal_ocp.errors import Interrupted

received: list[int] = []


def listen(patient: bool) -> None:
    """Unless `patient`, a signal ends the process at once: before the solves, nothing is lost."""

    def note(number: int, frame: FrameType | None) -> None:
        received.append(number)
        if not patient or len(received) > 2:  # not the second: launchers may send one twice
            os._exit(128 + number)

    signal.signal(signal.SIGINT, note)
    signal.signal(signal.SIGTERM, note)
    # PETSc takes a closed pipe for a crash; Python's own way is to raise an OSError.
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)


def heed() -> None:
    """For long work that one rank does alone, within `together`, which tells the others."""
    if received:
        raise Interrupted
