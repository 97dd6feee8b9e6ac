"""Which columns of an edge list hold its sources, targets and weights: as the user says, or as usual."""

from __future__ import annotations

import re
from collections.abc import Iterator

from gmfdist.io.guess import edges, headers
from gmfdist.io.request import TableRequest
from gmfdist.io.schema import EdgeColumns, Schema
from gmfdist.io.text.sample import TextSample
from gmfdist.options import suggestion

_MOST_LISTED = 12  # the most columns that a message lists
_AMOUNT = re.compile(r"\W{0,3}\d[\d\s.,']*\D{0,4}")  # an amount such as $300, 12% or 1 250 kg


def _chosen(table: TextSample, request: TableRequest, role: str, among: list[int]) -> int:
    """Return the column that the user named for a ``role``, which must be one of those in ``among``."""
    choice = request.options.columns[role]
    names = {k: table.header[k] for k in among} if table.header else {}
    for same in (str, str.casefold):
        found = [k for k, name in names.items() if same(name) == same(choice)]
        if len(found) > 1:
            raise request.error(f"several columns are named {choice!r}; give the number of one, from 1")
        if found:
            return found[0]
    if found := [k for k in among if str(k + 1) == choice]:
        return found[0]
    listed = ", ".join(repr(names[k]) if names else str(k + 1) for k in among[:_MOST_LISTED]) or "none"
    raise request.error(
        f"the {role}s cannot be in a column {choice!r}: the columns that are left for them are {listed}"
        + suggestion(choice, names.values())
    )


def _ends(table: TextSample, request: TableRequest) -> tuple[int, int]:
    """Return the columns of the sources and the targets.

    If the user names one end only, the other is the usual one.
    """
    source, target = edges.ends(table)
    every = list(range(table.width))
    if request.options.source is not None:
        chosen = _chosen(table, request, "source", every)
        source, target = chosen, source if chosen == target else target
        every.remove(source)
    if request.options.target is not None:
        chosen = _chosen(table, request, "target", every)
        source, target = target if chosen == source else source, chosen
    return source, target


def _numeric(table: TextSample, column: int) -> bool:
    """Return whether a column has filled cells, and at least half of them are numbers."""
    filled = tuple([cell] for cell in table.column(column) if cell)
    return bool(filled) and not TextSample(sample=filled).mostly(0, "t")


def _weight_by_header(table: TextSample, request: TableRequest, ends: tuple[int, int]) -> int | None:
    """Return the column of weights that the header suggests, or None. Refuse an ambiguous header."""
    header, others = table.header, edges.others(table, *ends)
    named = [k for k in others if headers.WEIGHT.search(header[k])]
    weighable = [k for k in others if headers.could_weigh(header[k]) and _numeric(table, k)]
    # A column before the sources that counts the rows, as one headed "No." does, holds no weights.
    numeric = [k for k in weighable if k > ends[0] or not table.counts_rows(k)]
    unnamed = [k for k in others if not any(header[k:]) and _numeric(table, k) and not table.counts_rows(k)]
    if len(weights := named or numeric or unnamed[:1]) < 2:
        return weights[0] if weights else None
    if len(plain := [k for k in weights if header[k].lower() == "weight"]) != 1:
        listed = ", ".join(repr(header[k]) for k in weights[:_MOST_LISTED])
        raise request.error(
            f"several of its columns could be the weights ({listed}); give {request.spelt('weight', 'NAME')} "
            f"or {request.spelt('weight', 'none')}; for a matrix, {request.as_matrix}"
        )
    return plain[0]


def _weight(table: TextSample, request: TableRequest, ends: tuple[int, int]) -> int | None:
    """Return the column of the weights, or None.

    Unless the user or a header says otherwise, it is the column that follows the ends.
    """
    if (choice := request.options.weight) is not None:
        if choice.lower() == "none" and choice not in table.header:
            return None
        return _chosen(table, request, "weight", [k for k in range(table.width) if k not in ends])
    if table.header:
        return _weight_by_header(table, request, ends)
    return max(ends) + 1 if max(ends) + 1 < table.width else None


def _doubts(table: TextSample, request: TableRequest, columns: EdgeColumns) -> Iterator[str]:
    """Yield a note on a column that was left out, though it looks like an end or like the weights."""
    ends, header = (columns.source, columns.target), table.header
    unused = [k for k in edges.others(table, *ends) if header and k != columns.weight]
    likely = [
        header[k] for k in unused if headers.names_nodes(header[k]) and not headers.names_attribute(header[k])
    ]
    sure = request.options.names_ends or edges.named_ends(table)
    if likely and not sure and not all(headers.names_nodes(header[k]) for k in ends):
        yield f"it was read as {str(columns)!r}, without {likely[0]!r}; {request.naming_ends} change that"
    for k in unused if columns.weight is None and request.options.weight is None else ():
        if (
            headers.could_weigh(header[k])
            and table.mostly(k, "t")
            and all(map(_AMOUNT.fullmatch, table.column(k)))
        ):
            example = table.column(k)[0]
            yield f"it was read without weights, since {header[k]!r} holds {example!r} and no plain numbers"


def edge_schema(table: TextSample, request: TableRequest) -> Schema:
    """Return the schema of a table that is known to list edges."""
    if table.width < 2:
        raise request.error("an edge needs two ids, but the table has one column")
    ends = _ends(table, request)
    columns = EdgeColumns(*ends, _weight(table, request, ends), table.header)
    notes = tuple(_doubts(table, request, columns))
    if (bipartite := request.options.bipartite) is not None:
        return Schema(columns, bipartite, notes=notes)
    names = [table.header[k] for k in ends] if table.header else ["", ""]
    bipartite = request.graph and headers.two_kinds(*names)
    return Schema(
        columns, bipartite, perhaps_bipartite=not (bipartite or headers.one_kind(*names)), notes=notes
    )


def schema_of_columns(table: TextSample, request: TableRequest) -> Schema:
    """Return the schema of a Parquet file or a frame. What could be either is a matrix, with a note."""
    reading: edges.Reading | None
    if request.says_edges:
        reading = "edges"
    elif request.graph or request.options.weight is not None:
        reading = edges.as_graph(
            table, adjacency=bool(table.header[0])
        )  # A frame's first column is a counter.
    else:
        reading = "edges" if edges.named_ends(table) else "dense"
    if reading == "edges" or (reading is None and request.options.weight not in (None, "none")):
        return edge_schema(table, request)
    return Schema(notes=() if reading else (edges.could_be_edges(request),))
