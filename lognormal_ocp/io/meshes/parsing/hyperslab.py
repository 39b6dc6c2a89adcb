"""XDMF's hyperslabs: regular parts of an array, such as one time step of many."""

from dataclasses import dataclass

from lognormal_ocp.io.meshes.contents import DamageError


@dataclass(frozen=True)
class Hyperslab:
    """Each list has an entry for each axis of the array."""

    start: list[int]
    stride: list[int]
    count: list[int]

    @classmethod
    def parse(cls, text: str) -> "Hyperslab":
        """From "start:stride:count:shape".

        The shape is ignored: OpenGeoSys counts all time steps in it, even for what it stores once.
        """
        parts = [part.split() for part in text.split(":")]
        if len(parts) not in (3, 4) or not all(word.isdecimal() for p in parts for word in p):
            raise DamageError(f"the hyperslab {text.strip()!r} is not start:stride:count:shape")
        return cls(*([int(word) for word in part] for part in parts[:3]))

    def within(self, shape: tuple[int, ...]) -> tuple[slice, ...]:
        """The index into an array of this shape. Plain slices would stop at its end in silence."""
        if not len(self.start) == len(self.stride) == len(self.count) == len(shape):
            raise DamageError(f"a hyperslab does not have the {len(shape)} axes of its array")
        slices = []
        for start, stride, count, size in zip(
            self.start, self.stride, self.count, shape, strict=True
        ):
            stop = start + stride * (count - 1) + 1
            if start < 0 or min(stride, count) < 1 or stop > size:
                raise DamageError(f"a hyperslab does not fit its array, of the shape {shape}")
            slices.append(slice(start, stop, stride))
        return tuple(slices)
