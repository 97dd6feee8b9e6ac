"""A dense matrix, or vectors, as rows of delimited text."""

from __future__ import annotations

import numpy as np

from gmfdist.io.assemble import finish
from gmfdist.io.exchange import drain, in_file_order, place
from gmfdist.io.guess import names_total
from gmfdist.io.limits import Contents
from gmfdist.io.request import MatrixFile, ReadRequest
from gmfdist.io.text.layout import Layout


def _parse(layout: Layout, offset: int, data: bytes, labelled: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return a chunk's numbers, and its ids if it has any."""
    rows = None if labelled else layout.plain_rows(data)
    found = layout.load(rows, complex if b"j" in rows else float) if rows else None
    if found is not None and found.shape[1] == layout.width and np.isfinite(found).all():
        return found, np.empty(0, object)
    values, ids = [], []
    for at, cells in layout.rows(offset, b"" if rows == b"" else data, names=labelled):
        if labelled:
            ids.append(layout.name(at, cells[0]))
        values.append([layout.value(at, cell) for cell in cells[labelled:]])
    return np.array(values).reshape(len(values), layout.width - labelled), np.array(ids, object)


def read(request: ReadRequest, layout: Layout, labelled: bool) -> MatrixFile:
    """Read a dense text table, whose first column holds the rows' ids if it is ``labelled``. Collective."""
    comm, width = request.comm, layout.width - labelled
    with request.local():
        parsed, count = [], 0
        for offset, data in layout.text.share(layout.body, comm.rank, comm.size):
            parsed.append((offset, *_parse(layout, offset, data, labelled)))
            count += len(parsed[-1][1])
            request.check_size((max(count, 1), width), Contents(count * width, dense=True))
    dtype = complex if comm.sum(sum(np.iscomplexobj(values) for _, values, _ in parsed)) else float
    id_pieces, _ = in_file_order([(offset, ids) for offset, _, ids in parsed], comm)
    pieces, length = in_file_order([(offset, values) for offset, values, _ in drain(parsed)], comm)
    request.check_size((length, width), Contents(length * width, dense=True))
    part = comm.share(length)
    local = place(drain(pieces), part, np.empty((len(part), width), dtype), comm)
    block = finish(request, local, (length, width), part.start)
    ids = place(id_pieces, part, np.empty(len(part), object), comm) if labelled else None
    names = np.array(layout.header[labelled:], object)[block.columns.start : block.columns.stop]
    last = "" if ids is None else comm.broadcast(ids[-1] if len(ids) else "", min(length, comm.size) - 1)
    found = MatrixFile(block, "labelled" if labelled else "dense", ids, names if layout.header else None)
    total = f"its last row, {last!r}, was read as data; if it holds sums, remove it"
    return found.with_notes(request.stream, [total] * names_total(last))
