"""``gmfdist convert IN OUT``: write a matrix or a vector in another format."""

from __future__ import annotations

import argparse
import sys

import numpy as np

from gmfdist import io
from gmfdist.backends.startup import start
from gmfdist.cli.common import add_reading, check_outputs, read_matrix
from gmfdist.display.words import printable
from gmfdist.errors import InputError
from gmfdist.parallel import SERIAL
from gmfdist.parallel.launched import launched_as

_EPILOG = """\
examples:
  gmfdist convert west0479.rua west0479.mtx
  gmfdist convert problem.mat:b b.npy
  mpiexec -n 8 python -m gmfdist convert graph.txt.gz graph.petsc --ids nodes.csv

A single dense column is written as a vector. .npy, .csv and .txt are dense formats."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.add_argument("matrix", metavar="IN", help="a file, FILE:NAME, or gallery:NAME:ARGS")
    parser.add_argument("out", metavar="OUT", help=f"by its extension: {', '.join(io.MATRIX_EXTENSIONS)}")
    parser.add_argument("--ids", metavar="FILE", help="write a CSV of the node id of each row and column")
    parser.add_argument("--quiet", action="store_true", help="print no summary")
    add_reading(parser)


def execute(args: argparse.Namespace) -> int:
    comm = start("auto")[1] if launched_as()[1] > 1 else SERIAL
    check_outputs(comm, {"OUT": args.out, "--ids": args.ids}, [args.matrix])
    matrix = read_matrix(args.matrix, vars(args), None, comm)
    block = matrix.block
    if args.ids and (matrix.row_ids is None or matrix.column_ids is None):
        raise InputError(f"--ids: {args.matrix} has no ids for its rows and columns")
    io.write_matrix(args.out, matrix)
    if args.ids:
        m, n = block.shape
        part = comm.share(m + n)
        rows, columns = range(part.start, min(part.stop, m)), range(max(part.start - m, 0), part.stop - m)
        ids = matrix.row_labels(rows), matrix.column_labels(columns)
        table = {
            "axis": np.array(["row"] * len(rows) + ["column"] * len(columns), object),
            "index": np.array([*rows, *columns], int),
            "node": np.array([node for some in ids if some is not None for node in some.tolist()], object),
        }
        io.write_table(args.ids, table, comm)
    entries = comm.sum(block.local.size)
    if comm.rank == 0 and not args.quiet:
        dropped = "; the ids are not in it (--ids FILE keeps them)" * (
            matrix.row_ids is not None and not args.ids
        )
        size = f"{block.shape[0]:,} × {block.shape[1]:,}, {entries:,} entries"
        size += f"; {printable(matrix.edges)}" if matrix.edges else ""
        print(f"{args.matrix} ({matrix.format}, {size}) → {args.out}{dropped}", file=sys.stderr)
    return 0
