"""What a format's reader is given, and what it returns."""

from __future__ import annotations

import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gmfdist.errors import GmfdistError, InputError
from gmfdist.io.exchange import resplit
from gmfdist.io.limits import Contents, Limits
from gmfdist.io.matching import in_another_order
from gmfdist.io.schema import EdgeColumns
from gmfdist.io.streams import ByteStream
from gmfdist.io.table_options import TableOptions
from gmfdist.parallel import SERIAL, Comm
from gmfdist.parallel.comm import start_of
from gmfdist.parallel.rowblock import RowBlock

_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile, NotImplementedError)
"""The exceptions that mean a damaged compressed file or archive.

zipfile raises ``NotImplementedError`` for a version or a compression method that it does not know.
"""


@dataclass(frozen=True)
class MatrixFile:
    """A matrix as it was read. Its ids, if the file has any, are distributed over the ranks in order."""

    block: RowBlock
    format: str
    row_ids: np.ndarray | None = None
    column_ids: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    """Doubts about the reading, for the user. Each starts with the file's name."""
    edges: EdgeColumns | None = None
    """The columns that were read, if the file is an edge list."""
    bipartite: bool = False
    """Whether the sources and the targets of an edge list were numbered separately."""
    options: TableOptions = field(default_factory=TableOptions)
    """What the user said about the tables of this run."""

    @property
    def note(self) -> str:
        return "; ".join(self.notes)

    def with_notes(self, file: object, doubts: Iterable[str]) -> MatrixFile:
        """Return a copy with the ``doubts`` about ``file`` added to its notes. Empty ones are left out."""
        return replace(self, notes=(*self.notes, *(f"{file}: {doubt}" for doubt in doubts if doubt)))

    def find(self, name: str, axis: int) -> int:
        """Return the row (``axis`` 0) or the column (1) with this id, or −1. Collective."""
        ids, comm = (self.row_ids, self.column_ids)[axis], self.block.comm
        assert ids is not None
        return int(comm.max((start_of(len(ids), comm)[0] + np.flatnonzero(ids == name)).max(initial=-1)))

    @property
    def only_headed(self) -> bool:
        """Whether the matrix's only ids are a header's words, which may be no more than V1, V2, …."""
        return self.row_ids is None and self.column_ids is not None

    def row_labels(self, part: range) -> np.ndarray | None:
        """Return the user's ids of the rows ``part``, or None if the rows have none. Collective.

        The ids are integers or ``str`` objects.
        """
        return None if self.row_ids is None else resplit(self.row_ids, part, self.block.comm)

    def column_labels(self, part: range) -> np.ndarray | None:
        """Return the user's ids of the columns ``part``, or None if the columns have none. Collective."""
        return None if self.column_ids is None else resplit(self.column_ids, part, self.block.comm)

    def crossed(self) -> bool:
        """Return whether the columns have the ids of the rows, in another order. Collective."""
        block = self.block
        if block.shape[0] != block.shape[1]:
            return False
        rows, columns = self.own_row_labels, self.column_labels(block.rows)
        return rows is not None and columns is not None and in_another_order(columns, rows, block.comm)

    @cached_property
    def own_row_labels(self) -> np.ndarray | None:
        """The ids of this rank's rows, or None. The first access is collective."""
        return self.row_labels(self.block.rows)

    @cached_property
    def own_column_labels(self) -> np.ndarray | None:
        """The ids of this rank's columns, or None. The first access is collective."""
        return self.column_labels(self.block.columns)


@contextmanager
def guarded(what: object, comm: Comm, library: str | None = None) -> Iterator[None]:
    """Run rank-local reading, and raise its failure on all ranks, with the file's name.

    ``library`` names a format that a library parses: whatever that raises means a damaged file.
    """
    with comm.together():
        try:
            yield
        except GmfdistError:
            raise
        except MemoryError:
            raise InputError(f"{what}: there is not enough memory to read it") from None
        except Exception as error:
            if isinstance(error, OSError) and error.strerror and not library:
                raise InputError(f"{what}: {error.strerror}") from None
            if not library and not isinstance(error, (OSError, *_DAMAGE)):
                raise
            cause = " ".join(str(error).split())[:200]
            raise InputError(
                f"{what}: truncated or damaged {library or 'compressed'} file ({cause})"
            ) from None


class StatedShape(GmfdistError):
    """The exception that stops a reader, and carries the shape, when only the shape was asked for."""


@dataclass(frozen=True, kw_only=True)
class TableRequest:
    """What is wanted of a table, and what the user has said about it.

    This base class serves for a pandas frame, and ``ReadRequest`` for a file.
    """

    options: TableOptions = field(default_factory=TableOptions)
    format: str | None = None  # the format that the user gave, if any
    graph: bool = False  # whether the table is known to hold a graph
    length: int | None = None  # the length of the wanted vectors; None if a matrix is wanted
    labels: np.ndarray | None = None  # this rank's share of the ids that the vectors' entries are for
    comm: Comm = SERIAL

    as_matrix = "use its .to_numpy()"
    """The advice, in messages, on how to say that the table is a matrix."""

    @property
    def vectors(self) -> bool:
        """Whether vectors are wanted, rather than a matrix."""
        return self.length is not None

    @property
    def says_edges(self) -> bool:
        """Whether the user has said that the table lists edges."""
        return self.format in ("edges", "named-edges") or self.options.names_ends

    @property
    def flag(self) -> str:
        """The command-line flag that sets this table's format."""
        return "--vector-format" if self.vectors else "--format"

    @property
    def subject(self) -> object:
        """What a message calls the table."""
        return "the frame"

    def spelt(self, option: str, value: str | bool) -> str:
        """Return an option as the user would write it."""
        return f"{option}={None if value == 'none' else value}"

    @property
    def naming_ends(self) -> str:
        """The options that name the source and target columns, as the user would write them."""
        return f"{self.spelt('source', 'COLUMN')} and {self.spelt('target', 'COLUMN')}"

    @contextmanager
    def local(self, library: str | None = None) -> Iterator[None]:
        """Run rank-local reading, and raise its failure on all ranks (see ``guarded``).

        The call is collective, and the body must not communicate.
        """
        with guarded(self.subject, self.comm, library):
            yield

    def error(self, cause: str) -> InputError:
        """Return an ``InputError`` that names the table and the cause."""
        return InputError(f"{self.subject}: {cause}")


@dataclass(frozen=True)
class ReadRequest(TableRequest):
    """What is wanted of a file in any format, and what the user has said about it."""

    stream: ByteStream
    limits: Limits
    name: str | None = None  # the name of the wanted array, in a file that holds several
    shape_only: bool = False

    as_matrix = "give --format dense"

    @property
    def subject(self) -> object:
        return self.stream

    def spelt(self, option: str, value: str | bool) -> str:
        return f"--{option} {value}" if isinstance(value, str) else f"--{'no-' * (not value)}{option}"

    def check_size(self, shape: tuple[int, int], entries: Contents | None = None) -> None:
        """Refuse a matrix that is empty or too large, or raise ``StatedShape`` if only its shape is wanted.

        Every reader calls this as soon as it knows the shape, and before it reads the entries.
        """
        if self.shape_only:
            raise StatedShape(*shape)
        self.limits.check(self.stream, shape, entries or Contents())

    def choose(self, shapes: Mapping[str, tuple[int, ...]]) -> str:
        """Return the name of the array to read: the user's, the only one that fits, or the usual one."""
        listed = ", ".join(f"{name} ({'×'.join(map(str, shapes[name]))})" for name in list(shapes)[:12])
        if not shapes:
            raise self.error("holds no numeric matrix or vector")
        if self.name is not None:
            for name in shapes:
                if self.name.strip("/").replace("/", ".") == name.replace("/", "."):
                    return name
            if f"Problem.{self.name}" in shapes:
                return f"Problem.{self.name}"
            raise self.error(f"has no numeric array named {self.name!r}; it holds {listed}")
        if self.vectors:
            fitting = [name for name, shape in shapes.items() if self.length in shape]
            thin = [name for name in fitting if len(shapes[name]) == 1 or 1 in shapes[name]]
            fitting = thin or [name for name in fitting if name not in ("A", "Problem.A")]
        else:
            fitting = [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
            if "Problem.A" in shapes:
                return "Problem.A"
        if len(shapes) == 1 or len(fitting) == 1:
            return next(iter(fitting or shapes))
        raise self.error(f"holds {listed}; choose one as {self.stream}:NAME")
