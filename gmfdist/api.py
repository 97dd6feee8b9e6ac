"""``apply`` and ``MatrixFunction``."""

from __future__ import annotations

import copy
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gmfdist.errors import ConvergenceError, ConvergenceWarning, InputError
from gmfdist.evaluator import Evaluator
from gmfdist.functions import Function, as_function
from gmfdist.inputs import adopt_matrix, adopt_vectors, is_petsc
from gmfdist.options import Options
from gmfdist.result import Result


def open_evaluator(A: Any, keywords: dict[str, Any]) -> Evaluator:
    """An evaluator for any matrix that ``apply`` takes."""
    options = Options.parse(keywords)
    matrix, engine = adopt_matrix(A, options.engine)
    return Evaluator(matrix, replace(options, engine=engine))


def _functions(f: Any) -> tuple[list[Function], bool]:
    """The functions, and whether there was just one."""
    if f is None:
        return [], True
    if not isinstance(f, list | tuple):
        return [as_function(f)], True
    if not f:
        raise InputError("the list of functions is empty")
    return [as_function(each) for each in f], False


class MatrixFunction:
    """The linear map f◇(A), which keeps its factorizations from one vector to the next.

    Takes the arguments of ``apply`` but b. Use it in a ``with`` block, or call ``close``: under MPI every
    method is collective, and nothing is freed otherwise.
    """

    __array_ufunc__ = None  # so that NumPy leaves `b @ F` alone

    def __init__(self, A: Any, f: Any, *, gram: Any = None, **options: Any) -> None:
        self._f, self._gram = _functions(f), _functions(gram)
        if f is None and gram is None:
            raise InputError("f must be a name, an expression in z or a callable, not None")
        self._gives_vecs, self._adjoint = is_petsc(A, "Mat"), False
        self._open = [open_evaluator(A, options)]  # shared with the adjoint, which closes with this one

    @property
    def _evaluator(self) -> Evaluator:
        if not self._open:
            raise InputError("this MatrixFunction is closed")
        return self._open[0]

    @property
    def _turned(self) -> bool:
        """Whether A and Aᴴ change places; a function of the Gram matrix is its own adjoint but for conj f."""
        return self._adjoint and bool(self._f[0])

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self._evaluator.shape
        return (n, n) if not self._f[0] else (n, m) if self._adjoint else (m, n)

    @property
    def dtype(self) -> np.dtype:
        evaluator = self._evaluator
        point = np.array([evaluator.planner.spectrum.top * evaluator.T.scale])
        return np.result_type(evaluator.T.dtype, *(f(point) for f in self._f[0] or self._gram[0]))

    @property
    def H(self) -> MatrixFunction:
        """The adjoint, which shares this one's factorizations."""
        other = copy.copy(self)
        other._adjoint = not self._adjoint
        other._f, other._gram = (
            ([f.conjugate() for f in fs], single) for fs, single in (self._f, self._gram)
        )
        return other

    def _compute(self, b: Any, as_vecs: bool) -> Result:
        evaluator = self._evaluator
        part, shape = (
            (evaluator.outputs, evaluator.shape[::-1])
            if self._turned
            else (evaluator.inputs, evaluator.shape)
        )
        columns, one_vector = adopt_vectors(b, part, shape, evaluator.comm)
        result = evaluator.evaluate(self._f[0], columns, gram=self._gram[0], adjoint=self._turned)

        def shaped(result: Result, one_function: bool) -> Result:
            y: Any = result.y
            if as_vecs:
                from gmfdist.engines.petsc.objects import to_vec

                y = [to_vec(column, evaluator.comm) for column in y.T]
            return replace(result, y=(y[0] if as_vecs else y[:, 0]) if one_vector and one_function else y)

        if result.gram is not None:
            result = replace(result, gram=shaped(result.gram, self._gram[1]))
        return shaped(result, (self._f if self._f[0] else self._gram)[1])

    def _apply(self, b: Any) -> Result:
        result = self._compute(b, self._gives_vecs)
        if not result.converged:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
        return result

    def apply(self, b: Any) -> Result:
        """f◇(A) b with its bound. Warns if it missed the tolerance."""
        return self._apply(b)

    def _product(self, b: Any, as_vecs: bool) -> Any:
        result = self._compute(b, as_vecs)
        if not result.converged:
            raise ConvergenceError(result)
        return result.y

    def __matmul__(self, b: Any) -> Any:
        """f◇(A) b. Raises ``ConvergenceError`` if it missed the tolerance."""
        return self._product(b, self._gives_vecs)

    def close(self) -> None:
        while self._open:
            self._open.pop().close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        while self._open:
            self._open.pop().__exit__(*failure)


def apply(A: Any, f: Any, b: Any, *, gram: Any = None, **options: Any) -> Result:
    """Compute y = f◇(A) b = U f(Σ) Vᴴ b, over the positive singular values of A.

    Parameters
    ----------
    A
        A SciPy sparse array or matrix, a NumPy array, a ``LinearOperator``, or a PETSc ``Mat``.
    f
        A name (``"sqrt"``, ``"polar"``, ``"pinv"``, ``"tikhonov(0.1)"``), an expression in z, a callable
        on arrays, or a list of them.
    b
        A vector or a matrix of columns; with a ``Mat``, a ``Vec`` or a list of them.
    gram
        Functions h for which ``result.gram`` gives h(AᴴA) b from the same basis. With ``f=None`` that is
        the result itself.
    **options
        The flags of ``gmfdist run``, with _ for -: ``tol``, ``transpose``, ``poles``, and so on.

    Returns
    -------
    Result
        With a ``ConvergenceWarning`` if ``result.converged`` is false.
    """
    with MatrixFunction(A, f, gram=gram, **options) as F:
        return F._apply(b)
