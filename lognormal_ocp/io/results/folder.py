"""The output folder: what its files and columns are called, and which files are a run's own."""

import csv
import html
import io
import json
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.names import distinct, printable

RESULT = "result.json"
PENDING = ".pending.json"
"""Lists the files that are being written or removed, so that a killed run orphans none."""
OWN_FILE = re.compile(
    r"(history|optimisation)\.csv|fields\.vtu|"
    r"(convergence|levels|optimisation|control|field_[\w.~-]*)\.png"
)
LONGEST_FILE_NAME = 255 - len("..0.part")
"""In bytes. A file is first written as a draft, with a longer name."""


def clear(folder: Path) -> None:
    """Removes what earlier runs have written, result.json first. All else stays."""
    _remove_pending(folder)
    if (folder / RESULT).is_file():
        (folder / RESULT).replace(folder / PENDING)
        _remove_pending(folder)


@contextmanager
def announced(
    folder: Path, files: Sequence[str], write: Callable[[Path, bytes], None]
) -> Iterator[None]:
    """For a block that writes these files, and then the result.json that lists them."""
    write(folder / PENDING, json.dumps({"files": files}).encode())
    yield
    (folder / PENDING).unlink()


def _remove_pending(folder: Path) -> None:
    names = {RESULT, *filter(OWN_FILE.fullmatch, _listed_in(folder / PENDING))}
    for path in folder.iterdir():
        draft = re.fullmatch(r"\.(.*?)(\.0)?\.part", path.name)
        if draft and draft[1] in names:
            path.unlink()
    # Pictures first, as the other files may be all that tells of them.
    for name in sorted(names - {RESULT}, key=lambda name: not name.endswith(".png")):
        if (folder / name).is_file():
            (folder / name).unlink()
    (folder / PENDING).unlink(missing_ok=True)


def _listed_in(path: Path) -> list[str]:
    with suppress(FileNotFoundError, ValueError):
        match json.loads(path.read_bytes()):
            case {"files": list(names)}:
                return [str(name) for name in names]
            case {"format": 1, "quantities": dict(quantities), **rest}:
                return _files_of_release_1(path.parent, quantities, "optimisation" in rest)
    return []


def _files_of_release_1(folder: Path, quantities: Mapping[str, object], shared: bool) -> list[str]:
    """Release 1.0.0 listed no files, and left those of earlier runs; their content tells."""
    fields = [
        name for name, each in quantities.items() if isinstance(each, dict) and "file" in each
    ]
    arrays = re.findall(r'<DataArray [^>]*Name="([^"]*)_std"', _text(folder / "fields.vtu"))
    fields += map(html.unescape, arrays)
    shared = shared or _text(folder / "optimisation.csv").startswith("round,nodes,objective,")
    names = ["history.csv", "convergence.png", *(f"{_stem(name)}.png" for name in fields)]
    names += ["optimisation.csv", "optimisation.png", "control.png"] if shared else []
    return names + (["fields.vtu"] if fields or shared else [])


def _text(path: Path) -> str:
    return path.read_text(errors="replace") if path.is_file() else ""


def picture_files(fields: Iterable[str], keeps_case: bool) -> dict[str, str]:
    """A file for each field. Some file systems take `u` and `U` for one name."""
    stems = distinct({name: _stem(name) for name in fields}, str if keeps_case else _caseless)
    return {name: f"{stem}.png" for name, stem in stems.items()}


def tells_case_apart(existing: Path) -> bool:
    """Whether the file system of this path does."""
    return not existing.with_name(existing.name.swapcase()).exists()


def check_field_names(fields: Iterable[str]) -> None:
    for name, file in picture_files(fields, keeps_case=False).items():
        if (excess := len(file.encode()) - LONGEST_FILE_NAME) > 0:
            raise InputError(
                f"quantities.{printable(name[:20])}...: a field's name is part of a file's name; "
                f"shorten this one by {excess} bytes"
            )


def _stem(field: str) -> str:
    return "field_" + re.sub(r"[^\w.-]", "_", field)


def _caseless(name: str) -> str:
    return unicodedata.normalize("NFD", name).casefold()


def table_csv(rows: Sequence[Mapping[str, object]]) -> bytes:
    columns = distinct({name: _as_text(name) for name in (rows[0] if rows else ["solves"])})
    text = io.StringIO()
    csv.DictWriter(text, list(columns), lineterminator="\n").writerows([columns, *rows])
    return text.getvalue().encode()


def _as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from taking a name for a formula."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
