"""Two ways to write a dataclass of settings, such as a method or a quantity, as text.

`Settings` gives users a short repr. `in_full` gives the text that enters a fingerprint, by which a
store on disk recognises the problem of an earlier run. That text must stay the same from release
to release, or stored solves would no longer be found.
"""

import dataclasses
import reprlib

ADDED = {"added": True}
"""The metadata that marks a dataclass field as newer than some stored runs.

`in_full` leaves such a field out while it has its default, so that those runs are still found.
"""
_SHORT_REPR = reprlib.Repr(maxtuple=4, maxlist=4, maxother=40)
"""This abbreviates sequences after 4 items, and other objects after 40 characters."""


class Settings:
    """A base for dataclasses with `repr=False`, whose repr omits defaults and cuts long values."""

    def __repr__(self) -> str:
        assert dataclasses.is_dataclass(self)
        arguments = []
        for field in dataclasses.fields(self):
            # The texts are compared, because the == of UFL and NumPy gives no truth value.
            if (text := _SHORT_REPR.repr(getattr(self, field.name))) != repr(field.default):
                arguments.append(f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(arguments)})"


def in_full(settings: object) -> str:
    """Returns an unabbreviated repr, without the fields marked `ADDED` that have their default."""
    if not dataclasses.is_dataclass(settings):
        return repr(settings)
    arguments = (
        f"{field.name}={getattr(settings, field.name)!r}"
        for field in dataclasses.fields(settings)
        if field.metadata != ADDED or getattr(settings, field.name) is not field.default
    )
    return f"{type(settings).__qualname__}({', '.join(arguments)})"
