"""Settings as text: briefly for users, and in full for the store."""

import dataclasses
import reprlib

ADDED = {"added": True}
"""The metadata of a field that stored runs do not know. `in_full` leaves it out at its default."""
_SHORT = reprlib.Repr(maxtuple=4, maxlist=4, maxother=40)


class Settings:
    """Gives a dataclass with `repr=False` a repr without defaults, and with long values cut."""

    def __repr__(self) -> str:
        assert dataclasses.is_dataclass(self)
        texts = {each: _SHORT.repr(getattr(self, each.name)) for each in dataclasses.fields(self)}
        # Compared as text, since the == of UFL and NumPy gives no truth value.
        given = [
            f"{each.name}={text}" for each, text in texts.items() if text != repr(each.default)
        ]
        return f"{type(self).__name__}({', '.join(given)})"


def in_full(settings: object) -> str:
    """Stored runs are found by this text, so a new field has to be marked as `ADDED`."""
    if not dataclasses.is_dataclass(settings):
        return repr(settings)
    parts = (
        f"{each.name}={getattr(settings, each.name)!r}"
        for each in dataclasses.fields(settings)
        if each.metadata != ADDED or getattr(settings, each.name) is not each.default
    )
    return f"{type(settings).__qualname__}({', '.join(parts)})"
