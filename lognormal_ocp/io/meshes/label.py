"""The name of a group, apart from DOLFINx so that a reader of files need not load that."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Label:
    """What a group is called, and the dimension of its members."""

    name: str | None
    number: int | None
    dim: int

    def __str__(self) -> str:
        if self.name is None or self.number is None:
            return str(self.number) if self.name is None else repr(self.name)
        return f"{self.name!r} ({self.number})"
