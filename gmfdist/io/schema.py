"""What a table holds, and in which columns. ``guess_schema`` decides it, and the readers follow."""

from __future__ import annotations

from dataclasses import dataclass

from gmfdist.io.text.layout import Layout


@dataclass(frozen=True)
class EdgeColumns:
    """The columns of a table that hold the source, target and weight of an edge, counted from 0."""

    source: int
    target: int
    weight: int | None
    header: tuple[str, ...]

    def name(self, column: int) -> str:
        """Return a column's name in the header, or "column N", counted from 1, if it has none."""
        return self.header[column] if self.header and self.header[column] else f"column {column + 1}"

    @property
    def weight_name(self) -> str | None:
        return None if self.weight is None else self.name(self.weight)

    def __str__(self) -> str:
        weights = "no weights" if self.weight is None else f"weighted by {self.weight_name}"
        return f"{self.name(self.source)} → {self.name(self.target)}, {weights}"


@dataclass(frozen=True)
class Schema:
    """A description of how to read one table."""

    edges: EdgeColumns | None = None
    """The columns of an edge list, or None for a matrix or for vectors."""
    bipartite: bool = False
    """Whether the sources and the targets of the edges are numbered separately."""
    perhaps_bipartite: bool = False
    """Whether sources and targets are numbered together, though they may be two kinds of nodes.

    That is so if their columns have different names, and nothing says that they hold one kind.
    """
    labelled: bool = False
    """Whether the first column of a matrix holds the ids of its rows."""
    layout: Layout | None = None
    """The layout of a text table, or None for a Parquet file or a frame."""
    notes: tuple[str, ...] = ()
    """Notes on where the guess could be wrong, and on how the user can settle it."""
