"""One job: a function of a matrix applied to a vector file."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from gmfdist.io import TableOptions
from gmfdist.options import Options

_DEFAULTS = {**vars(Options()), "poles": "auto"}


def digest(*parts: Any, length: int = 32) -> str:
    """Return a hash of plain data that is the same in every process."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:length]


@dataclass(frozen=True)
class Job:
    """The description of one job. The matrix, the function and the vector are kept as the user wrote them."""

    matrix: str
    function: str
    vector: str
    options: Options
    gram: bool = False
    format: str | None = None
    vector_format: str | None = None
    petsc_options: tuple[str, ...] = ()
    ranks: int = 1
    time_limit: float | None = None
    table: TableOptions = field(default_factory=TableOptions)

    @cached_property
    def plain_options(self) -> dict[str, Any]:
        """The ``options`` as plain data that ``Options.parse`` accepts."""
        return {**vars(self.options), "poles": str(self.options.poles)}

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The settings that decide the result besides the inputs. The ranks and the time limit do not."""
        given = {
            **self.plain_options,
            "eigen": self.options.eigen or None,
            "gram": self.gram or None,
            "format": self.format,
            "vector_format": self.vector_format,
            **self.table.given,
            "petsc_options": self.petsc_options or None,
        }
        return {name: value for name, value in given.items() if value is not None}

    @cached_property
    def choices(self) -> dict[str, Any]:
        """The settings that are not defaults. Only they enter a digest, so that a new option changes none.

        Where the checkpoints go is no part of a job.
        """
        given = {name: value for name, value in self.settings.items() if name != "checkpoint"}
        return {name: value for name, value in given.items() if value != _DEFAULTS.get(name)}

    @cached_property
    def id(self) -> str:
        """A hash of the job's description, which stays the same if the content of its files changes."""
        return digest(self.matrix, self.function, self.vector, self.choices, self.ranks, length=16)
