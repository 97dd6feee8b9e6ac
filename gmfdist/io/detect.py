"""Telling a file's format from its content."""

from __future__ import annotations

import re

from gmfdist.errors import InputError
from gmfdist.io.streams import Stream
from gmfdist.io.text.lines import encoding_of
from gmfdist.options import suggestion

# The name that --format takes, and the module of gmfdist.io.formats that reads it.
_READERS = {
    "mtx": "matrix_market",
    "hb": "harwell_boeing",
    "mat": "matlab",
    "hdf5": "hdf5",
    "npy": "npy",
    "npz": "npz",
    "csr": "hdf5",
    "csc": "hdf5",
    "petsc": "petsc",
    "petsc-real": "petsc",
    "petsc-complex": "petsc",
    "dense": "table",
    "labelled": "table",
    "decimal-comma": "table",
    "edges": "table",
    "named-edges": "table",
}
_ALIASES = {"mm": "mtx", "matrix-market": "mtx", "rb": "hb", "matlab": "mat", "h5": "hdf5", "csv": "dense"}
FORMATS = (*_READERS, *_ALIASES)

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_BINARY = {
    rb"\x93NUMPY": "npy",
    rb"PK\x03\x04": "npz",
    rb"MATLAB \d\.\d MAT-file|.{124}(\x00[\x01\x02]IM|[\x01\x02]\x00MI)": "matlab",
    rb"(.{512}|.{1024}|.{2048}|.{4096})?" + HDF5_MAGIC: "hdf5",
    rb"(\0{4})?\0\x12\x7b[\x4e\x50\x52]": "petsc",
}
_UNSUPPORTED = {
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded; use numpy.save or scipy.sparse.save_npz",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; decompress it, or use gzip, bzip2 or xz",
    rb"\x1f\x8b|\x1f\x9d": "compressed twice, or with `compress`; decompress it first",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet or office document; save the sheet as CSV",
    rb"PAR1\x15": "a Parquet file; save it as CSV, .npy or HDF5",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; fetch that with `git lfs pull`",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML, not a matrix; perhaps a download failed",
    rb"# Created by Octave": "in Octave's text format; write it with `save -v7`",
}
_HARWELL_BOEING = re.compile(r"\n[ \d]+\n+ *[rcpiq][suhzr][ae]( +\d+){3,4} *\n+ *\(", re.I)
_BY_EXTENSION = {".npy": "npy", ".npz": "npz", ".mat": "matlab", ".h5": "hdf5", ".petsc": "petsc"}


def canonical(format: str | None) -> str | None:
    if format in (None, "auto"):
        return None
    if format not in FORMATS:
        raise InputError(
            f"unknown format {format!r}{suggestion(str(format), FORMATS)}; known: {', '.join(_READERS)}"
        )
    return _ALIASES.get(format, format)


def _by_content(stream: Stream) -> str | None:
    head = stream.head
    for magic, module in _BINARY.items():
        if re.match(magic, head, re.S):
            return module
    for magic, cause in _UNSUPPORTED.items():
        if re.match(magic, head):
            raise InputError(f"{stream}: {cause}")
    encoding, mark = encoding_of(head)
    text = head[mark:].decode(encoding, "replace").replace("\r", "\n")
    if not text.strip() and stream.size == len(head):
        raise InputError(f"{stream}: the file is empty")
    if re.search("[\0-\x08\x0e-\x19]", text):
        return None
    if re.search(
        r"(?im)^[ \t\ufeff\"]*%*MatrixMarket[ \t,;]+(matrix|vector)|^[ \t\ufeff]*%%MatrixMarket", text
    ):
        return "matrix_market"
    return "harwell_boeing" if _HARWELL_BOEING.search(text[:2000]) else "table"


def reader_for(stream: Stream, format: str | None) -> str:
    """The name of the module that reads this stream."""
    found = _by_content(stream)
    suffix = "." + stream.name.lower().removesuffix(".gz").rpartition(".")[2]
    if format in ("csr", "csc") and found == "npz":
        return found
    if format is not None:
        if found not in (None, "table", _READERS[format]) and (found, format) != ("matlab", "hdf5"):
            actual = next(name for name, module in _READERS.items() if module == found)
            raise InputError(f"{stream}: the format {format} was asked for, but the content is {actual}")
        return _READERS[format]
    if found == "table" and suffix in (".mtx", ".mm"):
        return "matrix_market"  # Without its banner, the size line would pass for an entry.
    if found == "table" and re.fullmatch(r"\.(rb|hb|[rcpi][suhzr]a)", suffix):
        return "harwell_boeing"
    if (found := found or _BY_EXTENSION.get(suffix)) is None:
        raise InputError(
            f"{stream}: binary data (or text with NUL bytes) in no known format; "
            "known are Matrix Market, Harwell-Boeing, MATLAB, HDF5, NumPy, PETSc, tables and edge lists"
        )
    return found
