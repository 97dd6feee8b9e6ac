"""Products with SciPy and NumPy arrays, and with a LinearOperator."""

from __future__ import annotations

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from gmfdist.backends.protocols import Block
from gmfdist.errors import InputError


def _times(array: Any, x: Block) -> Block:
    if not sp.issparse(array):
        return x @ array.T
    # Row by row: transposing the block twice costs more than reading the matrix again.
    return (array @ x[0])[None] if len(x) == 1 else np.array([array @ row for row in x])


class ArrayProduct:
    """A ``protocols.Product`` with a sparse or dense array on one process."""

    def __init__(self, array: Any) -> None:
        self._array = array

    @cached_property
    def _transpose(self) -> Any:
        return self._array.T

    def apply(self, x: Block, out: Block | None = None) -> Block:
        return _times(self._array, x)

    def adjoint(self, x: Block) -> Block:
        return _times(self._transpose, x.conj()).conj()

    def close(self) -> None:
        pass


@contextmanager
def _explained(name: str) -> Iterator[None]:
    """Turn a failure in SciPy's LinearOperator wrapper into an ``InputError`` that names its cause.

    An error within the user's own routine stays as it is.
    """
    try:
        yield
    except (NotImplementedError, TypeError, ValueError) as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        in_wrapper = frame.f_globals.get("__name__") == LinearOperator.__module__
        if isinstance(error, NotImplementedError) or (in_wrapper and "not callable" in str(error)):
            raise InputError(
                f"A has no {name}, and both its product and the adjoint one are needed: give the "
                "LinearOperator, or the one that it was made from, a matvec and an rmatvec. "
                "With eigen=True, a Hermitian A needs only the first"
            ) from None
        if in_wrapper:
            raise InputError(
                f"the {name} of A does not return a vector of the right length: {error}"
            ) from None
        raise


class OperatorProduct:
    """A ``protocols.Product`` with the user's LinearOperator.

    Its routines are given copies, and what they return is copied, so they may reuse their storage.
    """

    def __init__(self, operator: Any, dtype: np.dtype) -> None:
        self.operator, self._dtype = operator, dtype

    def _each(self, name: str, x: Block, length: int) -> Block:
        y = np.empty((len(x), length), self._dtype)
        for j, row in enumerate(x):
            with _explained(name):
                product = np.asarray(getattr(self.operator, name)(row.copy())).reshape(-1)
            if product.dtype.kind == "c" and self._dtype.kind != "c":
                raise InputError("A is declared real but its product is complex: give it dtype=complex")
            y[j] = product
        return y

    def apply(self, x: Block, out: Block | None = None) -> Block:
        return self._each("matvec", x, self.operator.shape[0])

    def adjoint(self, x: Block) -> Block:
        return self._each("rmatvec", x, self.operator.shape[1])

    def close(self) -> None:
        pass
