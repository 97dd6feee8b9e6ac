"""HDF5: dense datasets, and sparse groups as SciPy users, AnnData, h5sparse and MATLAB 7.3 write them."""

from __future__ import annotations

import io
import re
from contextlib import ExitStack
from typing import Any

import h5py
import numpy as np

from gmfdist.io.arrays import (
    Compressed,
    from_compressed,
    from_coordinates,
    from_dense,
    is_numeric,
    stated_shape,
    stored_by_columns,
)
from gmfdist.io.assemble import csr_share
from gmfdist.io.atomic import Output
from gmfdist.io.request import MatrixFile, ReadRequest
from gmfdist.parallel.comm import start_of
from gmfdist.parallel.rowblock import RowBlock

_NAME = "HDF5"


class _Pairs:
    """A complex view of a dataset whose last axis has the real and imaginary parts, as PETSc writes it."""

    dtype = np.dtype(complex)

    def __init__(self, dataset: Any) -> None:
        self.dataset, self.shape = dataset, dataset.shape[:-1]

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.dataset[key] @ np.array([1, 1j])


def _property(group: Any, *names: str) -> Any:
    """Return a group's attribute or small dataset with one of these ``names``, or None."""
    for name in names:
        if name in group.attrs:
            return group.attrs[name]
        if isinstance(group.get(name), h5py.Dataset) and group[name].size <= 2:
            return group[name][()]
    return None


def _sparse_shape(group: Any) -> Any:
    """Return the stated shape of a sparse group, () if it states none, and None for any other group."""
    if "MATLAB_sparse" in group.attrs:
        return int(np.ravel(group.attrs["MATLAB_sparse"])[0]), len(group["jc"]) - 1
    if "data" in group and ({"indptr", "indices"} <= set(group) or {"row", "col"} <= set(group)):
        shape = _property(group, "shape", "h5sparse_shape")
        return () if shape is None else tuple(np.ravel(shape).tolist())
    return None


def _contents(file: Any) -> dict[str, tuple[int, ...]]:
    """Return the shape of each matrix and vector in the file, by its path."""
    shapes: dict[str, tuple[int, ...]] = {}
    closed = ["#refs#/", "#subsystem#/"]

    def visit(name: str, item: Any) -> None:
        if name.startswith(tuple(closed)):
            return
        if isinstance(item, h5py.Group):
            if (shape := _sparse_shape(item)) is not None:
                shapes[name or "/"] = shape
                closed.append(name and name + "/")
        elif isinstance(item, h5py.Dataset) and item.shape and is_numeric(item.dtype):
            kind = str(item.attrs.get("MATLAB_class", ""))
            if not kind:
                shapes[name] = item.shape
            elif re.search("double|single|int|logical", kind) and "MATLAB_empty" not in item.attrs:
                shapes[name] = item.shape[::-1]

    visit("", file)
    file.visititems(visit)
    return shapes


def _stored(request: ReadRequest, item: Any) -> Any:
    """Return an HDF5 item as a ``Compressed``, the arguments of ``from_coordinates``, or a dense array."""
    for dataset in item.values() if isinstance(item, h5py.Group) else [item]:
        if isinstance(dataset, h5py.Dataset) and (dataset.is_virtual or dataset.external):
            raise request.error(
                f"{dataset.name} keeps its data in other files; copy it into one with h5repack"
            )
    if isinstance(item, h5py.Dataset):
        return _Pairs(item) if np.any(item.attrs.get("complex")) and item.shape[1:] == (2,) else item
    shape = stated_shape(request, _sparse_shape(item))
    if "MATLAB_sparse" in item.attrs:
        # A matrix of zeros has only jc.
        return Compressed(
            shape, item["jc"], item.get("ir", np.empty(0, int)), item.get("data", np.empty(0)), True
        )
    if "indptr" not in item:
        return shape, item["row"], item["col"], item["data"]
    stated = _property(item, "format", "encoding-type", "h5sparse_format", "sparse_format")
    by_columns = stored_by_columns(request, shape, item["indptr"], stated)
    return Compressed(shape, item["indptr"], item["indices"], item["data"], by_columns)


def read(request: ReadRequest) -> MatrixFile:
    """Read a dense dataset or a sparse group from an HDF5 file. Collective."""
    with ExitStack() as stack:
        with request.local(_NAME):
            file = stack.enter_context(h5py.File(stack.enter_context(request.stream.random_access()), "r"))
            shapes = _contents(file)
            names = {name.replace("Problem/", "Problem."): name for name in shapes}
            item = file[names[request.choose({short: shapes[name] for short, name in names.items()})]]
            stored, from_matlab = _stored(request, item), "MATLAB_class" in item.attrs
        if isinstance(stored, Compressed):
            block = from_compressed(request, stored, _NAME)
        elif isinstance(stored, tuple):
            block = from_coordinates(request, *stored, library=_NAME)  # type: ignore[misc]
        else:
            block = from_dense(request, stored, from_matlab, _NAME)
    return MatrixFile(block, "mat" if from_matlab else "hdf5")


class _Deferring(io.FileIO):
    """A file that keeps a failure to write for later, because HDF5 cannot close a file after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            self.failure = error
            return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0


def _write(output: Output, arrays: dict[str, np.ndarray], group: str = "/", **attributes: Any) -> None:
    """Write distributed arrays as the datasets of one group. Collective.

    Rank 0 has HDF5 lay out contiguous datasets, and then the ranks' rows go to their offsets.
    """
    comm, offsets = output.comm, {}
    lengths = {name: start_of(len(array), comm)[1] for name, array in arrays.items()}
    with output.local():
        if comm.rank == 0:
            with (
                _Deferring(output.descriptor, "r+", closefd=False) as raw,
                h5py.File(raw, "w") as file,
            ):
                parent = file.require_group(group)
                parent.attrs.update(attributes)
                for name, array in arrays.items():
                    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                    shape = (lengths[name], *array.shape[1:])
                    offsets[name] = parent.create_dataset(
                        name, shape, array.dtype, dcpl=layout
                    ).id.get_offset()
            if raw.failure is not None:
                raise raw.failure
    for name, array in arrays.items():
        output.end = offsets.get(name) or 0
        output.append([array])


def write_dense(output: Output, local: np.ndarray, length: int) -> None:
    """Write the ranks' rows as the dataset ``y``. Collective."""
    _write(output, {"y": local})


def write_sparse(output: Output, block: RowBlock) -> None:
    """Write a sparse matrix as the group ``A`` of CSR arrays. Collective."""
    _write(output, csr_share(block), "A", format="csr", shape=block.shape)
