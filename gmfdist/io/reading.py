"""From what the user typed to this rank's rows of a matrix or of some vectors."""

from __future__ import annotations

import importlib
import re
from typing import Any

import numpy as np

from gmfdist.errors import InputError
from gmfdist.io import sources
from gmfdist.io.detect import canonical, reader_for
from gmfdist.io.exchange import place, resplit
from gmfdist.io.limits import check_size
from gmfdist.io.request import MatrixFile, Request, guarded
from gmfdist.io.streams import unwrap
from gmfdist.io.text.cells import defused
from gmfdist.parallel import SERIAL, Comm
from gmfdist.parallel.memory import total_memory
from gmfdist.parallel.random_vectors import gaussian

_WITH_NAMES = ("matlab", "hdf5", "npz", "petsc")


def _read(source: str, comm: Comm, format: str | None, **wanted: Any) -> MatrixFile:
    format = canonical(format)
    with guarded(source, comm):
        stream, name = unwrap(*sources.split(source), vectors="length" in wanted)
        reader = reader_for(stream, format)
        if name is not None and reader not in _WITH_NAMES:
            raise InputError(f"{source}: {stream} holds a single array, without a name; leave out ':{name}'")
    request = Request(stream, comm, total_memory(comm), name, format, **wanted)
    return importlib.import_module(f"gmfdist.io.formats.{reader}").read(request)


def read_matrix(
    source: str,
    comm: Comm = SERIAL,
    format: str | None = None,
    *,
    bipartite: bool = False,
    graph: bool = False,
    max_size: int | None = None,
) -> MatrixFile:
    """Read FILE, FILE:NAME or gallery:NAME:ARGS.

    ``bipartite`` numbers an edge list's two columns separately. With it or with ``graph``, a table that
    could be an edge list or a dense matrix is an edge list. ``max_size`` is the most rows or columns that
    the engine can index; more are refused from the header.
    """
    source = str(source)
    if comm.broadcast(sources.is_gallery(source)):
        from gmfdist.io.gallery import problem

        found = problem(source)
        check_size(source, found.shape, found.nbytes, total_memory(comm), max_size)
        return MatrixFile(found.block(comm), "gallery")
    return _read(source, comm, format, bipartite=bipartite, graph=graph or bipartite, max_size=max_size)


def _generate(source: str, kind: str, numbers: list[int], length: int, part: range, comm: Comm) -> np.ndarray:
    if kind == "random":
        seed, count = (*numbers, 1)[:2]
        check_size(source, (length, count), 8 * length * count, total_memory(comm), None)
        return np.column_stack([gaussian(seed + k, part) for k in range(count)])
    if kind == "ones":
        return np.ones((len(part), 1))
    if numbers[0] >= length:
        raise InputError(f"{source}: the vector has {length} entries, so the index must be 0 to {length - 1}")
    return (np.arange(part.start, part.stop) == numbers[0]).astype(float)[:, None]


def _check_labels(source: str, found: MatrixFile, labels: np.ndarray | None, part: range) -> None:
    """Entries are taken in the file's order, so the file's ids must not say another."""
    comm, ids = found.block.comm, found.row_labels(part)
    if ids is None:
        return
    if labels is not None:
        with comm.together():
            for at, (own, wanted) in enumerate(zip(ids, map(str, labels), strict=True)):
                if own not in (wanted, defused(wanted)):
                    raise InputError(
                        f"{source}: entry {part.start + at + 1} is for node {own!r}, but there the matrix "
                        f"has node {wanted!r}; list the nodes in the matrix's order, or leave out their ids"
                    )
    elif not comm.sum(sum(not re.fullmatch(r"-?[0-9]{1,18}", own) for own in ids)):
        numbers = ids.astype(np.int64)
        earlier = np.concatenate([numbers[:0], *comm.allgather(numbers[-1:])[: comm.rank]])
        if comm.sum(int((np.diff(np.append(earlier, numbers)) <= 0).any())):
            raise InputError(f"{source}: the ids in its first column do not increase; sort its rows by them")


def read_vectors(
    source: str,
    length: int,
    part: range,
    comm: Comm = SERIAL,
    format: str | None = None,
    *,
    other_length: int | None = None,
    labels: np.ndarray | None = None,
) -> np.ndarray:
    """The rows ``part`` of the vectors in ``source``, one a column.

    ``other_length`` is the matrix's other size, for a hint. ``labels`` are the matrix's ids for ``part``:
    if the file has a column of ids too, they must agree.
    """
    source = str(source)
    with comm.together():
        generated = sources.generated_vector(source)
        if sources.is_gallery(source):
            raise InputError(
                f"{source}: the gallery has matrices; a vector is a file, ones, random:SEED or unit:I"
            )
    if generated is not None:
        return _generate(source, *generated, length, part, comm)
    found = _read(source, comm, format, length=length)
    local, (m, n) = found.block.local, found.block.shape
    if m != length and (m, n) != (1, length):
        entries = n if m == 1 else m
        hint = ""
        if entries == other_length:
            hint = "; that is the matrix's other size: is --transpose missing, or one too many?"
        elif n == length:
            hint = "; several vectors must be columns, not rows"
        what = "the vector has" if min(m, n) == 1 else f"the {n} vectors have"
        raise InputError(f"{source}: wrong length: {what} {entries} entries, but {length} are needed{hint}")
    if not isinstance(local, np.ndarray):
        check_size(source, (m, n), m * n * local.dtype.itemsize, total_memory(comm), None)
        local = local.toarray()
    if m != length:
        return place([(0, local.T)] if len(local) else [], part, np.empty((len(part), 1), local.dtype), comm)
    _check_labels(source, found, labels, part)
    return resplit(local, part, comm)
