"""Turns SIGINT and SIGTERM into a request that the ranks notice between solves."""

import signal
from types import FrameType

received: list[int] = []


def listen() -> None:
    def note(number: int, frame: FrameType | None) -> None:
        received.append(number)

    signal.signal(signal.SIGINT, note)
    signal.signal(signal.SIGTERM, note)
