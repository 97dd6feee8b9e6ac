"""From what the user typed to this rank's rows of a matrix."""

from __future__ import annotations

import importlib
from typing import Any

from gmfdist.errors import InputError
from gmfdist.io import sources
from gmfdist.io.detect import canonical, reader_for
from gmfdist.io.limits import check_size
from gmfdist.io.request import MatrixFile, Request, StatedShape, guarded
from gmfdist.io.streams import unwrap
from gmfdist.parallel import SERIAL, Comm
from gmfdist.parallel.memory import total_memory

_WITH_NAMES = ("matlab", "hdf5", "npz", "petsc")
_WITHOUT_SIZES = ("table", "libsvm", "parquet")


def _request(source: str, comm: Comm, format: str | None, **wanted: Any) -> tuple[str, Request]:
    """The name of the module that reads the source, and what to ask of it."""
    format = canonical(format)
    with guarded(source, comm):
        stream, name = unwrap(*sources.split(source), vectors=wanted.get("length") is not None)
        reader = reader_for(stream, format)
        if name is not None and reader not in _WITH_NAMES:
            raise InputError(f"{source}: {stream} holds a single array, without a name; leave out ':{name}'")
    return reader, Request(stream, comm, total_memory(comm), name, format, **wanted)


def _module(reader: str) -> Any:
    return importlib.import_module(f"gmfdist.io.formats.{reader}")


def read_file(source: str, comm: Comm, format: str | None, **wanted: Any) -> MatrixFile:
    """``wanted`` are fields of ``Request``."""
    reader, request = _request(source, comm, format, **wanted)
    return _module(reader).read(request)


def read_matrix(
    source: str,
    comm: Comm = SERIAL,
    format: str | None = None,
    *,
    bipartite: bool = False,
    graph: bool = False,
    weight: str | None = None,
    max_size: int | None = None,
) -> MatrixFile:
    """Read FILE, FILE:NAME or gallery:NAME:ARGS.

    ``bipartite`` numbers an edge list's two columns separately. With it or with ``graph``, a table is
    known to hold a graph. ``weight`` picks an edge list's column. ``max_size`` is the most rows or columns
    that the engine can index; more are refused from the header.
    """
    source = str(source)
    if comm.broadcast(sources.is_gallery(source)):
        from gmfdist.io.gallery import problem

        made = problem(source)
        check_size(source, made.shape, made.nbytes, total_memory(comm), max_size)
        found = MatrixFile(made.block(comm), "gallery")
    else:
        found = read_file(
            source,
            comm,
            format,
            bipartite=bipartite,
            graph=graph or bipartite,
            weight=weight,
            max_size=max_size,
        )
    if weight is not None and found.edges is None:
        raise InputError(
            f"--weight picks a column of an edge list, but {source} is a matrix ({found.format})"
        )
    return found


def stated_shape(source: str, format: str | None, length: int | None = None) -> tuple[int, int] | None:
    """The shape of a matrix, or of vectors that should have this ``length``, if a header tells it.

    No entry is read. For one process.
    """
    if sources.is_gallery(source):
        from gmfdist.io.gallery import problem

        return problem(source).shape
    try:
        reader, request = _request(source, SERIAL, format, length=length, shape_only=True)
        if reader not in _WITHOUT_SIZES:
            _module(reader).read(request)
    except StatedShape as stated:
        return int(stated.args[0]), int(stated.args[1])
    return None
