"""The pydantic base classes of a case file's tables, and the table that refers to another file.

`schema.py` builds the tables [mesh], [field] and so on from these classes. Their checks raise an
`InputError` that starts with the key at fault, and `reading.py` puts the table's name before it.
"""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, model_validator
from pydantic.functional_serializers import PlainSerializer, WrapSerializer
from pydantic.functional_validators import PlainValidator, WrapValidator

from lognormal_ocp.case.values import Choice, EntryName
from lognormal_ocp.errors import InputError, check_choice, suggestion


class CaseTable(BaseModel):
    """An immutable table of a case file, which answers an unknown key with a suggestion."""

    model_config = {"frozen": True, "extra": "forbid", "allow_inf_nan": False}

    @model_validator(mode="before")
    @classmethod
    def _check_keys_are_known(cls, table: object) -> object:
        keys = cls.model_fields
        if isinstance(table, dict) and (unknown := [key for key in table if key not in keys]):
            raise InputError(f"{unknown[0]}: unknown key; {suggestion(unknown[0], keys)}")
        return table

    def as_arguments(self, *without: str) -> dict[str, Any]:
        """Returns the keys that have a value, except `without`, as arguments for the Python API."""
        return {key: value for key, value in self if value is not None and key not in without}


class KindedTable(CaseTable):
    """A table whose key `kind` decides which of its other keys are allowed and required."""

    kind: Choice

    KINDS: ClassVar[dict[str, str]]
    """For each kind, the keys that not all kinds take, with a "?" after each optional one."""
    WRONG_KIND_REASON: ClassVar[str] = '"{}" has no use for it'
    """The end of the message about a key of another kind. The braces take the table's kind."""

    @model_validator(mode="after")
    def _check_keys_fit_kind(self) -> Self:
        check_choice("kind", self.kind, self.KINDS)
        for key in self.as_arguments():
            kinds = [k for k, keys in self.KINDS.items() if key in keys.replace("?", "").split()]
            if kinds and self.kind not in kinds:
                reason = self.WRONG_KIND_REASON.format(self.kind)
                raise InputError(f'{key}: needs kind = "{kinds[0]}"; {reason}')
        for key in self.KINDS[self.kind].split():
            if not key.endswith("?") and key not in self.as_arguments():
                raise InputError(f'{key}: is missing, and kind = "{self.kind}" needs it')
        return self


class FileTable(CaseTable):
    """A file of measurements, wells or limits, with the options for reading it."""

    file: str
    columns: dict[str, str] | None = None
    sheet: EntryName | None = None
    encoding: str | None = None


def _parse_file(value: object) -> str | FileTable:
    if not isinstance(value, str | dict):
        raise InputError(f"must be the name of a file, or a table with the key file, not {value!r}")
    return value if isinstance(value, str) else FileTable.model_validate(value)


def _file_as_typed(value: object) -> object:
    return value.as_arguments() if isinstance(value, FileTable) else value


def _parse_file_or_entries(value: object, parse_entries: Callable[[object], object]) -> object:
    # An entry is never a string, so a well that is named "file" is not mistaken for a file.
    is_file = isinstance(value.get("file") if isinstance(value, dict) else value, str)
    return _parse_file(value) if is_file else parse_entries(value)


File = Annotated[str | FileTable, PlainValidator(_parse_file), PlainSerializer(_file_as_typed)]
"""The name of a file, or a `FileTable` in its place."""
OR_FILE = WrapValidator(_parse_file_or_entries)
"""An annotation that lets a `File` stand in place of a table of named entries, such as wells."""
OR_FILE_AS_TYPED = WrapSerializer(
    lambda value, dump: dump(value) if isinstance(value, dict) else _file_as_typed(value)
)
"""The annotation that writes a value of `OR_FILE` back as the user gave it."""
