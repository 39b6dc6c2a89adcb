"""Hyperslabs, by which an XDMF file selects a regular part of an array, such as one time step."""

from dataclasses import dataclass

from lognormal_ocp.io.meshes.contents import DamageError


@dataclass(frozen=True)
class Hyperslab:
    """Along axis i, this selects `count[i]` entries from `start[i]` on, `stride[i]` apart."""

    start: list[int]
    stride: list[int]
    count: list[int]

    @classmethod
    def parse(cls, text: str) -> "Hyperslab":
        """Parses "start:stride:count:shape", in which each part has a number for each axis.

        The shape is ignored: OpenGeoSys counts all time steps in it, even for an array that it
        stores only once.
        """
        parts = [part.split() for part in text.split(":")]
        if len(parts) not in (3, 4) or not all(word.isdecimal() for p in parts for word in p):
            raise DamageError(f"the hyperslab {text.strip()!r} is not start:stride:count:shape")
        return cls(*([int(word) for word in part] for part in parts[:3]))

    def slices(self, shape: tuple[int, ...]) -> tuple[slice, ...]:
        """Returns the index that selects the hyperslab from an array of this shape.

        The bounds are checked here, since a slice that is too long would silently be shortened.
        """
        if not len(self.start) == len(self.stride) == len(self.count) == len(shape):
            raise DamageError(f"a hyperslab does not have the {len(shape)} axes of its array")
        slices = []
        axes = zip(self.start, self.stride, self.count, shape, strict=True)
        for start, stride, count, size in axes:
            stop = start + stride * (count - 1) + 1
            if start < 0 or min(stride, count) < 1 or stop > size:
                raise DamageError(f"a hyperslab does not fit its array, of the shape {shape}")
            slices.append(slice(start, stop, stride))
        return tuple(slices)
