"""Writers of sample files that share no code with the readers, and two ways to read one."""

import h5py
import numpy as np
import pyarrow.parquet
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import strategies as st

from gmfdist.errors import InputError
from gmfdist.io import read_matrix

seeds = st.integers(0, 2**32)


def dense(local):
    return local if isinstance(local, np.ndarray) else local.toarray()


def load(path, format=None, **how):
    return dense(read_matrix(str(path), format=format, **how).block.local)


def refused(path, cause, format=None, **how):
    with pytest.raises(InputError, match=cause) as caught:
        read_matrix(str(path), format=format, **how)
    assert str(path).partition(":")[0] in str(caught.value)


def saved(folder, content, name="sample.txt"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def sample(seed, shape=(7, 5), complex_=False):
    """Half zeros, magnitudes from 1e-6 to 1e6, and an entry in the last place."""
    rng = np.random.default_rng(seed)
    a = rng.standard_normal(shape) * 10.0 ** rng.integers(-6, 7, shape)
    a = a + 1j * rng.standard_normal(shape) if complex_ else a
    a[rng.random(shape) < 0.5] = 0
    a[-1, -1] = 1.25
    return a


def with_symmetry(a, symmetry):
    low = np.tril(a, -1)
    return {
        "general": lambda: a,
        "symmetric": lambda: low + low.T + np.diag(a.diagonal()),
        "skew-symmetric": lambda: low - low.T,
        "hermitian": lambda: low + low.conj().T + np.diag(a.diagonal().real),
    }[symmetry]()


def petsc_bytes(a, index=">i4", scalar=">f8"):
    if a.ndim == 1:
        return np.array([1211214, len(a)], index).tobytes() + a.astype(scalar).tobytes()
    a = sp.csr_array(a)
    integers = np.array([1211216, *a.shape, a.nnz, *np.diff(a.indptr), *a.indices], index)
    return integers.tobytes() + a.data.astype(scalar).tobytes()


def harwell_boeing_text(a, kind="RUA", rutherford=False):
    """Fields without blanks between them, and D exponents, as the oldest files have."""
    a = sp.csc_array(a if kind[1] in "UR" else np.tril(a))

    def cards(fields, count):
        return ["".join(fields[at : at + count]) for at in range(0, len(fields), count)]

    sections = [
        cards([f"{k + 1:2}" if a.nnz < 99 else f"{k + 1:5}" for k in some], 9)
        for some in (a.indptr, a.indices)
    ]
    values = [] if kind[0] == "P" else a.data.view(float)
    sections.append(cards([f"{value:23.16E}".replace("E", "D") for value in values], 3))
    counts = [sum(map(len, sections)), *map(len, sections), *[0] * (not rutherford)]
    integers = f"(9I{2 if a.nnz < 99 else 5})"
    head = [
        f"{'A title, with 3 4 5 in it':72}KEY",
        "".join(f"{count:14}" for count in counts),
        f"{kind.lower() if rutherford else kind:14}" + "".join(f"{k:14}" for k in (*a.shape, a.nnz, 0)),
        f"{integers:16}{integers:16}{'' if kind[0] == 'P' else '(1P,3D23.16)'}",
    ]
    return "\n".join([*head, *(line for section in sections for line in section)]) + "\n"


def save_hdf5_group(path, matrix, **attributes):
    with h5py.File(path, "w") as file:
        group = file.create_group("X")
        group.attrs.update({"shape": matrix.shape, **attributes})
        for name in ("data", "indices", "indptr"):
            group[name] = getattr(matrix, name)


def save_matlab_73(path, variables):
    """HDF5 after MATLAB's header: arrays transposed, complex as (real, imag), sparse as jc, ir and data."""

    def stored(values):
        return values.view([("real", float), ("imag", float)]) if np.iscomplexobj(values) else values

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if sp.issparse(value):
                value, item = sp.csc_array(value), file.create_group(name)
                item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                item["jc"], item["ir"] = value.indptr.astype("u8"), value.indices.astype("u8")
                item["data"] = stored(value.data)
            else:
                item = file.create_dataset(name, data=stored(np.ascontiguousarray(value.T)))
            item.attrs["MATLAB_class"] = np.bytes_("char" if value.dtype == np.uint16 else "double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _text(a):
    return "".join(",".join(f"{value:.17e}" for value in row) + "\n" for row in a)


def _edges(a):
    """Edges of weight 0 keep every row and column in the graph."""
    entries = [(i, j) for i, j in np.ndindex(a.shape) if a[i, j] or 0 in (i, j)]
    return "source,target,weight\n" + "".join(f"{3 * i},{3 * j},{a[i, j]:.17e}\n" for i, j in entries)


def _parquet(path, a):
    i, j = np.transpose([(i, j) for i, j in np.ndindex(a.shape) if a[i, j] or 0 in (i, j)])
    table = pyarrow.table({"source": 3 * i, "target": 3 * j, "weight": a[i, j]})
    pyarrow.parquet.write_table(table, path, row_group_size=max(5, len(i) // 12), write_page_checksum=True)


def _libsvm(a):
    """The last column is given even where it is 0, since nothing else tells the width."""
    rows = (" ".join(f"{j + 1}:{x:.17e}" for j, x in enumerate(row) if x or j == len(row) - 1) for row in a)
    return "".join(f"{(-1) ** i:+} {row}\n" for i, row in enumerate(rows))


# How to save a square real matrix under each name.
WRITERS = {
    "sparse.mtx": lambda path, a: scipy.io.mmwrite(path, sp.coo_array(a)),
    "dense.mtx": lambda path, a: scipy.io.mmwrite(path, a),
    "a.rua": lambda path, a: path.write_text(harwell_boeing_text(a)),
    "sparse.mat": lambda path, a: scipy.io.savemat(path, {"A": sp.csc_array(a)}, do_compression=True),
    "dense.mat": lambda path, a: scipy.io.savemat(path, {"A": a}, do_compression=True),
    "sparse73.mat": lambda path, a: save_matlab_73(path, {"A": sp.csc_array(a)}),
    "dense73.mat": lambda path, a: save_matlab_73(path, {"A": a}),
    "csr.h5": lambda path, a: save_hdf5_group(path, sp.csr_array(a), format="csr"),
    "csc.h5": lambda path, a: save_hdf5_group(path, sp.csc_array(a), **{"encoding-type": "csc_matrix"}),
    "c.npy": np.save,
    "fortran.npy": lambda path, a: np.save(path, np.asfortranarray(a).astype(">f8")),
    "dense.npz": lambda path, a: np.savez_compressed(path, M=np.asfortranarray(a), b=a[0]),
    **{
        f"{kind}.npz": lambda path, a, kind=kind: sp.save_npz(path, sp.coo_matrix(a).asformat(kind))
        for kind in ("csr", "csc", "coo", "bsr")
    },
    "a.petsc": lambda path, a: path.write_bytes(petsc_bytes(a)),
    "wide.petsc": lambda path, a: path.write_bytes(petsc_bytes(a, ">i8") + petsc_bytes(a[0], ">i8")),
    "dense.csv": lambda path, a: path.write_text(_text(a)),
    "edges.csv": lambda path, a: path.write_text(_edges(a)),
    "edges.parquet": _parquet,
    "a.libsvm": lambda path, a: path.write_text(_libsvm(a)),
}
