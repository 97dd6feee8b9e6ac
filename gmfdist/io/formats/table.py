"""Delimited text, which holds a dense table or an edge list."""

from __future__ import annotations

from gmfdist.io.formats import dense_text, edges
from gmfdist.io.guess import guess_schema
from gmfdist.io.request import MatrixFile, ReadRequest
from gmfdist.io.text.lines import Text


def read(request: ReadRequest) -> MatrixFile:
    """Guess what delimited text holds, and read it as a dense table or as an edge list. Collective."""
    schema = guess_schema(Text(request.stream, longest_line=1 << 28), request)
    assert schema.layout is not None
    if schema.edges is None:
        found = dense_text.read(request, schema.layout, schema.labelled)
    else:
        found = edges.read(request, schema, schema.layout, schema.edges)
    return found.with_notes(request.stream, schema.notes)
