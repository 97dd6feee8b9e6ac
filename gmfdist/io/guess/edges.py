"""Whether a table lists edges, and where their ends usually are: for text, Parquet and pandas."""

from __future__ import annotations

from typing import Literal

import numpy as np

from gmfdist.io.guess import headers
from gmfdist.io.request import TableRequest
from gmfdist.io.text.numbers import TRUTH
from gmfdist.io.text.sample import SAMPLE_COLUMNS, TextSample

Reading = Literal["edges", "dense"]

_NARROW = 12
"""The most columns that a narrow table has.

In a wider table, one odd column or name is no sign of edges, since the columns of a matrix can be anything.
"""
_TIMES = 1e8
"""The least number that looks like a time. Seconds since 1970 have been above it since 1973."""
_FEW_ATTRIBUTES = 5
"""The most columns of whole numbers that, with as many rows, could be two ends and their attributes."""


def _text(table: TextSample, column: int) -> bool:
    """Return whether a column holds mostly text, and not just true and false."""
    return table.mostly(column, "t") and not all(map(TRUTH.fullmatch, table.column(column)))


def _fractional(table: TextSample, column: int) -> bool:
    return table.mostly(column, "fc") and not table.whole(column)


def named_ends(table: TextSample) -> tuple[int, int] | None:
    """Return the columns that are headed as sources and targets, or None.

    In a wide table, names such as ``from`` and ``to`` do not count if they seem to be just two of many words.
    """
    named = headers.edge_columns(table.header)
    if named is None or table.width <= _NARROW or max(named) <= 2:
        return named
    columns = range(1, min(table.width, SAMPLE_COLUMNS))
    variety = [len(set(table.column(k))) for k in columns]
    odd = (
        any(_text(table, k) for k in columns)
        or min(variety[k - 1] for k in named) > 2 * np.median(variety) + 2
    )
    vocabulary = list(table.header[1:]) == sorted(table.header[1:]) and not _text(table, named[0])
    return named if (odd and not vocabulary) or 0 in named else None


def _index_width(table: TextSample) -> int:
    """Return how many columns on the left only number the rows."""
    header, count = table.header, 0
    while count + 2 < len(header) and headers.names_index(header[count]):
        count += 1
    if count or len(header) < 3 or header[0].lower() != "id" or not table.distinct(0):
        return count
    roles = [headers.names_nodes(header[k]) or _text(table, k) for k in (1, 2)]
    return int(roles[0] == roles[1] and not headers.WEIGHT.search(header[2]) and not _fractional(table, 2))


def ends(table: TextSample) -> tuple[int, int]:
    """Return the likely columns of the sources and the targets.

    They are the ones named so, or else the first two that can hold nodes, after any index.
    """
    header = table.header
    if named := named_ends(table):
        return named
    start = _index_width(table)

    def fit(column: int) -> bool:
        return not (headers.names_attribute(header[column]) or _fractional(table, column))

    if not header or len(header) > _NARROW:
        return start, start + 1
    nouns = [headers.noun(name) or k for k, name in enumerate(header)]
    if fit(start) and fit(start + 1) and nouns[start] != nouns[start + 1]:
        return start, start + 1
    likely = [
        k
        for k in range(start, len(header))
        if fit(k) and (headers.names_nodes(header[k]) or _text(table, k)) and nouns[k] not in nouns[:k]
    ]
    if len(likely) >= 2:
        return likely[0], likely[1]
    # If only one column of nodes and their weights follow the index, the index holds the other end.
    return (start - 1, start) if start and fit(start) and not fit(start + 1) else (start, start + 1)


def others(table: TextSample, source: int, target: int) -> list[int]:
    """Return the columns that are neither an index nor an end."""
    return [k for k in range(_index_width(table), table.width) if k not in (source, target)]


def like_times(table: TextSample, column: int) -> bool:
    """Return whether a column looks like times in seconds since 1970."""
    return table.whole(column) and bool((table.reals(column) >= _TIMES).all())


def like_ids(table: TextSample, first: int, second: int) -> bool:
    """Return whether two columns could hold nodes.

    Ids that are written like 1.0 count only if some recur and the table is tall.
    """
    if all(table.mostly(k, "i") or _text(table, k) for k in (first, second)):
        return True
    ids = table.column(first) + table.column(second)
    natural = table.whole(first) and table.whole(second) and not any(cell.startswith("-") for cell in ids)
    return natural and len(table.sample) > table.width and len(set(ids)) < len(ids)


def _like_matrix(table: TextSample, start: int) -> bool:
    """Return whether the columns from ``start`` on are all of one sort, though the first two could be ids."""
    values = np.column_stack([table.reals(k) for k in range(start, min(table.width, SAMPLE_COLUMNS))])
    pairs, width = values[:, :2], table.width - start
    if np.isin(pairs, (0, 1)).all():
        return True
    if width <= 3:
        return False
    square = len(values) == width
    gaps = 2 * (values == 0).any(axis=0).sum() > values.shape[1]  # Zeros mark absent edges.
    variety = [len(np.unique(column)) for column in values.T]
    recurring = 2 * len(np.unique(pairs, axis=0)) <= len(pairs)  # Edges seldom repeat so often.
    if not (recurring or (square and gaps)) and max(variety[:2]) > 2 * np.median(variety[2:]):
        return False
    if width > _NARROW or (square and gaps):
        return True
    apart = (values[:, 2:] > 2 * pairs.max()).all(axis=0) | (values[:, 2:] % 1 > 0).all(axis=0)
    return width > _FEW_ATTRIBUTES and not apart.any() and bool(square or gaps or recurring)


def _named_as_edges(table: TextSample, source: int, target: int) -> bool:
    """Return whether the names of these two columns suggest that both hold nodes."""
    if not table.header:
        return False
    names = table.header[source], table.header[target]
    if all(map(headers.is_id_of_something, names)):
        return True
    roles = all(map(headers.names_nodes, names)) and not names[0][-1].isdigit()
    return table.width <= _NARROW and (roles or "".join(names).lower() in ("uv", "ij"))


def _has_attribute(table: TextSample, source: int, target: int) -> bool:
    """Return whether a column besides the ends is of a kind that edge lists have and matrices do not."""
    binary = len(table.sample) > 2 and np.isin([table.reals(source), table.reals(target)], (0, 1)).all()
    return (
        table.width <= _NARROW
        and not binary
        and any(
            (table.header and headers.names_attribute(table.header[k]))
            or _text(table, k)
            or (like_times(table, k) and not like_times(table, target))
            for k in others(table, source, target)
        )
    )


def _like_pivot(table: TextSample) -> bool:
    """Return whether this could be a pivot table, with a row for each user and a column for each item."""
    header = table.header
    headed = len(header) > 2 and bool(headers.noun(header[0])) and not headers.WEIGHT.search(header[2])
    return headed and table.distinct(0) and not table.distinct(1)


def _after_names(table: TextSample) -> Reading | None:
    """Return how to read a table with a column of names and then whole numbers, or None if in doubt."""
    if table.header and headers.names_index(table.header[0]):
        return "dense"
    if table.width == 2 or not table.distinct(0) or _has_attribute(table, 0, 1):
        return "edges"
    if table.width == 3 and not _like_matrix(table, 1):
        return None if _like_pivot(table) else "edges"
    return (
        "dense" if _like_matrix(table, 1) or (table.header and headers.names_ids(table.header[0])) else None
    )


def _by_numbers(table: TextSample, source: int, target: int) -> Reading | None:
    """Return how to read a table whose likely ends are whole numbers, or None if in doubt.

    This is for columns whose names do not settle the matter.
    """
    width = table.width - source
    if _has_attribute(table, source, target):
        return "edges"
    if not source and _like_pivot(table):
        return "dense" if width > 3 and _like_matrix(table, 1) else None
    if width <= 3 and not source:
        many = len(table.sample) == width or len(table.sample) > 4  # Two nodes have only four edges.
        return None if many and _like_matrix(table, 0) else "edges"
    if _like_matrix(table, source):
        return "dense"
    weighted = width > 2 and table.mostly(target, "i") and table.mostly(target + 1, "f")
    return "edges" if weighted and not source and width <= _NARROW else None


def rather_a_matrix(table: TextSample) -> bool:
    """Return whether to read as a matrix a table that could also list edges, as the first release did.

    Edge lists are seldom wide, or square.
    """
    width = table.width - _index_width(table)
    return width > _FEW_ATTRIBUTES or len(table.sample) == width > 3


def could_be_edges(request: TableRequest) -> str:
    """Return the note for a table that was read as a matrix, though it could list edges."""
    return (
        f"it was read as a matrix, but could list edges. If it does, give {request.naming_ends}; "
        f"if not, {request.as_matrix}"
    )


def as_graph(table: TextSample, adjacency: bool = True) -> Reading | None:
    """Return whether a table that holds a graph is "edges" or "dense", or None if it could be either.

    ``adjacency`` says whether the header might repeat the first column, as that of an adjacency matrix does.
    """
    header = table.header
    if table.width < 2 or (adjacency and header and set(table.column(0)) <= set(header[1:])):
        return "dense"
    source, target = ends(table)
    whole = all(table.whole(k) or table.mostly(k, "it") for k in (source, target))
    if named_ends(table) or (whole and _named_as_edges(table, source, target)):
        return "edges"
    if not like_ids(table, source, target):
        return "edges" if whole and _has_attribute(table, source, target) else "dense"
    if header and len(header[target]) > 2 and headers.WEIGHT.fullmatch(header[target]):
        return None
    if _text(table, target) or (source and _text(table, source)):
        return "edges"
    if _text(table, 0):
        return _after_names(table)
    return "dense" if header and not header[source] else _by_numbers(table, source, target)
