"""A pandas frame as a graph: a list of edges, or an adjacency matrix."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from gmfdist.errors import InputError
from gmfdist.interop.containers import SAVED_INDEX, check_filled, column_numbers, unwrapped
from gmfdist.interop.graph_edges import USUAL_WEIGHT, Edges, as_ids, from_columns, warn_of_weight
from gmfdist.interop.labels import counts, order_of
from gmfdist.io.graphs import note_on_shared_ids
from gmfdist.io.guess import guess_schema, heads_edges, names_total
from gmfdist.io.request import TableRequest
from gmfdist.io.schema import EdgeColumns
from gmfdist.io.table_options import TableOptions
from gmfdist.io.text.sample import SAMPLE_COLUMNS, SAMPLE_ROWS, TextSample
from gmfdist.options import suggestion
from gmfdist.parallel.rowblock import RowBlock


def _cells(column: Any) -> list[str]:
    """Return the entries of a frame's column as text, as a file would have them."""
    if column.dtype.kind in "mM":
        return ["time"] * len(column)
    gaps, cells = column.isna().tolist(), column.tolist()
    return [
        "" if gap else str(int(it) if isinstance(it, bool) else it)
        for it, gap in zip(cells, gaps, strict=True)
    ]


def _sample(frame: Any, width: int) -> TextSample:
    """Return the frame's first rows and columns as ``to_csv`` would write them.

    A plain row counter, which tells nothing, takes the place of the index.
    """
    first = frame.iloc[:SAMPLE_ROWS, :width]
    columns = [list(map(str, range(len(first)))), *(_cells(column) for _, column in first.items())]
    return TextSample.of_columns(["", *map(str, first.columns)], columns)


def _label(frame: Any, role: str, choice: Any) -> str:
    """Return the column that the user chose: by its label or, if no label is a number, its number from 1."""
    labels = list(map(str, frame.columns))
    if str(choice) in labels:
        return str(choice)
    if (
        isinstance(choice, numbers.Integral)
        and 0 < int(choice) <= len(labels)
        and not any(map(str.isdecimal, labels))
    ):
        return labels[int(choice) - 1]
    listed = ", ".join(map(repr, frame.columns[:12]))
    raise InputError(
        f"{role}: the frame has no column {choice!r}; it has {listed}{suggestion(str(choice), labels)}"
    )


def _options(frame: Any, bipartite: Any, weight: Any, ends: dict[str, Any]) -> TableOptions:
    """Turn the user's arguments into table options.

    A weight that the frame lacks counts as none, as it does for a graph.
    """
    named = weight is not None and str(weight) in map(str, frame.columns)
    chosen = {role: _label(frame, role, choice) for role, choice in ends.items()}
    return TableOptions(
        source=chosen.get("source"),
        target=chosen.get("target"),
        weight=None if weight is USUAL_WEIGHT else str(weight) if named else "none",
        bipartite=None if bipartite is None else bipartite is not False,
    )


def _from_adjacency(frame: Any, bipartite: Any, order: np.ndarray | None, notes: list[str]) -> Edges:
    """Convert a frame that holds an adjacency matrix.

    If the rows and the columns have the same labels, ``order`` puts the columns in the order of the rows.
    """
    rows, columns = frame.index, frame.columns
    if rows.has_duplicates or columns.has_duplicates:
        twice = [*rows[rows.duplicated()], *columns[columns.duplicated()]][0]
        raise InputError(f"the frame has the label {twice!r} twice; for a plain matrix, use its .to_numpy()")
    if names_total(str(rows[-1])):
        notes = [
            *notes,
            f"the frame's last row, {rows[-1]!r}, is taken for a node; if it holds sums, drop it",
        ]
    A, apart = unwrapped(frame, "the graph"), bipartite is not None and bipartite is not False
    if not apart and order is not None:
        A, columns = A[:, order], rows
    elif not apart and len(rows) == len(columns) and (counts(rows) or counts(columns)):
        rows = columns = columns if counts(rows) else rows  # One side has no labels.
    else:
        apart = True
    ids = [np.asarray(side) if side.dtype == np.int64 else as_ids(side.tolist()) for side in (rows, columns)]
    # After a change of order, a position would be that of another column.
    in_order = order is None or apart or bool((np.diff(order) > 0).all())
    return Edges(A, ids[0], ids[1], apart, None, tuple(notes), positional=in_order)


def _ids(frame: Any, at: int) -> np.ndarray:
    column = frame.iloc[:, at]
    check_filled(column, f"the column {column.name!r} of the edges")
    return np.asarray(column.to_numpy(np.int64 if column.dtype.kind == "i" else object))


def _from_edges(frame: Any, columns: EdgeColumns, bipartite: Any) -> Edges:
    """Convert a frame that lists edges. ``columns`` counts the frame's index as column 0."""
    if 0 in (columns.source, columns.target):
        raise InputError("if the frame's index holds one end of the edges, use .reset_index()")
    weights, name = np.ones(len(frame)), columns.weight_name
    if columns.weight is not None:
        weights = column_numbers(frame.iloc[:, columns.weight - 1], f"the column {name!r} of the edges")
    return from_columns(
        _ids(frame, columns.source - 1), _ids(frame, columns.target - 1), weights, name, bipartite
    )


def _with_its_index_resolved(frame: Any, ends: list[Any]) -> Any:
    """Return the frame with an index that holds ends of edges turned into columns.

    A first column that was saved from an index becomes the index again.
    """
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    names = list(map(str, frame.index.names))
    after_groupby = len(names) == 2 and (frame.shape[1] == 1 or heads_edges(names))
    other_end = bool(levels) and len(ends) == 1 and not isinstance(ends[0], numbers.Integral)
    if after_groupby or other_end or any(end in levels for end in ends):
        frame = frame.reset_index()
    if str(frame.columns[0]) == SAVED_INDEX:
        return frame.set_index(SAVED_INDEX).rename_axis(None)
    return frame


def from_frame(frame: Any, bipartite: Any, weight: Any, ends: dict[str, Any]) -> Edges:
    """Convert a pandas frame that holds a list of edges or an adjacency matrix.

    ``ends`` holds the user's ``source`` and ``target``, as far as they were given.
    """
    if frame.empty:
        raise InputError("the graph is an empty frame")
    frame = _with_its_index_resolved(frame, list(ends.values()))
    order = order_of(frame.columns, frame.index) if len(frame) == frame.shape[1] else None
    order = order if isinstance(order, np.ndarray) else None
    request = TableRequest(options=_options(frame, bipartite, weight, ends), graph=True)
    table = _sample(frame, frame.shape[1] if ends else SAMPLE_COLUMNS)
    named_rows = frame.index.inferred_type == "string" and not heads_edges(table.header)
    numeric = all(dtype.kind in "biufc" for dtype in frame.dtypes)
    if numeric and not ends and (order is not None or named_rows):
        return _from_adjacency(frame, bipartite, order, [])
    if (schema := guess_schema(table, request)).edges is None:
        # The rows of an edge list usually have an unnamed integer index.
        unnamed = frame.index.dtype.kind in "iu" and frame.index.name is None
        return _from_adjacency(
            frame, bipartite, order, [f"the frame: {note}" for note in schema.notes if unnamed]
        )
    if request.options.weight == "none" and str(weight) not in table.header:
        warn_of_weight(weight, frame.columns)
    found = _from_edges(frame, schema.edges, schema.bipartite if bipartite is None else bipartite)
    shared = note_on_shared_ids(RowBlock(found.matrix, found.matrix.shape), schema, request)
    return found._replace(notes=(*(f"the frame: {note}" for note in schema.notes), shared))
