"""What a table holds, and in which columns. ``guess_schema`` decides it, and the readers follow."""

from __future__ import annotations

from dataclasses import dataclass

from gmfdist.io.text.layout import Layout


@dataclass(frozen=True)
class EdgeColumns:
    """Where the parts of an edge are, counted from 0."""

    source: int
    target: int
    weight: int | None
    header: tuple[str, ...]

    def name(self, column: int) -> str:
        return self.header[column] if self.header and self.header[column] else f"column {column + 1}"

    @property
    def weight_name(self) -> str | None:
        return None if self.weight is None else self.name(self.weight)

    def __str__(self) -> str:
        weights = "no weights" if self.weight is None else f"weighted by {self.weight_name}"
        return f"{self.name(self.source)} → {self.name(self.target)}, {weights}"


@dataclass(frozen=True)
class Schema:
    """How to read one table."""

    edges: EdgeColumns | None = None
    """None for a matrix or for vectors."""
    bipartite: bool = False
    """Whether the sources and the targets of the edges are numbered separately."""
    perhaps_bipartite: bool = False
    """They are not, but their columns have different names, and nothing says that they hold one kind."""
    labelled: bool = False
    """Whether the first column of a matrix holds the ids of its rows."""
    layout: Layout | None = None
    """How a text is written. None for a Parquet file or a frame."""
    notes: tuple[str, ...] = ()
    """Where the guess could be wrong, and how the user can settle it."""
