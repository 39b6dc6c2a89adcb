"""Names the files and CSV columns in a run's output folder, and clears it for the next run.

`case/commands.py` calls this for `lognormal-ocp run`. The folder may also hold the user's own
files, so only those are removed that an earlier run has listed in its result.json. While files are
being written or removed, the same list is kept in a hidden file. A run that is killed then leaves
no file that the next run does not know of.
"""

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

RESULT_FILE = "result.json"
"""The main file of a run. It is written last and removed first, so it marks a complete folder."""
PENDING_FILE = ".pending.json"
"""The hidden file that lists the files which are being written or removed."""
OUTPUT_FILE_NAME = re.compile(
    r"(history|optimisation)\.csv|fields\.vtu|"
    r"(convergence|levels|optimisation|control|field_[\w.~-]*)\.png"
)
"""The names of the files that a run can write. No other is removed, even if a list names it."""
MAX_FILE_NAME_BYTES = 255 - len("..0.part")
"""The usual limit of file systems, less what the name of a draft adds (see `io/atomic.py`)."""


def clear(folder: Path) -> None:
    """Removes the files that earlier runs have written, result.json first. All others stay."""
    _remove_pending(folder)
    if (folder / RESULT_FILE).is_file():
        (folder / RESULT_FILE).replace(folder / PENDING_FILE)
        _remove_pending(folder)


@contextmanager
def pending_files(
    folder: Path, files: Sequence[str], write: Callable[[Path, bytes], None]
) -> Iterator[None]:
    """Keeps the files in the pending list until the block has written them and result.json.

    `write` takes a path and its content. If the block fails, the list stays for `clear` to find.
    """
    write(folder / PENDING_FILE, json.dumps({"files": files}).encode())
    yield
    (folder / PENDING_FILE).unlink()


def picture_files(fields: Iterable[str], case_sensitive: bool) -> dict[str, str]:
    """Returns a distinct name for the picture of each field.

    `case_sensitive` says whether the file system takes `u` and `U` for different names.
    """
    stems = {name: _file_stem(name) for name in fields}
    unique = distinct(stems, str if case_sensitive else _caseless)
    return {name: f"{stem}.png" for name, stem in unique.items()}


def is_case_sensitive(existing: Path) -> bool:
    """Returns whether the file system of an existing path is case-sensitive.

    The path's name must have a letter, as the test is whether it exists in the opposite case too.
    """
    return not existing.with_name(existing.name.swapcase()).exists()


def check_field_names(fields: Iterable[str]) -> None:
    """Checks that no field's name is too long for the name of its picture."""
    for name, file in picture_files(fields, case_sensitive=False).items():
        if (excess := len(file.encode()) - MAX_FILE_NAME_BYTES) > 0:
            raise InputError(
                f"quantities.{printable(name[:20])}...: a field's name is part of a file's name; "
                f"shorten this one by {excess} bytes"
            )


def table_csv(rows: Sequence[Mapping[str, object]]) -> bytes:
    """Returns the content of a CSV file for the rows of a history, whose keys are the columns.

    A history without rows gives only the title "solves".
    """
    titles = distinct({name: _csv_title(name) for name in (rows[0] if rows else ["solves"])})
    text = io.StringIO()
    csv.DictWriter(text, list(titles), lineterminator="\n").writerows([titles, *rows])
    return text.getvalue().encode()


def _remove_pending(folder: Path) -> None:
    """Removes the files in the pending list, any drafts of them, and then the list itself."""
    names = set(filter(OUTPUT_FILE_NAME.fullmatch, _files_listed_in(folder / PENDING_FILE)))
    for path in folder.iterdir():
        # A draft is called .NAME.0.part, after rank 0 (see `io/atomic.py`). The rank may be absent.
        draft = re.fullmatch(r"\.(.*?)(\.0)?\.part", path.name)
        if draft and draft[1] in {RESULT_FILE, *names}:
            path.unlink()
    # Pictures go first, because those of release 1.0 can only be found from the other files.
    for name in sorted(names, key=lambda name: not name.endswith(".png")):
        if (folder / name).is_file():
            (folder / name).unlink()
    (folder / PENDING_FILE).unlink(missing_ok=True)


def _files_listed_in(path: Path) -> list[str]:
    """Returns the files that a result.json or a pending list names, or none if it is unreadable."""
    with suppress(FileNotFoundError, ValueError):
        match json.loads(path.read_bytes()):
            case {"files": list(names)}:
                return [str(name) for name in names]
            case {"format": 1, "quantities": dict(quantities), **others}:
                return _release_1_files(path.parent, quantities, "optimisation" in others)
    return []


def _release_1_files(folder: Path, quantities: Mapping[str, object], optimised: bool) -> list[str]:
    """Returns the files that release 1.0 wrote, which it did not list in result.json.

    `optimised` says whether its last run optimised a control. That release also left the files of
    earlier runs, which are inferred from the contents of fields.vtu and optimisation.csv.
    """
    fields = [name for name, q in quantities.items() if isinstance(q, dict) and "file" in q]
    arrays = re.findall(r'<DataArray [^>]*Name="([^"]*)_std"', _text_of(folder / "fields.vtu"))
    fields += map(html.unescape, arrays)
    optimised |= _text_of(folder / "optimisation.csv").startswith("round,nodes,objective,")
    names = ["history.csv", "convergence.png", *(f"{_file_stem(name)}.png" for name in fields)]
    names += ["optimisation.csv", "optimisation.png", "control.png"] if optimised else []
    return names + (["fields.vtu"] if fields or optimised else [])


def _text_of(path: Path) -> str:
    return path.read_text(errors="replace") if path.is_file() else ""


def _file_stem(field: str) -> str:
    return "field_" + re.sub(r"[^\w.-]", "_", field)


def _caseless(name: str) -> str:
    """Returns the form in which a case-insensitive file system compares a name."""
    return unicodedata.normalize("NFD", name).casefold()


def _csv_title(name: str) -> str:
    """Returns a column's title, after an apostrophe if a spreadsheet would read it as a formula."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
