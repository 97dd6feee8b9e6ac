"""Reading this rank's rows of the matrix that the user names."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from gmfdist.errors import InputError
from gmfdist.io import sources
from gmfdist.io.detect import canonical, reader_for
from gmfdist.io.limits import Limits
from gmfdist.io.lookalikes import note_on_lookalikes
from gmfdist.io.request import MatrixFile, ReadRequest, StatedShape, guarded
from gmfdist.io.streams import unwrap
from gmfdist.io.table_options import TABLE_OPTIONS, TableOptions
from gmfdist.parallel import SERIAL, Comm

# These readers take FILE:NAME, since their files can hold several arrays.
_WITH_NAMES = ("matlab", "hdf5", "npz", "petsc")
# These readers have no header from which to learn the matrix's shape.
_WITHOUT_SIZES = ("table", "libsvm", "parquet")


def _request(
    source: str,
    comm: Comm,
    format: str | None,
    options: TableOptions,
    limits: Limits | None = None,
    **wanted: Any,
) -> tuple[str, ReadRequest]:
    """Return the name of the module that reads the source, and the request to pass to it."""
    format = canonical(format)
    with guarded(source, comm):
        stream, name = unwrap(*sources.split(source), wanted.get("length") is not None, options.encoding)
        reader = reader_for(stream, format)
        if name is not None and reader not in _WITH_NAMES:
            raise InputError(f"{source}: {stream} holds a single array, without a name; leave out ':{name}'")
    return reader, ReadRequest(
        stream, limits or Limits.of(comm), name, comm=comm, format=format, options=options, **wanted
    )


def _module(reader: str) -> Any:
    return importlib.import_module(f"gmfdist.io.formats.{reader}")


def read_file(
    source: str, comm: Comm, format: str | None, options: TableOptions, **wanted: Any
) -> MatrixFile:
    """Read FILE or FILE:NAME with the reader for its format. ``wanted`` holds fields of ``ReadRequest``."""
    reader, request = _request(source, comm, format, options, **wanted)
    return _module(reader).read(request)


def _lookalikes(found: MatrixFile) -> Iterator[str]:
    """Yield a note for each side that has names which print alike. Collective."""
    sides = [found.row_ids] if found.edges and not found.bipartite else [found.row_ids, found.column_ids]
    for ids in sides:
        if ids is not None and ids.dtype == object:
            yield note_on_lookalikes(ids.tolist(), found.block.comm)


def read_matrix(
    location: str,
    comm: Comm = SERIAL,
    format: str | None = None,
    *,
    graph: bool = False,
    max_size: int | None = None,
    budget: int | None = None,
    **table: Any,
) -> MatrixFile:
    """Read FILE, FILE:NAME or gallery:NAME:ARGS.

    Parameters
    ----------
    graph
        Whether a table is known to hold a graph, as it also is with ``bipartite=True``.
    max_size
        The most rows or columns that the engine can index. More are refused from the header.
    budget
        The bytes that a rank may use. A matrix that needs more is refused from the header.
    **table
        The fields of ``TableOptions``. Those that describe text have no effect on other formats.
    """
    if unknown := set(table).difference(TABLE_OPTIONS):
        raise TypeError(f"read_matrix() got an unexpected keyword argument {min(unknown)!r}")
    location, options = str(location), TableOptions.parse(table)
    limits = Limits.of(comm, budget, max_size)
    if comm.broadcast(sources.is_gallery(location)):
        from gmfdist.io.gallery import problem

        made = problem(location)
        limits.check(location, made.shape, made.entries)
        found = MatrixFile(made.block(comm), "gallery")
    else:
        graph = graph or bool(options.bipartite)
        found = read_file(location, comm, format, options, graph=graph, limits=limits)
    if options.columns and found.edges is None:
        flag = next(iter(options.columns))
        raise InputError(
            f"--{flag} picks a column of an edge list, but {location} is a matrix ({found.format})"
        )
    return replace(found, options=options).with_notes(location, dict.fromkeys(_lookalikes(found)))


def stated_shape(source: str, format: str | None, length: int | None = None) -> tuple[int, int] | None:
    """Return the shape that a source's header states, or None if it states none.

    ``length`` is given if the source should hold vectors of that length. No entry is read. Not collective.
    """
    if sources.is_gallery(source):
        from gmfdist.io.gallery import problem

        return problem(source).shape
    try:
        reader, request = _request(source, SERIAL, format, TableOptions(), length=length, shape_only=True)
        if reader not in _WITHOUT_SIZES:
            _module(reader).read(request)
    except StatedShape as stated:
        return int(stated.args[0]), int(stated.args[1])
    return None
