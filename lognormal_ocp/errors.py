"""What can go wrong, and the argument checks that all rooms share."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Real
from pathlib import Path


class InputError(ValueError):
    """The input cannot be used. The message names the argument at fault, and often a remedy.

    Example:
        >>> import lognormal_ocp as lo
        >>> try:
        ...     lo.MonteCarlo(seed=-1)
        ... except lo.InputError as error:
        ...     print(error)
        seed: must be at least 0, not -1
    """


class NumericalError(RuntimeError):
    """A solve failed, or a value was not finite. The message names the node.

    Example:
        >>> import lognormal_ocp as lo
        >>> try:
        ...     lo.integrate(lambda y: float("nan"), 1, lo.SparseQuadrature())
        ... except lo.NumericalError as error:
        ...     print(error)
        the value is not finite or overflows (nan) at the node y = 0
    """


class Interrupted(Exception):
    """A signal asked the run to end."""


class AccuracyWarning(UserWarning):
    """The result is less accurate than the user probably believes."""


def warn(doubt: str) -> None:
    """An `AccuracyWarning` that points to the user's own line."""
    ours = f"{Path(__file__).parent}{os.sep}", "<string"  # the latter starts a dataclass's __init__
    warnings.warn(doubt, AccuracyWarning, skip_file_prefixes=ours)


def exit_status(error: BaseException) -> int:
    return 2 if isinstance(error, InputError) else 1


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word."""
    options = list(known)
    nearest = get_close_matches(word.lower(), options, n=1)
    return (f"did you mean '{nearest[0]}'? " if nearest else "") + f"Known: {', '.join(options)}"


def check_choice(name: str, value: object, options: Iterable[str]) -> None:
    if value not in list(options):
        raise InputError(f"{name}: {value!r} is unknown; {suggestion(str(value), options)}")


def check_keys(name: str, table: object, keys: Sequence[str], all_needed: bool = False) -> None:
    if not isinstance(table, Mapping):
        raise InputError(f"{name}: must be a table of {', '.join(keys)}, not {table!r}")
    for key in (each for each in table if each not in keys):
        raise InputError(f"{name}.{key}: unknown key; {suggestion(str(key), keys)}")
    for key in (each for each in keys if all_needed and each not in table):
        raise InputError(f"{name}.{key}: is missing")


def check_number(
    name: str, value: object, *, above: float = -math.inf, below: float = math.inf
) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        limits = {"above": above, "below": below}
        bounds = " and".join(f" {word} {x:g}" for word, x in limits.items() if math.isfinite(x))
        raise InputError(f"{name}: must be a finite number{bounds}, not {value!r}")


def check_not_negative(name: str, value: float) -> None:
    check_number(name, value)
    if value < 0:
        raise InputError(f"{name}: must not be negative, but is {value!r}")


def as_count(name: str, value: object, least: int = 1, most: int = 2**63 - 1) -> int:
    """`value` as an int. Users write 1e4 for a count, so a whole float passes."""
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0:
        raise InputError(f"{name}: must be a whole number, not {value!r}")
    count = int(value) if isinstance(value, int) else int(float(value))
    if count < least:
        raise InputError(f"{name}: must be at least {least}, not {value!r}")
    if count > most:
        raise InputError(f"{name}: {value!r} is past the limit of {most:,}")
    return count


def keep(frozen: object, **values: object) -> None:
    """Sets fields of a frozen dataclass, while it is being made."""
    vars(frozen).update(values)


def keep_count(frozen: object, name: str, **bounds: int) -> None:
    keep(frozen, **{name: as_count(name, getattr(frozen, name), **bounds)})
