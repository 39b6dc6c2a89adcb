"""Turns SIGINT and SIGTERM into a request to stop, which the ranks notice between solves.

The command installs the handlers by `listen`. The scheduler looks at `received` between chunks of
solves, and raises `Interrupted` on all ranks, so that the run can still write its result so far.
"""

import os
import signal
from types import FrameType

from lognormal_ocp.errors import Interrupted

received: list[int] = []
"""The numbers of the signals that this process has received, in order."""


def listen(deferred: bool) -> None:
    """Installs the signal handlers.

    If `deferred`, signals are only recorded, until the third ends the process. Otherwise the first
    ends it at once, which suits the set-up, when there are no solves to lose.
    """

    def record(number: int, frame: FrameType | None) -> None:
        received.append(number)
        # A second signal is not yet urgent, because MPI launchers may deliver one twice.
        if not deferred or len(received) > 2:
            os._exit(128 + number)  # This is the status that a shell reports for the signal.

    signal.signal(signal.SIGINT, record)
    signal.signal(signal.SIGTERM, record)
    # PETSc treats a closed pipe as a crash. This restores Python's way, which raises an OSError.
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)


def raise_if_received() -> None:
    """Raises `Interrupted` if a signal has arrived.

    Long work on a single rank calls this within `world.together`, which informs the other ranks.
    """
    if received:
        raise Interrupted
