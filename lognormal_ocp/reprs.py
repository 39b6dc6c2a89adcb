"""Settings as text: briefly for users, and in full for the store."""

import dataclasses
import reprlib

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
    """Stored runs are found by this text, so a field that is added has to be left out of it."""
    if not dataclasses.is_dataclass(settings):
        return repr(settings)
    parts = (
        f"{each.name}={getattr(settings, each.name)!r}" for each in dataclasses.fields(settings)
    )
    return f"{type(settings).__qualname__}({', '.join(parts)})"
