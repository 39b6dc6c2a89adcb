"""Reads a case file, however it was saved, and applies `--set`."""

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

MOST_BYTES = 16_000_000


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(content) > MOST_BYTES:
        raise InputError(f"is larger than the limit of {MOST_BYTES:,} bytes; is it a case file?")
    text = decoded(content)
    if not unicode_encoding(content):
        lines = enumerate((line.partition("#")[0] for line in text.split("\n")), 1)
        warn_if_garbled(((f"line {n}", line) for n, line in lines), "save it as UTF-8")
    return text


def parse_case(text: str, settings: Sequence[str] = ()) -> Case:
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid TOML: {error}") from None
    for setting in settings:
        _apply(tables, setting)
    try:
        return Case.model_validate(tables)
    except ValidationError as error:
        raise InputError(_explained(error.errors()[0])) from None


def example(name: str) -> str:
    folder = resources.files(__package__) / "examples"
    files = {file.name.removesuffix(".toml"): file for file in folder.iterdir()}
    if name.lower() not in files:
        raise InputError(f"no example {name!r}; {suggestion(name, sorted(files))}")
    return files[name.lower()].read_text(encoding="utf-8")


def _apply(tables: dict[str, Any], setting: str) -> None:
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


def _explained(error: ErrorDetails) -> str:
    key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in error["loc"]).lstrip(".")
    if error["type"] == "missing":
        return f"{key}: is missing"
    if error["type"] == "value_error":
        message = str(error["ctx"]["error"])
        # A table's own check names the key within it.
        within = isinstance(error["input"], dict) and re.match(r"[^\s:]+: ", message)
        return key + ("." if within else ": ") + message if key else message
    if error["type"] in ("model_type", "dict_type"):
        return f"{key}: must be a table, not {error['input']!r}"
    return f"{key}: {error['msg'].replace('Input should', 'must')}, not {error['input']!r}"
