"""Guessing what a table means, as far as the user has not said it. The readers call ``guess_schema``.

The modules ``layout`` and ``titles`` find how a text is written. ``text`` decides whether it is a matrix and
has ids. ``edges`` and ``columns`` find the parts of an edge list. ``headers`` knows the usual names of
columns, and ``doubts`` writes the notes for the user.
"""

from __future__ import annotations

from gmfdist.io.guess.columns import schema_of_columns
from gmfdist.io.guess.headers import heads_edges, names_total
from gmfdist.io.guess.text import schema_of_text
from gmfdist.io.request import TableRequest
from gmfdist.io.schema import Schema
from gmfdist.io.text.lines import Text
from gmfdist.io.text.sample import TextSample

__all__ = ["guess_schema", "heads_edges", "names_total"]


def guess_schema(table: Text | TextSample, request: TableRequest) -> Schema:
    """Decide how to read a table. Whatever ``request.options`` and ``request.format`` say overrides a guess.

    Parameters
    ----------
    table
        Delimited text, for which the call is collective; or the first rows of a Parquet file or a frame.
    request
        What is wanted of the table, and what the user has said about it.

    Raises
    ------
    InputError
        If the table could be read in two ways, or does not fit the options. The message names the remedy.
    """
    return schema_of_text(table, request) if isinstance(table, Text) else schema_of_columns(table, request)
