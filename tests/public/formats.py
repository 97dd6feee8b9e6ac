"""Read a folder of public sample files on 1 and on 3 ranks: ``make check-formats DATA=FOLDER``.

FOLDER holds matrices/, formats/ and SOURCES.tsv, which states the sizes. The files are not ours to ship.
"""

import bz2
import csv
import gzip
import pickle
import re
import sys
import tempfile
from io import BytesIO
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from gmfdist.backends.startup import start
from gmfdist.errors import InputError
from gmfdist.io import read_matrix
from tests.launch import python


def samples(data):
    return sorted(
        path for part in ("matrices", "formats") for path in (data / part).rglob("*") if path.is_file()
    )


def read_all(data, out):
    """On the ranks: each file's matrix, or its refusal, to ``out``."""
    comm, found = start("petsc")[1], {}
    for path in samples(data):
        try:
            blocks = comm.allgather(sp.csr_array(read_matrix(str(path), comm).block.local))
            found[path] = sp.csr_array(sp.vstack(blocks))
        except InputError as error:
            found[path] = str(error)
    if comm.rank == 0:
        out.write_bytes(pickle.dumps(found))


def same(a, b):
    return a.shape == b.shape and (a != sp.csr_array(b)).nnz == 0


def by_other_means(path):
    """The matrix by SciPy's readers or a few plain lines, where those can read it."""
    content = {".gz": gzip.decompress, ".bz2": bz2.decompress}.get(path.suffix, bytes)(path.read_bytes())
    if ".mtx" in path.suffixes and b"MatrixMarket vector" not in content:
        return scipy.io.mmread(BytesIO(content.replace(b"\r", b"\n") + b"\n"))
    if ".txt" in path.suffixes:
        ids, numbers = np.unique(
            np.array(re.sub(rb"#.*", b"", content).split(), np.int64), return_inverse=True
        )
        return sp.coo_array((np.ones(len(numbers) // 2), (numbers[::2], numbers[1::2])), (len(ids), len(ids)))
    if content.startswith(b"MATLAB 5"):
        return scipy.io.loadmat(path, simplify_cells=True)["Problem"]["A"]
    return None


def stated_sizes(data):
    """(path, shape, entries or None, whether only a triangle is counted)."""
    with open(data / "SOURCES.tsv", encoding="utf-8") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            size, path = row["shape_and_entries"], data / row["file"]
            triangle = bool(re.search(r"symmetric|\([RP]SA\)", size))
            if match := re.search(r"(\d+) x (\d+)(?:, (\d+) entries)?", size):
                for each in sorted(path.iterdir()) if path.is_dir() else [path]:
                    yield each, (int(match[1]), int(match[2])), match[3] and int(match[3]), triangle
            elif match := re.search(r"(\d+) nodes, (\d+) edges", size):
                yield path, (int(match[1]),) * 2, int(match[2]), False


def checks(data, one, three):
    """(kind of check, file, whether it passed)."""
    for path, matrix in one.items():
        if isinstance(matrix, str):
            named = path.name.endswith("float128") and "float128" in matrix.removeprefix(str(path))
            yield "refused, with the cause", matrix, named and matrix == three[path]
    one = {path: matrix for path, matrix in one.items() if not isinstance(matrix, str)}
    for path, matrix in one.items():
        yield (
            "the same on 1 and 3 ranks",
            path,
            not isinstance(three[path], str) and same(matrix, three[path]),
        )
        if (expected := by_other_means(path)) is not None:
            yield "equal to another reader's", path, same(matrix, expected)
        twins = [path.with_name(f"{path.stem}_general.mtx")] + [path.with_suffix(".mtx")] * (
            path.suffix == ".rua"
        )
        if widths := re.fullmatch(r"(.*)-int\d+-float\d+", path.name):
            twins.append(path.with_name(f"{widths[1]}-int32-float64"))
            yield "real or complex as named", path, np.iscomplexobj(matrix) == ("complex" in path.name)
        for twin in twins:
            if twin != path and twin.exists():
                yield "equal to its twin", path, twin in one and same(matrix, one[twin])
    for path, shape, entries, triangle in stated_sizes(data):
        if path in one:
            stored = (sp.tril(one[path]) if triangle else one[path]).nnz
            yield "of the stated size", path, one[path].shape == shape and entries in (None, stored)


def main(data):
    if not (data / "SOURCES.tsv").is_file() or not samples(data):
        sys.exit(f"{data} lacks SOURCES.tsv, or files in matrices/ and formats/")
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for ranks in (1, 3):
            out = Path(folder, str(ranks))
            done = python("-m", "tests.public.formats", data, out, ranks=ranks)
            if done.returncode:
                sys.exit(done.stderr)
            found.append(pickle.loads(out.read_bytes()))
    results = list(checks(data, *found))
    for kind in dict.fromkeys(kind for kind, _, _ in results):
        outcomes = [passed for other, _, passed in results if other == kind]
        print(f"{sum(outcomes):4} of {len(outcomes):3} {kind}")
    if failures := [f"FAILED: {kind}: {path}" for kind, path, passed in results if not passed]:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    (read_all if len(sys.argv) > 2 else main)(*map(Path, sys.argv[1:]))
