"""Reads a case file, applies the command's `--set` overrides, and validates the result.

`commands.py` calls `read_text` and then `parse_case`, which returns the `Case` of `schema.py`.
Any fault becomes an `InputError` of one line, which the command prints after the file's name.
"""

import re
import tomllib
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from lognormal_ocp.case.schema import Case
from lognormal_ocp.errors import InputError, suggestion
from lognormal_ocp.io.decoding import decoded, unicode_encoding, warn_if_garbled

MAX_CASE_BYTES = 16_000_000
"""A larger file is refused, since it is unlikely to be a case file."""


def read_text(path: Path) -> str:
    """Returns the file's text in its guessed encoding, and warns if non-comments look garbled."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_CASE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(content) > MAX_CASE_BYTES:
        raise InputError(f"is past the limit of {MAX_CASE_BYTES:,} bytes; is it a case file?")
    text = decoded(content)
    if not unicode_encoding(content):
        lines = enumerate((line.partition("#")[0] for line in text.split("\n")), 1)
        warn_if_garbled(((f"line {n}", line) for n, line in lines), "save it as UTF-8")
    return text


def parse_case(text: str, settings: Sequence[str] = ()) -> Case:
    """Returns the validated case of a TOML text, after overrides of the form KEY=VALUE."""
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid TOML: {error}") from None
    for setting in settings:
        _apply_setting(tables, setting)
    try:
        return Case.model_validate(tables)
    except ValidationError as error:
        raise InputError(_error_message(error.errors()[0])) from None


def example(name: str) -> str:
    """Returns the text of the example case file with this name."""
    folder = resources.files(__package__) / "examples"
    files = {file.name.removesuffix(".toml"): file for file in folder.iterdir()}
    if name.lower() not in files:
        raise InputError(f"no example {name!r}; {suggestion(name, sorted(files))}")
    return files[name.lower()].read_text(encoding="utf-8")


def _apply_setting(tables: dict[str, Any], setting: str) -> None:
    """Sets a dotted key in the nested tables, given a text such as "method.max_solves=500".

    A value that is not valid TOML is taken as a string, so that words need no quotes.
    """
    key, equals, text = (part.strip() for part in setting.partition("="))
    *path, last = key.split(".")
    if not (equals and text and all(path) and last):
        raise InputError(f"--set {setting}: write it as in --set method.max_solves=500")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text
    for name in path:
        tables = tables.setdefault(name, {})
        if not isinstance(tables, dict):
            raise InputError(f"--set {key}: {name} is not a table, but {tables!r}")
    tables[last] = value


def _error_message(error: ErrorDetails) -> str:
    """Rewords one of pydantic's errors as a message that starts with the dotted key at fault."""
    key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in error["loc"]).lstrip(".")
    if error["type"] == "missing":
        return f"{key}: is missing"
    if error["type"] == "value_error":
        message = str(error["ctx"]["error"])
        # The check of a whole table starts its message with a key of that table.
        names_key = isinstance(error["input"], dict) and re.match(r"[^\s:]+: ", message)
        return key + ("." if names_key else ": ") + message if key else message
    if error["type"] in ("model_type", "dict_type"):
        return f"{key}: must be a table, not {error['input']!r}"
    return f"{key}: {error['msg'].replace('Input should', 'must')}, not {error['input']!r}"
