"""Other libraries' containers as NumPy or SciPy arrays. Nothing sparse becomes dense.

No such library is imported here, since a user who has one of its objects has imported it already.
"""

from __future__ import annotations

import os
import re
import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmfdist.errors import InputError, warn

SAVED_INDEX = "Unnamed: 0"
"""The name that pandas gives to a saved index when it reads a CSV back."""
_GRAPH = "gmfdist.network takes it; for its matrix, use "
_CONVERSIONS = {
    "anndata": "pass its matrix, as adata.X",
    "networkx": _GRAPH + "networkx.to_scipy_sparse_array(graph)",
    "igraph": _GRAPH + "graph.get_adjacency_sparse()",
    "dask": "use its .compute()",
    "xarray": "pass its .data",
    "cupy": "copy it to the host with its .get()",
    "cupyx": "copy it to the host with its .get()",
    "polars": "select its numeric columns, and use .to_numpy()",
    "pyarrow": "use its .to_pandas()",
    "pandas": "pass a DataFrame or a Series",
    "scipy": "use scipy.sparse.csr_array",
    "sklearn": "pass its .data",
}
_IN_GENERAL = "convert it to a NumPy array or a SciPy sparse array (a matrix may be a LinearOperator too)"


def is_instance(thing: Any, module: str, *kinds: str) -> bool:
    """Return whether ``thing`` is of one of the classes named ``kinds`` in a module, without importing it."""
    loaded = sys.modules.get(module)
    return any(isinstance(thing, getattr(loaded, kind, ())) for kind in kinds)


def type_name(thing: Any) -> str:
    """Return the name of an object's type with its library, such as ``pandas.DataFrame``."""
    library, name = type(thing).__module__.partition(".")[0], type(thing).__name__
    return name if library == "builtins" else f"{library}.{name}"


def scalar_type(dtype: Any, what: str) -> np.dtype:
    """Return the double-precision type for ``dtype``, or refuse ``what`` if it holds no numbers."""
    if np.dtype(dtype).kind not in "biufc":
        raise InputError(f"{what} must hold numbers, not {np.dtype(dtype)}")
    return np.dtype(complex if np.dtype(dtype).kind == "c" else float)


def in_single_precision(thing: Any) -> bool:
    """Return whether a container's numbers are in single precision.

    For a frame, all its columns of floats must be.
    """
    dtypes = (
        list(thing.dtypes) if is_instance(thing, "pandas", "DataFrame") else [getattr(thing, "dtype", "")]
    )
    names = [name for dtype in dtypes if re.search("float|complex", name := str(dtype).lower())]
    return bool(names) and all(re.search("float32|complex64", name) for name in names)


def check_filled(column: Any, what: str) -> None:
    """Refuse a pandas Series with a missing value."""
    if (gaps := column.isna().to_numpy(bool)).any():
        label = column.index[gaps][:1].tolist()[0]
        raise InputError(f"{what} has a missing value (NaN) at {label!r}: use .fillna(0) or .dropna()")


def column_numbers(column: Any, what: str) -> np.ndarray:
    """Return a pandas Series of any dtype as real or complex doubles, or refuse it."""
    check_filled(column, what)
    kind = column.dtype.kind
    if column.dtype == np.dtype(object):
        inferred = sys.modules["pandas"].api.types.infer_dtype(column)
        numeric = inferred in ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
        kind = "c" if inferred == "complex" else "f" if numeric else kind
    if kind not in "biufc":
        raise InputError(
            f"{what} must hold numbers, not {column.dtype}: encode it with pandas.get_dummies, make it the "
            "index with .set_index, or convert it with pandas.to_numeric"
        )
    return np.asarray(column.to_numpy(complex if kind == "c" else float))


def _stored(column: Any, what: str) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the places and values of a column's entries, and whether the rest were missing, not 0."""
    if is_instance(array := column.array, "pandas.arrays", "SparseArray"):
        missing = bool(sys.modules["pandas"].isna(array.fill_value))
        if missing or array.fill_value == 0:
            values = array.sp_values.astype(scalar_type(array.sp_values.dtype, what))
            return array.sp_index.indices, values, missing and len(values) < len(array)
    values = column_numbers(column, what)
    return (places := np.flatnonzero(values)), values[places], False


def _from_frame(frame: Any, what: str) -> Any:
    """Convert a pandas frame to a NumPy array, or to a SciPy sparse array if any column is sparse."""
    if SAVED_INDEX in frame.columns:
        warn(f"the column {SAVED_INDEX!r} of {what} is taken as data; if it is an index, use index_col=0")
    dtypes = list(frame.dtypes)
    doubles = all(isinstance(dtype, np.dtype) and dtype == np.float64 for dtype in dtypes)
    if doubles and not np.isnan(whole := frame.to_numpy(float)).any():
        return whole
    columns = ((column, f"the column {name!r} of {what}") for name, column in frame.items())
    if not any(is_instance(dtype, "pandas", "SparseDtype") for dtype in dtypes):
        return np.column_stack([column_numbers(*each) for each in columns])
    places, values, missing = zip(*(_stored(*each) for each in columns), strict=True)
    if any(missing):
        warn(
            f"{what} is sparse with NaN as its fill value; the entries that it does not store are taken as 0"
        )
    pointers = np.cumsum([0, *map(len, places)])
    return sp.csc_array((np.concatenate(values), np.concatenate(places), pointers), frame.shape)


def _from_coordinates(values: np.ndarray, places: np.ndarray, shape: tuple[int, ...], what: str) -> Any:
    """Build a sparse matrix from coordinates, or a dense vector, since every vector in gmfdist is dense."""
    if len(shape) not in (1, 2):
        raise InputError(f"{what} must have one or two dimensions, but its shape is {shape}")
    values = values.astype(scalar_type(values.dtype, what))
    if len(shape) == 2:
        return sp.coo_array((values, tuple(places)), shape)
    return sp.coo_array((values, (places[0], np.zeros_like(places[0]))), (*shape, 1)).toarray()[:, 0]


def _from_pydata(array: Any, what: str) -> Any:
    """Convert an array of the package ``sparse`` to a SciPy sparse matrix or a dense vector."""
    if array.fill_value != 0:
        raise InputError(
            f"{what} is a {type_name(array)} filled with {array.fill_value}, not with 0: use its .todense()"
        )
    array = array.asformat("coo")
    return _from_coordinates(array.data, array.coords, array.shape, what)


def _from_torch(tensor: Any, what: str) -> Any:
    torch = sys.modules["torch"]
    if tensor.device.type != "cpu":
        raise InputError(f"{what} is a torch.Tensor on the device {tensor.device}: use its .cpu()")

    def numbers(dense: Any) -> np.ndarray:
        return np.asarray(
            dense.to(torch.complex128 if dense.is_complex() else torch.float64).numpy(force=True)
        )

    if (tensor := tensor.detach()).layout == torch.strided:
        return numbers(tensor)
    if tensor.dense_dim():
        raise InputError(
            f"{what} is a torch.Tensor with dense rows in a sparse one: use .to_dense().to_sparse()"
        )
    tensor = tensor.to_sparse_coo().coalesce()
    return _from_coordinates(numbers(tensor.values()), tensor.indices().numpy(), tuple(tensor.shape), what)


def _from_anything(thing: Any, what: str) -> np.ndarray:
    """Convert an object by NumPy, which takes nested lists and whatever offers it an array."""
    if np.ma.is_masked(thing):
        raise InputError(f"{what} has masked entries: fill them first")
    plain = isinstance(thing, np.ndarray | list | tuple) or np.isscalar(thing)
    advice = _CONVERSIONS.get(type(thing).__module__.partition(".")[0], _IN_GENERAL)
    refusal = InputError(f"{what} must hold numbers, and cannot be a {type_name(thing)}: {advice}")
    if is_instance(thing, "anndata", "AnnData", "Raw") or is_instance(thing, "networkx", "Graph"):
        raise refusal  # NumPy would take them for lists, of rows or of nodes.
    try:
        array = np.asarray(thing)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{what} is not an array of numbers: {error}") if plain else refusal from None
    if not plain and array.dtype.kind not in "biufc":
        raise refusal
    return array


def unwrapped(thing: Any, what: str) -> Any:
    """Return the user's container as a NumPy array or a SciPy sparse array of doubles.

    The result may share the user's memory. ``what`` names the container in messages.
    """
    if isinstance(thing, str | os.PathLike):
        raise InputError(
            f"{what} must hold numbers, not a name: load it first, as with scipy.io.mmread or numpy.load"
        )
    if is_instance(thing, "pandas", "DataFrame"):
        thing = _from_frame(thing, what)
    elif is_instance(thing, "pandas", "Series"):
        thing = column_numbers(thing, what)
    elif is_instance(thing, "sparse", "SparseArray"):
        thing = _from_pydata(thing, what)
    elif is_instance(thing, "torch", "Tensor"):
        thing = _from_torch(thing, what)
    elif type_name(thing).startswith("anndata.") and hasattr(thing, "format") and not sp.issparse(thing):
        thing = thing.to_memory()  # This is the sparse X of a file that is still open.
    elif not sp.issparse(thing):
        thing = _from_anything(thing, what)
    return thing.astype(scalar_type(thing.dtype, what), copy=False)
