"""The package's exceptions and warnings, and the checks of arguments that all its parts share.

The message of an `InputError` starts with the name of the argument at fault, if there is one, as in
"seed: must be at least 0". `case/building.py` turns that name into a key of the case file.
"""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from math import inf, isfinite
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
    """A solve failed, or a value was not finite. The message names the quadrature node y.

    Example:
        >>> import lognormal_ocp as lo
        >>> try:
        ...     lo.integrate(lambda y: float("nan"), 1, lo.SparseQuadrature())
        ... except lo.NumericalError as error:
        ...     print(error)
        the value is not finite or overflows (nan) at the node y = 0
    """


class Interrupted(Exception):
    """A signal, such as that of Ctrl-C, asked the run to end."""


class AccuracyWarning(UserWarning):
    """A warning that the result is less accurate than the user probably believes."""


def warn(message: str) -> None:
    """Issues an `AccuracyWarning` that points to the user's own line, outside this package."""
    # The generated __init__ of a dataclass has the file name "<string>".
    package_files = f"{Path(__file__).parent}{os.sep}", "<string"
    warnings.warn(message, AccuracyWarning, skip_file_prefixes=package_files)


def exit_status(error: BaseException) -> int:
    """Returns the command's exit status after an error: 2 for bad input, and otherwise 1."""
    return 2 if isinstance(error, InputError) else 1


def suggestion(word: str, known: Iterable[str]) -> str:
    """Returns the end of a message about an unknown word: a close match if any, then all words."""
    options = list(known)
    nearest = get_close_matches(word.lower(), options, n=1)
    return (f"did you mean '{nearest[0]}'? " if nearest else "") + f"Known: {', '.join(options)}"


def check_choice(name: str, value: object, options: Iterable[str]) -> None:
    """Checks that the argument `name` is one of the options."""
    if value not in list(options):
        raise InputError(f"{name}: {value!r} is unknown; {suggestion(str(value), options)}")


def check_keys(name: str, table: object, keys: Sequence[str], all_needed: bool = False) -> None:
    """Checks that `table` is a mapping with only these keys, and all of them if `all_needed`."""
    if not isinstance(table, Mapping):
        raise InputError(f"{name}: must be a table of {', '.join(keys)}, not {table!r}")
    if unknown := [key for key in table if key not in keys]:
        raise InputError(f"{name}.{unknown[0]}: unknown key; {suggestion(str(unknown[0]), keys)}")
    if all_needed and (missing := [key for key in keys if key not in table]):
        raise InputError(f"{name}.{missing[0]}: is missing")


def check_number(name: str, value: object, *, above: float = -inf, below: float = inf) -> None:
    """Checks that the value is a finite real number, and strictly between the bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        limits = {"above": above, "below": below}
        bounds = " and".join(f" {word} {x:g}" for word, x in limits.items() if isfinite(x))
        raise InputError(f"{name}: must be a finite number{bounds}, not {value!r}")


def check_not_negative(name: str, value: float) -> None:
    """Checks that the value is a finite real number, and at least 0."""
    check_number(name, value)
    if value < 0:
        raise InputError(f"{name}: must not be negative, but is {value!r}")


def as_count(name: str, value: object, least: int = 1, most: int = 2**63 - 1) -> int:
    """Returns the value as an int, after checking that it lies from `least` to `most`.

    A float without a fractional part is accepted, because users write 1e4 for a count.
    """
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0:
        raise InputError(f"{name}: must be a whole number, not {value!r}")
    count = int(value) if isinstance(value, int) else int(float(value))
    if count < least:
        raise InputError(f"{name}: must be at least {least}, not {value!r}")
    if count > most:
        raise InputError(f"{name}: {value!r} is past the limit of {most:,}")
    return count


def set_frozen_fields(frozen: object, **values: object) -> None:
    """Sets fields of a frozen dataclass, so that its `__post_init__` can normalise arguments."""
    vars(frozen).update(values)


def normalise_count_field(frozen: object, name: str, **bounds: int) -> None:
    """Checks a field of a frozen dataclass by `as_count`, and replaces it with the int."""
    set_frozen_fields(frozen, **{name: as_count(name, getattr(frozen, name), **bounds)})
