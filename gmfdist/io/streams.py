"""A file's bytes, seen through any compression and archive around them."""

from __future__ import annotations

import bz2
import gzip
import lzma
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from gmfdist.errors import InputError

_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
}
_HEAD = 1 << 16  # the number of bytes in ``ByteStream.head``


@dataclass(frozen=True)
class ByteStream:
    """The decompressed bytes of a file or an archive's member, which can be opened any number of times."""

    path: Path
    decompress: Any = None
    member: tarfile.TarInfo | zipfile.ZipInfo | None = None
    encoding: str | None = None
    """The encoding of the stream's text, if the user gave one."""

    def __str__(self) -> str:
        return str(self.path) if self.member is None else f"{self.path}:{self.name}"

    @property
    def name(self) -> str:
        if self.member is None:
            return self.path.name
        return self.member.name if isinstance(self.member, tarfile.TarInfo) else self.member.filename

    @property
    def plain(self) -> bool:
        """Whether the file is neither compressed nor in an archive, so that seeking is cheap.

        Otherwise a seek forward decompresses what it passes.
        """
        return self.decompress is None and self.member is None

    @contextmanager
    def open(self) -> Iterator[Any]:
        with ExitStack() as stack:
            file: Any = stack.enter_context((self.decompress or open)(self.path, "rb"))
            if isinstance(self.member, tarfile.TarInfo):
                file = stack.enter_context(tarfile.open(fileobj=file, mode="r:")).extractfile(self.member)
            elif self.member is not None:
                file = stack.enter_context(stack.enter_context(zipfile.ZipFile(file)).open(self.member))
            yield file

    @contextmanager
    def random_access(self) -> Iterator[Any]:
        """Open the stream for a library that seeks often.

        A stream that is not plain is first copied to a nameless file on disk.
        """
        with self.open() as file:
            if self.plain:
                yield file
                return
            with tempfile.TemporaryFile() as copy:
                shutil.copyfileobj(file, copy)
                copy.seek(0)
                yield copy

    @cached_property
    def head(self) -> bytes:
        """The first bytes of the stream, from which its format is detected."""
        with self.open() as file:
            return file.read(_HEAD)

    @cached_property
    def size(self) -> int:
        """The number of bytes in the stream.

        Unless the file is plain, finding it reads the whole stream, and so verifies its checksum.
        """
        if self.plain:
            return self.path.stat().st_size
        with self.open() as file:
            return sum(map(len, iter(lambda: file.read(1 << 20), b"")))


def _members(stream: ByteStream) -> list[ByteStream] | None:
    """Return the files in an archive, or None if the stream is no archive or is NumPy's .npz."""
    found: list[Any]
    if stream.head[257:262] == b"ustar" and b"\0" in stream.head[:257]:
        with stream.open() as file, tarfile.open(fileobj=file, mode="r:") as tar:
            found = [member for member in tar if member.isfile()]
            while file.read(1 << 20):  # The checksum is at the end.
                pass
    elif stream.head.startswith(b"PK\3\4"):
        with stream.open() as file, zipfile.ZipFile(file) as archive:
            found = [member for member in archive.infolist() if not member.is_dir()]
        if all(member.filename.endswith(".npy") for member in found):
            return None
        if any(member.filename in ("[Content_Types].xml", "mimetype") for member in found):
            raise InputError(f"{stream}: a spreadsheet or office document; save the sheet as CSV")
    else:
        return None
    members = [replace(stream, member=member) for member in found]
    return [member for member in members if not PurePosixPath(member.name).name.startswith(".")]


def _choose(stream: ByteStream, members: list[ByteStream], name: str | None, vectors: bool) -> ByteStream:
    """Return the member of an archive that the user named, or else the customary one or the only candidate.

    SuiteSparse keeps the matrix in NAME/NAME.mtx and the right-hand side in NAME/NAME_b.mtx.
    """
    paths = [PurePosixPath(member.name) for member in members]
    if name is not None:
        fits = [name in (str(p), p.name, p.stem, p.stem.removeprefix(p.parent.name + "_")) for p in paths]
    else:
        fits = [p.stem == p.parent.name + ("_b" if vectors else "") for p in paths]
        if not any(fits):
            fits = [not p.stem.lower().startswith(("readme", "licen")) for p in paths]
            if vectors:  # Leave out the matrix's file, unless it is a MATLAB file, which may hold both.
                fits = [
                    fit and (p.stem != p.parent.name or p.suffix == ".mat")
                    for fit, p in zip(fits, paths, strict=True)
                ]
    if sum(fits) != 1:
        listed = ", ".join(map(str, paths[:12])) or "no file"
        missing = f"no single file named {name!r}; " if name else "no NAME_b file for a vector; " * vectors
        raise InputError(f"{stream}: {missing}the archive holds {listed}; choose one as {stream}:NAME")
    return members[fits.index(True)]


def unwrap(
    path: Path, name: str | None, vectors: bool, encoding: str | None
) -> tuple[ByteStream, str | None]:
    """Return the stream that FILE[:NAME] means, and what is left of NAME for the format's reader."""
    stream = ByteStream(path, encoding=encoding)
    for magic, decompress in _DECOMPRESSORS.items():
        if stream.head.startswith(magic):
            stream = replace(stream, decompress=decompress)
            break
    if (members := _members(stream)) is not None:
        member, _, inner = (name or "").partition(":")
        return _choose(stream, members, member or None, vectors), inner or None
    return stream, name
