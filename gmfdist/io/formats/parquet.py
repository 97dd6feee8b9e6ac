"""Edge lists in Parquet, through pyarrow. A rank decodes only the row groups that hold its share."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from gmfdist.io.graphs import EdgeList
from gmfdist.io.guess import guess_schema
from gmfdist.io.request import MatrixFile, ReadRequest
from gmfdist.io.schema import EdgeColumns, Schema
from gmfdist.io.text.sample import SAMPLE_ROWS, TextSample

_NAME = "Parquet"
_BATCH_ROWS = 1 << 18
_EXACT = 2**53  # Beyond this, a double cannot tell one integer from the next.


def _open(request: ReadRequest, stream: Any) -> Any:
    try:
        from pyarrow import parquet
    except ImportError as error:
        raise request.error(
            f"a Parquet file, which needs pyarrow ({error}); pip install pyarrow, or save it as CSV"
        ) from None
    return parquet.ParquetFile(stream, page_checksum_verification=True)


def _sample(file: Any) -> TextSample:
    """Return the file's column names and first rows as text.

    pandas stores its index last. If the index has names, it comes first here, as it does in the frame.
    """
    schema = file.schema_arrow
    index = [name for name in (schema.pandas_metadata or {}).get("index_columns", ()) if name in schema.names]
    names = [name for name in dict.fromkeys([*index, *schema.names]) if not name.startswith("__index_level_")]
    first = next(file.iter_batches(SAMPLE_ROWS, columns=names, use_threads=False))
    columns = [["" if cell is None else str(cell) for cell in _cells(first[name])] for name in names]
    return TextSample.of_columns(names, columns)


def _cells(column: Any) -> list[Any]:
    """Return a column's values as a list, with the word "time" in place of each time.

    Without pandas, pyarrow refuses to hand over nanoseconds.
    """
    import pyarrow

    return ["time"] * len(column) if pyarrow.types.is_temporal(column.type) else column.to_pylist()


def _share(file: Any, part: range, names: list[str]) -> Iterator[tuple[int, Any]]:
    """Yield the rows ``part`` in batches, each with the number of its first row."""
    sizes = [file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)]
    for group, (first, stop) in enumerate(pairwise([0, *accumulate(sizes)])):
        if max(first, part.start) >= min(stop, part.stop):
            continue
        for batch in file.iter_batches(_BATCH_ROWS, [group], names, use_threads=False):
            low, high = max(first, part.start), min(first + len(batch), part.stop)
            if low < high:
                yield low, batch.slice(low - first, high - low)
            if (first := first + len(batch)) >= part.stop:
                return
        if first != stop:
            raise EOFError("a row group does not have the rows that it states")


def _holds_names(request: ReadRequest, file: Any, name: str) -> bool:
    """Return whether a column of ids holds text rather than numbers. Refuse any other type."""
    from pyarrow import types

    kind = file.schema_arrow.field(name).type
    kind = kind.value_type if types.is_dictionary(kind) else kind
    if "string" in str(kind) and not types.is_nested(kind):
        return True
    if not (types.is_integer(kind) or types.is_floating(kind)):
        raise request.error(f"its column {name!r} holds {kind}, but the ids of nodes are integers or text")
    return False


def _filled(request: ReadRequest, batch: Any, name: str, first: int) -> Any:
    """Return a column of a batch, or refuse it if a value is missing."""
    column = batch[name]
    if column.null_count:
        row = first + column.is_null().to_pylist().index(True) + 1
        raise request.error(f"row {row}: its {name!r} is missing; drop such rows, or fill them")
    return column


def _ids(request: ReadRequest, column: Any, named: bool, first: int) -> Any:
    """Return a column of ids as ``EdgeList`` takes it."""
    if "string" in str(column.type):
        return column.cast("large_string")
    ids = column.to_numpy(zero_copy_only=False)
    if named:
        return [
            str(int(node) if isinstance(node, float) and node.is_integer() else node) for node in ids.tolist()
        ]
    with np.errstate(invalid="ignore"):
        good = (ids % 1 == 0) & (np.abs(ids) < _EXACT) if ids.dtype.kind == "f" else ids <= 2**63 - 1
    if not good.all():
        at = int(good.argmin())
        raise request.error(
            f"row {first + at + 1}: the id {ids[at]} is not a 64-bit integer; "
            "--format named-edges takes all ids as names"
        )
    return ids.astype(np.int64)


def _weights(request: ReadRequest, batch: Any, name: str, first: int) -> np.ndarray:
    values = _filled(request, batch, name, first).to_numpy(zero_copy_only=False)
    if values.dtype.kind not in "biuf" and not str(batch[name].type).startswith("decimal"):
        raise request.error(
            f"its column {name!r} holds {batch[name].type}, not numbers; give --weight NAME or --weight none"
        )
    if not (finite := np.isfinite(weights := values.astype(float))).all():
        raise request.error(f"row {first + finite.argmin() + 1}: its {name!r} is not finite")
    return weights


def _schema(request: ReadRequest, file: Any) -> tuple[Schema, EdgeColumns]:
    if not file.metadata.num_rows:
        raise request.error("holds no rows")
    table = _sample(file)
    if request.vectors or (schema := guess_schema(table, request)).edges is None:
        listed = ", ".join(map(repr, table.header[:8]))
        raise request.error(
            f"only edge lists are read from Parquet, and its columns ({listed}) name no source and "
            "target. Give --source and --target, or --format edges for the first two; save a matrix or a "
            "vector as CSV or .npy"
        )
    return schema, schema.edges


def read(request: ReadRequest) -> MatrixFile:
    """Read an edge list from a Parquet file. Collective."""
    with request.local(_NAME), request.stream.random_access() as stream:
        file = _open(request, stream)
        schema, columns = _schema(request, file)
        ends = [columns.header[k] for k in (columns.source, columns.target)]
        weight = [] if columns.weight is None else [columns.header[columns.weight]]
        named = [_holds_names(request, file, name) or request.format == "named-edges" for name in ends]
        edges = EdgeList(request, schema, named)
        for first, batch in _share(file, request.comm.share(file.metadata.num_rows), ends + weight):
            ids = (
                _ids(request, _filled(request, batch, name, first), nodes.named, first)
                for name, nodes in zip(ends, edges.nodes, strict=True)
            )
            edges.add(2 * first, *ids, *(_weights(request, batch, name, first) for name in weight))
    return edges.assemble("parquet")
