"""Checks that every rank of an ``mpiexec`` runs: ``python -m mpi4py -m tests.io.on_ranks FOLDER CHECK…``."""

import gzip
import os
import re
import resource
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from gmfdist import io
from gmfdist.backends.startup import start
from gmfdist.errors import InputError
from gmfdist.io.atomic import shared_output
from gmfdist.io.text import lines
from tests.io.support import WRITERS, dense, load, sample, with_symmetry

comm = start("petsc")[1]


def made(path, write):
    comm.barrier()
    if comm.rank == 0:
        write(path)
    comm.barrier()
    return str(path)


def text_file(folder, text):
    return made(folder / "text", lambda path: path.write_bytes(text.encode()))


def check(source, expected, /, **how):
    found = io.read_matrix(source, comm, **how)
    block = found.block
    assert block.shape == expected.shape
    assert [row for rows in comm.allgather(block.rows) for row in rows] == list(range(len(expected)))
    assert block.local.dtype == expected.dtype
    assert_array_equal(dense(block.local), expected[block.rows], source)
    return found


def formats(folder):
    for a in (sample(0, (13, 13)), sample(1, (2, 2))):  # The second has fewer rows than there are ranks.
        for name, write in WRITERS.items():
            path = made(folder / name, lambda path, write=write, a=a: write(path, a))
            check(path, a)
            check(
                made(
                    folder / "packed",
                    lambda to, path=path: to.write_bytes(gzip.compress(Path(path).read_bytes())),
                ),
                a,
            )
    for symmetry in ("symmetric", "skew-symmetric", "hermitian"):
        a = with_symmetry(sample(2, (9, 9), True), symmetry)
        for stored in (a, sp.coo_array(a)):
            check(
                made(
                    folder / "s.mtx", lambda path, s=stored, y=symmetry: scipy.io.mmwrite(path, s, symmetry=y)
                ),
                a,
            )
    for source in (
        "gallery:gradient:4x3x2:free",
        "gallery:gradient:1",
        "gallery:powerlaw:40:3",
        "gallery:dense:9x4:1,2",
        "gallery:dense:4x9:1,2",
    ):
        check(source, load(source))


def line_boundaries(folder):
    """Every line is read once, wherever the ranks' ranges of bytes and the chunks happen to end."""
    usual, lines.CHUNK = lines.CHUNK, 7
    for ending in ("\n", "\r\n", "\r"):
        for count in range(1, 12):
            text = ending.join(["b", *(f"{k}.5" for k in range(count))])
            for encoding in ("utf-8-sig", "utf-16"):
                path = made(folder / "b", lambda path, data=text.encode(encoding): path.write_bytes(data))  # noqa: B008
                check(path, np.arange(count)[:, None] + 0.5)
    lines.CHUNK = usual


def node_ids(folder):
    edges = np.random.default_rng(0).integers(40, size=(150, 2)) ** 2
    for named in (False, True):
        ids = [[f"n{k}" if named else k for k in edge] for edge in edges.tolist()]
        path = text_file(folder, "".join(f"{i} {j}\n" for i, j in ids))
        order = (lambda nodes: list(dict.fromkeys(nodes))) if named else (lambda nodes: sorted(set(nodes)))
        both = order(node for edge in ids for node in edge)
        for bipartite, (rows, columns) in enumerate([(both, both), map(order, zip(*ids, strict=True))]):
            expected = np.array([[ids.count([i, j]) for j in columns] for i in rows], float)
            found = check(path, expected, bipartite=bool(bipartite))
            assert found.row_labels(found.block.rows).tolist() == [rows[k] for k in found.block.rows]
            assert found.column_labels(range(len(columns))).tolist() == columns
    for text in ("from to\n5 9\n", "a b\n"):
        check(text_file(folder, text), np.array([[0.0, 1], [0, 0]]))
    notes_and_many_names(folder)


def notes_and_many_names(folder):
    """What the notes compare lies on different ranks. Each has enough edges to use pyarrow."""
    ring = [f"név {k},név {(k + 1) % 300}\n" for k in range(300)]
    expected = np.roll(np.eye(300), 1, axis=1) * 2000
    path = made(folder / "text", lambda path: path.write_text("who,whom\n" + "".join(ring) * 2000, "cp1252"))
    assert "300 ids in common" in check(path, expected, source="who", encoding="cp1252").note
    for text, note in (
        ("from,to\n" + "".join(ring) + "név\xa00,név 7\n", "Unicode form"),
        ("from,to\n" + "".join(ring) + "from,to\n", "header stands among the rows"),
        ("who,whom\n" + "".join(ring), "occur nowhere else"),
    ):
        assert [note in each for each in io.read_matrix(text_file(folder, text), comm).notes] == [True]


def matching(folder):
    """A vector's rows find their nodes, wherever both are."""
    rng = np.random.default_rng(0)
    for count, spelt in ((40, "n{}".format), (40, str), (2, "n{}".format)):
        nodes = [spelt(7 * k) for k in range(count)]
        ring = "".join(f"{i},{j}\n" for i, j in zip(nodes, np.roll(nodes, 1), strict=True))
        graph = io.read_matrix(text_file(folder, "from,to\n" + ring), comm)
        order, mixed = graph.row_labels(range(count)).astype(str).tolist(), rng.permutation(nodes).tolist()
        rows = [f"{node} {nodes.index(node)}.5\n" for node in mixed]
        across = [",".join(mixed), ",".join(row.split()[1] for row in rows)]
        texts = ["node value\n" + "".join(rows), "".join(rows)] + ["\n".join(across)] * (spelt is not str)
        for text, side in ((text, side) for text in texts for side in (True, False)):
            found = io.vectors_for(graph, text_file(folder, text), None, side).values
            part = graph.block.rows if side else graph.block.columns
            assert_array_equal(found[:, 0], [nodes.index(order[k]) + 0.5 for k in part])
        for text, cause in (
            (rows[:-1], f"no entry for '{mixed[-1]}'"),
            ([*rows, rows[0]], "several entries"),
        ):
            with pytest.raises(InputError, match=cause):
                io.vectors_for(graph, text_file(folder, "node value\n" + "".join(text)), None, True)


def named_parquet_and_labels(folder):
    edges = pd.DataFrame(np.random.default_rng(0).integers(30, size=(90, 2)), columns=["from", "to"]).map(
        "n{}".format
    )
    nodes = list(dict.fromkeys(edges.to_numpy().ravel()))
    counted = pd.crosstab(edges["from"], edges["to"]).reindex(index=nodes, columns=nodes, fill_value=0)
    found = check(
        made(folder / "g", lambda path: edges.to_parquet(path, row_group_size=7)), counted.to_numpy(float)
    )
    assert found.row_labels(range(len(nodes))).tolist() == nodes
    labels = text_file(folder, "".join(f"{k} 1:1\n" for k in range(20)))
    assert_array_equal(io.read_vectors(labels, 20, comm.share(20), comm)[:, 0], comm.share(20))


def bytes_read():
    return int(re.search(r"rchar: (\d+)", Path("/proc/self/io").read_text())[1])


def shares(folder):
    """A skewed matrix is split by entries, and no rank reads much more than its part of the file."""
    a = np.zeros((400, 400))
    a[:90], a[:, 0] = np.random.default_rng(0).random((90, 400)), 1
    for name in ("sparse.mtx", "a.petsc", "csr.h5", "csc.h5", "edges.csv", "c.npy"):
        full = np.tile(a[:90], (8, 2))[:, :720] if name != "sparse.mtx" else np.tile(a[:90], (5, 2))[:, :450]
        for matrix in (a, full):
            path = made(folder / name, lambda path, name=name, matrix=matrix: WRITERS[name](path, matrix))
            before = bytes_read()
            local = check(path, matrix).block.local
            read = bytes_read() - before
            if name != "c.npy":
                assert local.nnz < 1.1 * comm.sum(local.nnz) / comm.size, name
        assert read < 1.25 * os.path.getsize(path) / comm.size, (name, read)


def outputs(folder):
    from petsc4py import PETSc

    from gmfdist.backends.petsc.products import to_mat

    for length in (7, 2):
        y = sample(3, (length, 3), True)
        part = [range(0), range(length - 1), range(length - 1, length)][comm.rank]
        for extension in ("npy", "mtx", "csv", "txt", "h5", "petsc"):
            path, share = folder / f"y.{extension}", comm.share(length)
            io.write_vectors(path, y[part], part, length, comm, labels=np.array(part, int), names="abc")
            assert_array_equal(io.read_vectors(path, length, range(length)), y)
            assert_array_equal(io.read_vectors(path, length, share, comm), y[share])
        row = text_file(folder, " ".join(f"{k}.5" for k in range(length)))
        assert_array_equal(io.read_vectors(row, length, part, comm)[:, 0], np.array(part) + 0.5)
    for source in ("gallery:gradient:1", "gallery:gradient:5x4"):
        for extension in io.MATRIX_EXTENSIONS:
            io.write_matrix(folder / f"A{extension}", io.read_matrix(source, comm))
            assert_array_equal(
                load(folder / f"A{extension}", "dense" if extension in (".csv", ".txt", ".tsv") else None),
                load(source),
            )
    if (PETSc.ScalarType, PETSc.IntType) == (np.float64, np.int32):  # A build loads only its own types.
        matrix = PETSc.Mat().load(PETSc.Viewer().createBinary(str(folder / "A.petsc")))
    else:
        matrix = to_mat(io.read_matrix(source, comm).block)
    matrix.view(viewer := PETSc.Viewer().createBinary(str(folder / "theirs"), "w"))
    viewer.destroy()
    check(made(folder / "theirs", lambda path: None), load(source).astype(PETSc.ScalarType))
    io.write_table(folder / "t.csv", {"rank": np.full(comm.rank, comm.rank)}, comm)
    assert (folder / "t.csv").read_text() == "rank\n1\n2\n2\n"


def errors(folder):
    """What only the last rank finds, all raise."""
    head = "%%MatrixMarket matrix coordinate real general\n3 3 60\n" + "1 1 1\n" * 59
    cases = [
        (head + "4 1 1\n", "line 62.*out of range"),
        (head, "truncated"),
        ("1.5 2.5\n" * 50 + "1\n", "line 51"),
    ]
    for text, cause in cases:
        with pytest.raises(InputError, match=cause):
            io.read_matrix(text_file(folder, text), comm)
    with pytest.raises(InputError, match=r"row 6, column 1.*NaN"):
        io.read_matrix(made(folder / "nan.npy", lambda path: np.save(path, [1, 2, 3, 4, 5, np.nan])), comm)
    with pytest.raises(InputError, match="no such file"):
        io.read_matrix(str(folder / ("nan.npy" if comm.rank < 2 else "missing")), comm)


def without_nameless_files(folder):
    """As on NFS."""
    del os.O_TMPFILE
    (folder := folder / "named").mkdir(exist_ok=True)
    io.write_vectors(folder / "y.npy", np.full(1, comm.rank), range(comm.rank, comm.rank + 1), 3, comm)
    assert_array_equal(np.load(folder / "y.npy"), [0, 1, 2])
    assert os.listdir(folder) == ["y.npy"]


def one_writer(folder):
    """Two hosts that write to one file can damage it. Here the folder exists for rank 0 alone."""
    (own := folder / f"host{comm.rank}").mkdir()
    os.chdir(own)
    if comm.rank == 0:
        os.mkdir("local")
    for extension in io.MATRIX_EXTENSIONS:
        io.check_writable(path := f"local/A{extension}", comm, matrix=True)
        io.write_matrix(path, io.read_matrix("gallery:gradient:9x7", comm))
        found = load(folder / "host0" / path, "dense" if extension in (".csv", ".txt", ".tsv") else None)
        assert_array_equal(found, load("gallery:gradient:9x7"))
    os.chdir(folder)


def full_disk(folder):
    """Rank 0 fails to write while the others still have pieces to send."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, usual[1]))
    with pytest.raises(InputError, match="cannot write"):
        io.write_vectors(folder / "full.npy", np.ones(10**5), comm.share(3 * 10**5), 3 * 10**5, comm)
    resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert not (folder / "full.npy").exists()


def killed(folder):
    with shared_output(folder / "y.npy", comm) as output:
        output.append([b"half"])
        if comm.rank == 1:
            os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    for name in sys.argv[2:]:
        globals()[name](Path(sys.argv[1]))
        if comm.rank == 0:
            print(name, flush=True)
