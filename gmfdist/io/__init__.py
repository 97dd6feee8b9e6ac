"""Reading and writing matrices and vectors, each rank its own share.

A function that takes ``comm`` is collective, and raises the same ``InputError`` on every rank.
Nothing here starts MPI or imports PETSc.
"""

from gmfdist.io.atomic import atomic_path, write_text
from gmfdist.io.detect import FORMATS
from gmfdist.io.reading import read_matrix
from gmfdist.io.request import MatrixFile
from gmfdist.io.sources import rebase, source_file
from gmfdist.io.table_options import TableOptions
from gmfdist.io.text.lines import read_text
from gmfdist.io.vectors import read_vectors, result_labels, vectors_for
from gmfdist.io.writing import MATRIX_EXTENSIONS, check_writable, write_matrix, write_table, write_vectors

__all__ = [
    "FORMATS",
    "MATRIX_EXTENSIONS",
    "MatrixFile",
    "TableOptions",
    "atomic_path",
    "check_writable",
    "read_matrix",
    "read_text",
    "read_vectors",
    "rebase",
    "result_labels",
    "source_file",
    "vectors_for",
    "write_matrix",
    "write_table",
    "write_text",
    "write_vectors",
]
