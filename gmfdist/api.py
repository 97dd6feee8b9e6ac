"""The entry points for f◇(A) b: ``apply`` for one call, and ``MatrixFunction`` for many."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, Unpack

import numpy as np

from gmfdist.backends.startup import START_IT_FIRST, start_needs_others, start_petsc
from gmfdist.display import words
from gmfdist.display.progress import listener, showing
from gmfdist.errors import ConvergenceError, ConvergenceWarning, InputError, warn
from gmfdist.functions import Function, as_function
from gmfdist.interop.containers import unwrapped
from gmfdist.interop.labels import Labels
from gmfdist.interop.user_objects import adopt_matrix, adopt_vectors, is_petsc, portable
from gmfdist.options import CROSSED, Keywords, Options, lists_options
from gmfdist.parallel import Comm
from gmfdist.parallel.abandoned import close_abandoned, close_later
from gmfdist.parallel.floating import usual_errors
from gmfdist.parallel.norms import normalized
from gmfdist.parallel.random_vectors import Stream, gaussian
from gmfdist.parallel.space import units
from gmfdist.result import Reason, Result, noted
from gmfdist.workspace.memo import Memo
from gmfdist.workspace.workspace import Workspace

_COPIED = "_gives_vecs", "_progress", "_labels"
"""The attributes that a pickled ``MatrixFunction`` keeps as they are."""
_COLUMNS_AT_ONCE = 256
"""``toarray`` takes so many unit vectors in a call."""


def open_workspace(
    A: Any, keywords: Mapping[str, Any], progress: Any = None, copy: bool = False, gram_only: bool = False
) -> Workspace:
    """Return a workspace for any matrix that ``apply`` takes.

    With ``copy``, later changes to A do not reach it.
    """
    options = Options.parse(keywords)
    matrix, engine = adopt_matrix(A, options.engine, copy)
    if options.eigen:
        with matrix.comm.together():
            if Labels.of(A).crossed():
                raise InputError(CROSSED)
    close_abandoned(matrix.comm)
    return Workspace(matrix, replace(options, engine=engine), listener(progress, matrix.comm.rank), gram_only)


def function_list(f: Any) -> tuple[list[Function], bool]:
    """Return the user's f as a list of functions, and whether it was given as a single one."""
    if f is None:
        return [], True
    if not isinstance(f, list | tuple):
        return [as_function(f)], True
    if not f:
        raise InputError("the list of functions is empty")
    return [as_function(each) for each in f], False


def user_vectors(columns: np.ndarray, single: bool, as_vecs: bool, comm: Comm, b: Any = None) -> Any:
    """Return this rank's columns as the user gets them: as an array or as Vecs, and as one or several.

    If the user's b is a Mat, they are one too. If it is a Vec or a list of them, they keep its DM.
    """
    if not as_vecs:
        return columns[:, 0] if single else columns
    from gmfdist.interop.petsc_objects import to_dense_mat, to_vec

    if is_petsc(b, "Mat"):
        return to_dense_mat(columns, comm)
    like = b[0] if isinstance(b, list | tuple) else b
    vecs = [to_vec(column, comm, like if is_petsc(like, "Vec") else None) for column in columns.T]
    return vecs[0] if single else vecs


def _own(f: Any) -> Any:
    """Return the user's f, but a copy of a list, which the user may change later."""
    return list(f) if isinstance(f, list) else f


class _Shared:
    """The workspace that a ``MatrixFunction`` shares with its relatives. It is None once it is closed."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace: Workspace | None = workspace
        comm = workspace.comm  # On one rank, the garbage collector can free everything by itself.
        self._cancel = close_later(self, comm, workspace.close) if comm.size > 1 else lambda: None

    def close(self, failure: type[BaseException] | None = None) -> None:
        workspace, self.workspace = self.workspace, None
        self._cancel()
        if workspace is not None:
            workspace.__exit__(failure)


@lists_options(Keywords)
class MatrixFunction:
    """The linear map f◇(A), or with ``eigen=True`` f(A), which keeps its factorizations between calls.

    ``F @ b`` returns the product, and ``F.apply(b)`` returns it with its bound. SciPy's solvers take F as it
    is; see also ``as_linear_operator`` and ``as_mat``.

    Once it has been called often enough, it builds one approximation for all vectors, and is then linear to
    rounding. ``pickle`` and ``copy.deepcopy`` give a map with the same A, f and options that starts afresh.

    Use it in a ``with`` block, or call ``close``. Under MPI every method is collective, and one that is
    dropped unclosed is freed only when the next is made.

    Parameters
    ----------
    A : matrix
        Any matrix that ``apply`` takes. A stored matrix is copied, and a matrix-free one must not change.
    f : str, callable, list of them, or None
        A name such as ``"sqrt"``, an expression in z, or a callable on arrays.
    gram : str, callable or list of them, optional
        Functions h for which ``result.gram`` gives h(AᴴA) b from the same basis. With ``f=None`` the map is
        h(AᴴA) itself.
    progress : bool or callable, optional
        True shows a line on standard error. A function is called with the step and the relative error bound.
    **options
        The options of the computation, which ``help`` lists. They hold for every call.
    """

    __array_ufunc__ = None  # This makes NumPy leave `b @ F` to __rmatmul__.
    _kept = True
    """Whether the map serves many calls. A is then copied, since it could change under its factorizations."""

    @usual_errors()
    def __init__(
        self, A: Any, f: Any, *, gram: Any = None, progress: Any = None, **options: Unpack[Keywords]
    ) -> None:
        self._set_functions(f, gram, adjoint=False, conjugated=False)
        self._gives_vecs, self._keywords, self._progress = is_petsc(A, "Mat"), options, progress
        self._shared = _Shared(open_workspace(A, options, progress, self._kept))
        self._labels = Labels.of(A).turned(self._workspace.options.transpose)

    def _set_functions(self, f: Any, gram: Any, adjoint: bool, conjugated: bool) -> None:
        """Take the user's functions, for the map or for its ``adjoint``, which may be ``conjugated``."""
        if f is None and gram is None:
            raise InputError("f must be a name, an expression in z or a callable, not None")
        self._given = _own(f), _own(gram)
        parsed = function_list(f), function_list(gram)
        self._adjoint, self._conjugated = adjoint, conjugated
        self._f, self._gram = (
            ([each.conjugate() if adjoint else each for each in functions], single)
            for functions, single in parsed
        )
        changeable = any(each.from_python for functions, _ in parsed for each in functions)
        self._memo = Memo(changeable) if self._kept else None
        self._views: dict[bool, MatrixFunction] = {}

    def _sharing(self, f: Any, gram: Any, adjoint: bool, conjugated: bool) -> MatrixFunction:
        other = object.__new__(MatrixFunction)
        vars(other).update(vars(self))
        other._set_functions(f, gram, adjoint, conjugated)
        return other

    def with_function(self, f: Any, *, gram: Any = None) -> MatrixFunction:
        """Return the map for another function, which shares A and all that is known of it.

        Parameters
        ----------
        f : str, callable, list of them, or None
            The function, as for a new ``MatrixFunction``.
        gram : str, callable or list of them, optional
            Functions h of AᴴA, as for a new ``MatrixFunction``.

        Returns
        -------
        MatrixFunction
            The map with the same options. It is an adjoint or a transpose if this one is. Closing either
            closes both.
        """
        return self._sharing(f, gram, self._adjoint, self._conjugated)

    def __getstate__(self) -> dict[str, Any]:
        """Return what a copy is built from: A, the functions and the options, and no factorization."""
        A, keywords = self._workspace.A, {**self._keywords, "checkpoint": None}
        if A.comm.size > 1:
            raise InputError(
                f"a MatrixFunction that lives on {A.comm.size} ranks cannot be pickled: "
                "send A and f, and make a new one"
            )
        matrix = portable(A, self._gives_vecs)
        own = {name: getattr(self, name) for name in ("_given", "_adjoint", "_conjugated", *_COPIED)}
        return own | {"A": matrix, "_keywords": keywords | {"engine": self._workspace.options.engine}}

    @usual_errors()
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in ("_keywords", *_COPIED)})
        f, gram = state["_given"]
        self._set_functions(f, gram, state["_adjoint"], state["_conjugated"])
        self._shared = _Shared(open_workspace(state["A"], self._keywords, self._progress))

    def __copy__(self) -> MatrixFunction:
        """Return the same map, which shares the factorizations, as a shallow copy does."""
        return self._sharing(*self._given, self._adjoint, self._conjugated)

    def __deepcopy__(self, _: object) -> MatrixFunction:
        """Return the same map on a workspace of its own, without any factorization. Collective."""
        other, workspace = copy.copy(self), self._workspace
        options = replace(workspace.options, checkpoint=None)
        with usual_errors():
            other._shared = _Shared(
                Workspace(workspace.A, options, listener(self._progress, workspace.comm.rank))
            )
        return other

    def __repr__(self) -> str:
        names = words.some(f.name for f in self._f[0] + self._gram[0])
        state = "closed" if self._shared.workspace is None else "{}×{}".format(*self.shape)
        return f"<MatrixFunction: {names}; {state}>"

    @property
    def _workspace(self) -> Workspace:
        if self._shared.workspace is None:
            raise InputError("this MatrixFunction is closed")
        return self._shared.workspace

    @property
    def _turned(self) -> bool:
        """Whether A and Aᴴ change places. The adjoint of h(AᴴA) only conjugates h."""
        return self._adjoint and bool(self._f[0])

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns of the map, over all ranks."""
        m, n = self._workspace.shape
        return (n, n) if not self._f[0] else (n, m) if self._adjoint else (m, n)

    @property
    def _parts(self) -> tuple[range, range]:
        """The rows and the columns of the map that this rank owns."""
        rows, columns = self._workspace.outputs, self._workspace.inputs
        return (columns, columns) if not self._f[0] else (columns, rows) if self._adjoint else (rows, columns)

    @property
    def dtype(self) -> np.dtype:
        """The NumPy type of the map's entries. It is complex if A is, or if f is at σmax."""
        return np.result_type(self._workspace.dtype, *map(self._at_top, self._f[0] or self._gram[0]))

    @property
    def H(self) -> MatrixFunction:
        """The adjoint, as a ``MatrixFunction`` that shares this one's factorizations."""
        return self._turned_over(self._conjugated)

    def _turned_over(self, conjugated: bool) -> MatrixFunction:
        """Return the adjoint or the transpose. Each is made once, so that it learns from all its calls."""
        if conjugated not in self._views:
            self._views[conjugated] = self._sharing(*self._given, not self._adjoint, conjugated)
        return self._views[conjugated]

    @property
    def T(self) -> MatrixFunction:
        """The transpose, as a ``MatrixFunction`` that shares this one's factorizations."""
        return self._turned_over(not self._conjugated)

    @usual_errors()
    def _compute(self, b: Any, as_vecs: bool, atol: float | None = None, ahead: int = 0) -> Result:
        workspace = self._workspace
        shape = workspace.shape[::-1] if self._turned else workspace.shape
        labels = self._labels.turned(self._turned)
        columns, one_vector, notes = adopt_vectors(
            b, self._parts[1], shape, workspace.comm, labels=labels.columns
        )
        if (names := Labels.of(b).columns) is None and not one_vector:
            names = range(columns.shape[1])
        columns = columns.conj() if self._conjugated else columns
        if self._kept:  # Each call has the whole time limit.
            workspace.context.budget.start()
        with showing(workspace.progress):
            result = workspace.evaluate(
                self._f[0],
                columns,
                None,
                atol,
                gram=self._gram[0],
                adjoint=self._turned,
                memo=self._memo,
                ahead=ahead,
            )

        def shaped(result: Result, one_function: bool) -> Result:
            y = result.y.conj() if self._conjugated else result.y
            return replace(
                noted(result, notes),
                y=user_vectors(y, one_vector and one_function, as_vecs, workspace.comm, b),
                labels=labels.columns if result.of_gram else labels.rows,
                _vector_names=names,
            )

        if result.gram is not None:
            result = replace(result, gram=shaped(result.gram, self._gram[1]))
        return shaped(result, (self._f if self._f[0] else self._gram)[1])

    def apply(self, b: Any) -> Result:
        """Compute f◇(A) b with a bound on its error.

        Parameters
        ----------
        b : array_like, Vec, list of Vec or Mat
            A vector or a matrix of columns, as for ``gmfdist.apply``.

        Returns
        -------
        Result
            The product and its bounds. A ``ConvergenceWarning`` is issued if ``converged`` is false.
        """
        result = self._compute(b, self._gives_vecs)
        if not result.converged:
            warn(result.message, ConvergenceWarning)
        return result

    def __matmul__(self, b: Any) -> Any:
        """Compute f◇(A) b.

        Parameters
        ----------
        b : array_like, Vec, list of Vec or Mat
            A vector or a matrix of columns, as for ``gmfdist.apply``.

        Returns
        -------
        ndarray, Vec, list of Vec or Mat
            The product, as in ``Result.y``.

        Raises
        ------
        ConvergenceError
            If the product missed the tolerance.
        """
        result = self._compute(b, self._gives_vecs)
        if not result.converged:
            raise ConvergenceError(result)
        return result.y

    def __rmatmul__(self, b: Any) -> Any:
        """Compute bᵀ f◇(A), for a map with one function.

        Parameters
        ----------
        b : array_like, Vec or list of Vec
            A vector or a matrix of rows.

        Returns
        -------
        ndarray, Vec or list of Vec
            The product.

        Raises
        ------
        ConvergenceError
            If the product missed the tolerance.
        """
        self._only_function()
        if is_petsc(b, "Mat"):
            raise InputError("a Mat holds its vectors as columns: use F.T @ b")
        return (self.T @ unwrapped(b, "b").T).T if not self._gives_vecs else self.T @ b

    def _only_function(self) -> Function:
        functions = self._f[0] + self._gram[0]
        if len(functions) > 1:
            raise InputError(f"an operator needs one function, but this MatrixFunction has {len(functions)}")
        return functions[0]

    @usual_errors()
    def _at_top(self, f: Function) -> np.ndarray:
        """Evaluate f at the estimate of σmax, or of the eigenvalue of that size."""
        top = np.array([self._workspace.outermost()])
        return f(top if self._f[0] else top**2)

    @usual_errors()
    def matvec(self, b: Any) -> np.ndarray:
        """Compute ``F @ b`` in arrays, for the solvers of other libraries. ``matmat`` is the same method.

        A solver may well ask for a product that is all but zero, such as that of Fᴴ with a least-squares
        residual. If rounding keeps it from the relative tolerance, an error within tol · |f(σmax)| · ‖b‖ is
        accepted. The map must have one function.

        Parameters
        ----------
        b : array_like
            A vector or a matrix of columns.

        Returns
        -------
        ndarray
            This rank's rows of the product.

        Raises
        ------
        ConvergenceError
            If the error may be larger than that.
        """
        f, result = self._only_function(), self._compute(b, as_vecs=False)
        if not result.converged:
            comm = self._workspace.comm
            columns = adopt_vectors(b, self._parts[1], self.shape, comm)[0]
            allowed = result.tol * abs(self._at_top(f)[0]) * normalized(comm, columns.T)[1]
            for entry in result.results:
                rounded = entry.reason in (Reason.NEGLIGIBLE, Reason.STAGNATED)
                if not (
                    entry.converged or (rounded and entry.absolute_bound <= allowed[entry.vector] < np.inf)
                ):
                    raise ConvergenceError(result)
        return result.y[:, 0] if result.y.ndim > np.ndim(b) == 1 else result.y

    def rmatvec(self, c: Any) -> np.ndarray:
        """Compute ``F.H @ c`` in arrays, to the accuracy of ``matvec``. ``rmatmat`` is the same method.

        Parameters
        ----------
        c : array_like
            A vector or a matrix of columns.

        Returns
        -------
        ndarray
            This rank's rows of the product.
        """
        return self.H.matvec(c)

    matmat, rmatmat = matvec, rmatvec

    @usual_errors()
    def toarray(self) -> np.ndarray:
        """Compute the whole matrix of a map with one function.

        The error of each column is within the tolerance relative to that column, or else to the 2-norm of the
        whole matrix. So a column may be zero.

        Returns
        -------
        ndarray
            This rank's rows of the matrix.

        Raises
        ------
        InputError
            If the matrix does not fit in the memory budget.
        ConvergenceError
            If a column missed the tolerance.
        """
        self._only_function()
        workspace, (rows, columns), n = self._workspace, self._parts, self.shape[1]
        size = workspace.comm.max(len(rows)) * n * self.dtype.itemsize
        if size > (budget := workspace.context.budget.memory):
            raise InputError(
                f"the whole matrix takes {size / 2**30:.3g} GiB a rank, and the memory budget is "
                f"{budget / 2**30:.3g} GiB: raise memory, or multiply F by the columns that you need"
            )
        probe = normalized(workspace.comm, gaussian(0, columns, Stream.WHOLE_MATRIX)[None])[0][0]
        first = self._compute(probe, False, ahead=n)
        least_norm = float(normalized(workspace.comm, first.y[None])[1][0]) - first.results[0].absolute_bound
        atol, whole = max(first.atol, first.tol * least_norm), np.empty((len(rows), n), first.y.dtype)
        for some in np.array_split(np.arange(n), math.ceil(n / _COLUMNS_AT_ONCE)):
            result = self._compute(units(columns, some).T, False, atol, n - 1 - int(some[-1]))
            if not result.converged:
                raise ConvergenceError(result)
            whole = whole.astype(np.result_type(whole, result.y), copy=False)
            whole[:, some[0] : some[-1] + 1] = result.y
        return whole

    def as_linear_operator(self) -> Any:
        """Wrap the map for SciPy. It must have one function, and live on one rank.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            An operator with the adjoint, which works until this map is closed.
        """
        from scipy.sparse.linalg import LinearOperator

        self._only_function()
        if (ranks := self._workspace.comm.size) > 1:
            raise InputError(f"a LinearOperator lives on one rank, and A on {ranks}: use as_mat()")
        return LinearOperator(
            self.shape,
            self.matvec,
            rmatvec=self.rmatvec,
            matmat=self.matmat,
            rmatmat=self.rmatmat,
            dtype=self.dtype,
        )

    def as_mat(self) -> Any:
        """Wrap the map for PETSc. It must have one function.

        Returns
        -------
        petsc4py.PETSc.Mat
            A shell matrix with the adjoint, laid out as A, which works until this map is closed. The caller
            destroys it.
        """
        self._only_function()
        if start_needs_others():
            raise InputError(f"as_mat() needs PETSc to be running: {START_IT_FIRST}")
        start_petsc()
        from gmfdist.interop.petsc_shell import shell

        return shell(self.matvec, self.rmatvec, *self._parts, self.dtype, self._workspace.comm)

    def close(self) -> None:
        """Free the copy of A and the factorizations. This closes the maps that share them too."""
        self._shared.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._shared.close(failure)


class _SingleUse(MatrixFunction):
    _kept = False


@lists_options(Keywords)
def apply(
    A: Any, f: Any, b: Any, *, gram: Any = None, progress: Any = None, **options: Unpack[Keywords]
) -> Result:
    """Compute y = f◇(A) b = U f(Σ) Vᴴ b, over the positive singular values of A.

    With ``eigen=True``, A is Hermitian and y is the ordinary f(A) b, over its eigenvalues. With a PETSc
    ``Mat``, the call is collective.

    Parameters
    ----------
    A : matrix
        A SciPy sparse array or matrix, a NumPy array, a ``LinearOperator``, a PETSc ``Mat``, a pandas frame,
        a pydata/sparse array, AnnData's ``X``, or a PyTorch tensor on the CPU.
    f : str, callable, list of them, or None
        A name (``"sqrt"``, ``"polar"``, ``"pinv"``, ``"tikhonov(0.1)"``), an expression in z, or a callable
        on arrays.
    b : array_like, Vec, list of Vec or Mat
        A vector or a matrix of columns. With a ``Mat``, it may be a ``Vec``, a list of them or a dense
        ``Mat``. If A and b are both pandas objects, b's entries are matched by their labels.
    gram : str, callable or list of them, optional
        Functions h for which ``result.gram`` gives h(AᴴA) b from the same basis. With ``f=None`` that is the
        result itself.
    progress : bool or callable, optional
        True shows a line on standard error. A function is called with the step and the relative error bound.
    **options
        The options of the computation, which ``help`` lists. They are the flags of ``gmfdist run``, with _
        for -.

    Returns
    -------
    Result
        y and its error bounds. A ``ConvergenceWarning`` is issued if ``converged`` is false.
    """
    with _SingleUse(A, f, gram=gram, progress=progress, **options) as F:
        return F.apply(b)
