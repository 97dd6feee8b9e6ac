"""What a user can say about a table, so that it need not be guessed."""

from __future__ import annotations

import codecs
import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal

from gmfdist.errors import InputError

BLANKS = " "
"""The separator that stands for any run of blanks and tabs."""
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": BLANKS, "::": "::"}


def _column(name: str, value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"{name} must be a column's name, or its number from 1, not {value!r}")
    return str(value)


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def _separator(name: str, value: Any) -> str:
    if (text := str(value)).lower() in _SEPARATOR_NAMES:
        return _SEPARATOR_NAMES[text.lower()]
    if len(text) != 1 or text.isalnum() or text in '".+-#%\r\n\0':
        raise InputError(
            f"{name} must be tab, space, :: or one character that is no part of a number, a quote or a "
            f"comment, not {value!r}"
        )
    return text


def _header(name: str, value: Any) -> int | Literal["none"]:
    if (text := str(value).lower()) == "none":
        return "none"
    if not text.isdecimal() or len(text) > 18 or not int(text):
        raise InputError(f"{name} must be the number of a line, counted from 1, or none, not {value!r}")
    return int(text)


def _encoding(name: str, value: Any) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), str(value))  # This refuses codecs that give no text, such as base64.
        return codecs.lookup(str(value)).name.removesuffix("-sig")  # A byte-order mark is always skipped.
    except (LookupError, ValueError):
        raise InputError(
            f"unknown {name} {value!r}; common ones are utf-8, cp1252, latin-1, utf-16 and shift_jis"
        ) from None


_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    "source": _column,
    "target": _column,
    "weight": _column,
    "bipartite": _flag,
    "separator": _separator,
    "header": _header,
    "encoding": _encoding,
}


@dataclass(frozen=True)
class TableOptions:
    """The user's options for reading a table.

    Each field is a flag and a key of a job file. None leaves the matter to ``guess_schema``.
    """

    source: str | None = None
    """The column of an edge list's sources: its name, or its number from 1."""
    target: str | None = None
    weight: str | None = None
    """The column of an edge list's weights, or ``none`` for a weight of 1 on every edge."""
    bipartite: bool | None = None
    """Whether a source and a target with the same id are different nodes."""
    separator: str | None = None
    header: int | Literal["none"] | None = None
    """The number of the header's line, counted from 1."""
    encoding: str | None = None

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> TableOptions:
        """Check and convert the options as a user writes them. Keys that are no table options are ignored."""
        values = {name: given[name] for name in TABLE_OPTIONS if given.get(name) is not None}
        return cls(**{name: _PARSERS[name](name, value) for name, value in values.items()})

    @property
    def given(self) -> dict[str, Any]:
        """The options that are set, as plain data that ``parse`` accepts."""
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def columns(self) -> dict[str, str]:
        """The options among ``source``, ``target`` and ``weight`` that are set."""
        return {name: value for name, value in self.given.items() if name in ("source", "target", "weight")}

    @property
    def names_ends(self) -> bool:
        """Whether the user has named the column of the sources or that of the targets."""
        return self.source is not None or self.target is not None


TABLE_OPTIONS = tuple(option.name for option in fields(TableOptions))
