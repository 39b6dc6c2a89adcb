"""Turns whatever goes wrong in a reader into an `InputError`."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from lognormal_ocp.errors import InputError


def damaged(title: str, sign: str) -> InputError:
    return InputError(f"it is damaged or cut short, or no {title} file ({sign})")


@contextmanager
def explained(title: str) -> Iterator[None]:
    """`title` is the format's."""
    try:
        with np.errstate(all="ignore"):  # what is not finite is refused later
            yield
    except InputError:
        raise
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        raise InputError(f"reading it needs the package {package}: pip install {package}") from None
    except ImportError as error:
        raise InputError(f"a package that reads it cannot be loaded ({error})") from None
    except PermissionError as error:
        raise InputError(f"there is no permission to read {error.filename}") from None
    except MemoryError:
        raise InputError("it declares more data than the memory holds; is it damaged?") from None
    except Exception as error:
        sign = " ".join(str(error).split())[:200]
        if not sign or isinstance(error, LookupError):
            sign = f"{type(error).__name__} {sign}".strip()
        raise damaged(title, sign) from None
