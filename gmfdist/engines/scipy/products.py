"""Products with SciPy and NumPy arrays, and with a LinearOperator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmfdist.engines.protocols import Block
from gmfdist.errors import InputError


def _times(array: Any, x: Block) -> Block:
    if not sp.issparse(array):
        return x @ array.T
    # Row by row: transposing the block twice costs more than reading the matrix again.
    return (array @ x[0])[None] if len(x) == 1 else np.array([array @ row for row in x])


class ArrayProduct:
    def __init__(self, array: Any) -> None:
        self._array, self._transpose = array, array.T

    def apply(self, x: Block, out: Block | None = None) -> Block:
        return _times(self._array, x)

    def adjoint(self, x: Block) -> Block:
        return _times(self._transpose, x.conj()).conj()

    def close(self) -> None:
        pass


class OperatorProduct:
    """The user's routines get copies, and what they return is copied: they may reuse their storage."""

    def __init__(self, operator: Any, dtype: np.dtype) -> None:
        self._operator, self._dtype = operator, dtype

    def _each(self, routine: Callable[[np.ndarray], Any], x: Block, length: int) -> Block:
        y = np.empty((len(x), length), self._dtype)
        for j, row in enumerate(x):
            product = np.asarray(routine(row.copy())).reshape(-1)
            if product.dtype.kind == "c" and self._dtype.kind != "c":
                raise InputError("A is declared real but its product is complex: give it dtype=complex")
            y[j] = product
        return y

    def apply(self, x: Block, out: Block | None = None) -> Block:
        return self._each(self._operator.matvec, x, self._operator.shape[0])

    def adjoint(self, x: Block) -> Block:
        try:
            return self._each(self._operator.rmatvec, x, self._operator.shape[1])
        except NotImplementedError:
            raise InputError("A needs its adjoint product too: give the LinearOperator an rmatvec") from None

    def close(self) -> None:
        pass
