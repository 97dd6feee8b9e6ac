"""What a checkpoint knows its inputs by, so that it can refuse others. Everything here is collective.

An input is described by a plain value, which a refusal shows, or by a dictionary with a hash.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, fields, is_dataclass
from typing import Any

import numpy as np

from gmfdist.errors import InputError
from gmfdist.functions import Function
from gmfdist.operators.matrix import MatrixFree
from gmfdist.options import Options
from gmfdist.parallel import Comm, hashes
from gmfdist.parallel.random_vectors import Stream, gaussian
from gmfdist.parallel.rowblock import RowBlock

_MAY_CHANGE = "memory", "engine", "time_limit", "checkpoint"
"""These options do not change what is asked for."""
_POINTS = np.outer([-1, 1], np.geomspace(1e-12, 1e12, 193)).ravel()
"""A Python function is known by its name, and by its values at these points in single precision."""


def of_vectors(comm: Comm, part: range, columns: np.ndarray) -> dict[str, Any]:
    """Describe vectors of which this rank has the rows ``part``."""
    return {"count": columns.shape[1], "hash": hashes.of_vectors(comm, part.start, columns)}


def of_matrix(A: RowBlock | MatrixFree) -> dict[str, Any]:
    """Describe A by its entries, or else by all the digits of its product with a random vector."""
    if isinstance(A, RowBlock):
        return {"shape": A.shape, "single": A.single, "hash": hashes.of_matrix(A)}
    image = A.product.apply(gaussian(0, A.columns, Stream.OPERATOR_INPUT)[None].astype(A.dtype))
    return {"shape": A.shape, "single": A.single, "product": of_vectors(A.comm, A.rows, image.T)}


def of_options(options: Options) -> dict[str, Any]:
    """Describe each option that is part of the question."""
    values = {**vars(options), "poles": str(options.poles)}
    return {each.name: values[each.name] for each in fields(options) if each.name not in _MAY_CHANGE}


def _of_function(f: Function) -> str:
    if not f.from_python:
        return f.name
    try:
        with np.errstate(all="ignore"):
            values = np.nan_to_num(f(_POINTS).astype(np.complex64))
    except InputError:  # The user's function need not take every number.
        return f.name
    return f"{f.name} with the values {hashlib.sha256(values.tobytes()).hexdigest()[:8]}"


def _plain(value: Any) -> Any:
    if isinstance(value, Function):
        return _of_function(value)
    if is_dataclass(value) and not isinstance(value, type):
        value = list(asdict(value).values())
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value


def of_settings(comm: Comm, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Describe the other arguments of a call, which are the same on all ranks."""
    return comm.once(lambda: {name: _plain(value) for name, value in settings.items()})
