"""Telling a file's format from its content."""

from __future__ import annotations

import re

from gmfdist.errors import InputError
from gmfdist.io.streams import ByteStream
from gmfdist.io.text.lines import encoding_of
from gmfdist.options import suggestion

# This maps each name that --format takes to the module of gmfdist.io.formats that reads it.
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
    "libsvm": "libsvm",
    "parquet": "parquet",
    "dense": "table",
    "labelled": "table",
    "decimal-comma": "table",
    "edges": "table",
    "named-edges": "table",
}
_ALIASES = {
    "mm": "mtx",
    "matrix-market": "mtx",
    "rb": "hb",
    "matlab": "mat",
    "h5": "hdf5",
    "csv": "dense",
    "svmlight": "libsvm",
}
FORMATS = (*_READERS, *_ALIASES)

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_BINARY = {
    rb"\x93NUMPY": "npy",
    rb"PK\x03\x04": "npz",
    rb"MATLAB \d\.\d MAT-file|.{124}(\x00[\x01\x02]IM|[\x01\x02]\x00MI)": "matlab",
    rb"(.{512}|.{1024}|.{2048}|.{4096})?" + HDF5_MAGIC: "hdf5",
    rb"(\0{4})?\0\x12\x7b[\x4e\x50\x52]": "petsc",
    rb"PAR1\x15": "parquet",
}
_UNSUPPORTED = {
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded; use numpy.save or scipy.sparse.save_npz",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; decompress it, or use gzip, bzip2 or xz",
    rb"\x1f\x8b|\x1f\x9d": "compressed twice, or with `compress`; decompress it first",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet or office document; save the sheet as CSV",
    rb"ARROW1\0": "a Feather or Arrow file; save it with pandas.read_feather(FILE).to_parquet(OUT)",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; fetch that with `git lfs pull`",
    rb"# Created by Octave": "in Octave's text format; write it with `save -v7`",
}
_VIA_NETWORKX = (
    "a {} file, which is not read. With G = networkx.{}, call gmfdist.network(G), or save an edge list: "
    "networkx.to_pandas_edgelist(G.to_directed()).to_csv('edges.csv', index=False)"
)
_UNSUPPORTED_TEXT = {
    r"\s*<.*<graphml\b|\s*<graphml\b": _VIA_NETWORKX.format("GraphML", "read_graphml(FILE)"),
    r"\s*<.*<gexf\b|\s*<gexf\b": _VIA_NETWORKX.format("GEXF", "read_gexf(FILE)"),
    r"\s*<(!doctype|html|\?xml)": "a web page or XML, not a matrix; perhaps a download failed",
    r"(?:[ \t]*(?:(?:#|creator|version)[^\n]*)?\n)*[ \t]*graph\s*\[": _VIA_NETWORKX.format(
        "GML", "read_gml(FILE) (add label='id' if its nodes have no labels)"
    ),
    r"(?:[ \t]*(?:(?:%|\*network)[^\n]*)?\n)*[ \t]*\*vertices\s+\d": _VIA_NETWORKX.format(
        "Pajek", "read_pajek(FILE)"
    ),
    r'\s*(?:strict\s+)?(?:di)?graph(?:\s+(?:\w+|"[^"]*"))?\s*\{(?!\}|\')': _VIA_NETWORKX.format(
        "Graphviz", "nx_pydot.read_dot(FILE)"
    ),
    r"#[^\n]*\n# GMT \w{3} \w{3} ": _VIA_NETWORKX.format(
        "NetworkX adjacency-list",
        "read_adjlist(FILE) (or read_multiline_adjlist; add create_using=networkx.DiGraph if it is directed)",
    ),
    r'\s*(?:\[\s*)?\{\s*"': "JSON, which is not read; load it with pandas or NetworkX, and save it as CSV",
}
# A LIBSVM row starts with an optional label and then index:value. A date with a time must not match.
_LIBSVM = re.compile(r"(?!\d+-\d)[-+.,\deE]*[ \t]+(?:qid:\d+|\d+:[-+.\deE]+)(?:\s|$)")
_HARWELL_BOEING = re.compile(r"\n[ \d]+\n+ *[rcpiq][suhzr][ae]( +\d+){3,4} *\n+ *\(", re.I)
_BY_EXTENSION = {
    ".npy": "npy",
    ".npz": "npz",
    ".mat": "matlab",
    ".h5": "hdf5",
    ".petsc": "petsc",
    ".parquet": "parquet",
}


def canonical(format: str | None) -> str | None:
    """Return the standard name of a format, or None if it is to be detected. Refuse an unknown name."""
    if format in (None, "auto"):
        return None
    if format not in FORMATS:
        raise InputError(
            f"unknown format {format!r}{suggestion(str(format), FORMATS)}; known: {', '.join(_READERS)}"
        )
    return _ALIASES.get(format, format)


def _kind_of_text(stream: ByteStream, text: str) -> str:
    """Return the name of the module that reads this text, or refuse a known unsupported format."""
    for start, cause in _UNSUPPORTED_TEXT.items():
        if re.match(start, text, re.I | re.S):
            raise InputError(f"{stream}: {cause}")
    if re.search(
        r"(?im)^[ \t\ufeff\"]*%*MatrixMarket[ \t,;]+(matrix|vector)|^[ \t\ufeff]*%%MatrixMarket", text
    ):
        return "matrix_market"
    if _HARWELL_BOEING.search(text[:2000]):
        return "harwell_boeing"
    if ":" not in text:
        return "table"
    rows = [row for line in text.split("\n") if len((row := line.partition("#")[0]).split()) > 1]
    return "libsvm" if 2 * sum(bool(_LIBSVM.match(row)) for row in rows) > len(rows) else "table"


def _by_content(stream: ByteStream) -> str | None:
    """Return the name of the reader that the first bytes call for, or None for unknown binary data."""
    head = stream.head
    for magic, module in _BINARY.items():
        if re.match(magic, head, re.S):
            return module
    for magic, cause in _UNSUPPORTED.items():
        if re.match(magic, head):
            raise InputError(f"{stream}: {cause}")
    encoding, mark = encoding_of(head, stream.encoding)
    text = head[mark:].decode(encoding, "replace").replace("\r", "\n")
    if not text.strip() and stream.size == len(head):
        raise InputError(f"{stream}: the file is empty")
    if re.search("[\0-\x08\x0e-\x19]", text):
        return None
    return _kind_of_text(stream, text)


def reader_for(stream: ByteStream, format: str | None) -> str:
    """Return the name of the module of ``gmfdist.io.formats`` that reads this stream."""
    found = _by_content(stream)
    suffix = "." + stream.name.lower().removesuffix(".gz").rpartition(".")[2]
    if (format in ("csr", "csc") and found == "npz") or (
        format in ("edges", "named-edges") and found == "parquet"
    ):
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
    if found == "table" and suffix in (".svm", ".libsvm", ".svmlight"):
        return "libsvm"
    if (found := found or _BY_EXTENSION.get(suffix)) is None:
        raise InputError(
            f"{stream}: binary data (or text with NUL bytes) in no known format; "
            "known are Matrix Market, Harwell-Boeing, MATLAB, HDF5, NumPy, PETSc, LIBSVM, Parquet, "
            "tables and edge lists"
        )
    return found
