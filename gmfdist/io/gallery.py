"""Test problems of any size: ``gallery:NAME:ARGS``. For those defined here, the answers are known exactly."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmfdist.errors import InputError
from gmfdist.io.limits import Contents
from gmfdist.io.power_law import MOST_NODES, PowerLaw
from gmfdist.options import suggestion
from gmfdist.parallel import SERIAL, Comm
from gmfdist.parallel.columns import index_type
from gmfdist.parallel.random_vectors import gaussian
from gmfdist.parallel.rowblock import RowBlock

Function = Callable[[np.ndarray], np.ndarray]
_SIZES = r"[1-9][0-9]{0,17}(?:x[1-9][0-9]{0,17})*"


@dataclass(frozen=True)
class Gradient:
    """The differences of neighbours on a grid: all along the first axis, then the second, and so on.

    The unknowns are in C order. An axis of N has N + 1 differences if its ends are fixed (zero beyond them)
    and N − 1 if they are free, so that AᵀA is the Dirichlet or the Neumann Laplacian.
    """

    sizes: tuple[int, ...]
    fixed: tuple[bool, ...]

    def _differences(self, axis: int) -> int:
        """Return the number of differences on one grid line along an axis."""
        return self.sizes[axis] + (1 if self.fixed[axis] else -1)

    def _rows(self, axis: int) -> int:
        """Return the number of rows of A that belong to an axis."""
        return math.prod(self.sizes) // self.sizes[axis] * self._differences(axis)

    @property
    def shape(self) -> tuple[int, int]:
        return sum(map(self._rows, range(len(self.sizes)))), math.prod(self.sizes)

    @property
    def entries(self) -> Contents:
        return Contents(2 * self.shape[0], by_rows=True)

    def _eigenvalues(self, axis: int, k: Any) -> Any:
        """Return the k-th smallest eigenvalue, counted from 0, of the Laplacian along one axis."""
        fixed = int(self.fixed[axis])
        return (2 * np.sin(np.pi / 2 * (k + fixed) / (self.sizes[axis] + fixed))) ** 2

    @property
    def interval(self) -> tuple[float, float]:
        """The smallest positive and the largest singular value."""
        axes = range(len(self.sizes))
        low = sum(self._eigenvalues(axis, 0) for axis in axes)
        low = low or min(self._eigenvalues(axis, 1) for axis in axes if self.sizes[axis] > 1)
        return math.sqrt(low), math.sqrt(sum(self._eigenvalues(axis, self.sizes[axis] - 1) for axis in axes))

    def _stencil(self, axis: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns of the −1 and the +1 in some rows of an axis, and which are inside the grid."""
        size, stride = self.sizes[axis], math.prod(self.sizes[axis + 1 :])
        line, inner = np.divmod(rows, stride)
        outer, k = np.divmod(line, self._differences(axis))
        k -= self.fixed[axis]
        left = (outer * size + k) * stride + inner
        return np.column_stack([left, left + stride]), np.column_stack([k >= 0, k + 1 < size])

    def block(self, comm: Comm = SERIAL) -> RowBlock:
        """Build this rank's rows of the sparse matrix."""
        from scipy.sparse import csr_array

        part = comm.share(self.shape[0])
        index = index_type(max(2 * len(part), self.shape[1]))
        pointers: np.ndarray = np.zeros(len(part) + 1, index)
        columns: np.ndarray = np.empty(2 * len(part), index)
        values = np.empty(2 * len(part))
        row = first = 0
        for axis in range(len(self.sizes)):
            stop = min(part.stop - first, self._rows(axis))
            for start in range(max(part.start - first, 0), stop, 1 << 15):
                pairs, inside = self._stencil(axis, np.arange(start, min(start + (1 << 15), stop)))
                kept = np.flatnonzero(inside)
                span = slice(pointers[row], pointers[row] + len(kept))
                columns[span], values[span] = pairs.ravel()[kept], 2 * (kept & 1) - 1
                pointers[row + 1 : row + 1 + len(pairs)] = span.start + np.cumsum(inside)[1::2]
                row += len(pairs)
            first += self._rows(axis)
        local = csr_array(
            (values[: pointers[-1]], columns[: pointers[-1]], pointers), (len(part), self.shape[1])
        )
        return RowBlock(local, self.shape, part.start, comm)

    def _times(self, grid: np.ndarray) -> np.ndarray:
        ends: list[Any] = [{"prepend": 0, "append": 0} if fixed else {} for fixed in self.fixed]
        parts = [np.diff(grid, axis=axis, **ends[axis]) for axis in range(len(self.sizes))]
        return np.concatenate([part.reshape(-1, grid.shape[-1]) for part in parts])

    def _transpose_times(self, b: np.ndarray) -> np.ndarray:
        grid = np.zeros((*self.sizes, b.shape[1]), b.dtype)
        for axis, part in enumerate(
            np.split(b, np.cumsum([self._rows(a) for a in range(len(self.sizes) - 1)]))
        ):
            ends: Any = {} if self.fixed[axis] else {"prepend": 0, "append": 0}
            shape = (*self.sizes[:axis], self._differences(axis), *grid.shape[axis + 1 :])
            grid -= np.diff(part.reshape(shape), axis=axis, **ends)
        return grid

    def exact(self, f: Function, b: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Return f◇(A) b = A g(AᵀA) b, or f◇(Aᵀ) b = g(AᵀA) Aᵀ b if ``transpose`` is set.

        Here g(σ²) = f(σ)/σ and g(0) = 0.
        """
        from scipy import fft

        b = np.asarray(b) + 0.0
        columns = b.reshape(len(b), -1)
        grid = self._transpose_times(columns) if transpose else columns.reshape(*self.sizes, -1)
        spectra = [self._eigenvalues(axis, np.arange(size)) for axis, size in enumerate(self.sizes)]
        sigma = np.sqrt(sum(np.ix_(*spectra)))
        positive = sigma[sigma > 0]
        ratios = f(positive) / positive
        g = np.zeros(sigma.shape, ratios.dtype)
        g[sigma > 0] = ratios
        for axis, fixed in enumerate(self.fixed):
            grid = (fft.dst if fixed else fft.dct)(grid, 1 if fixed else 2, axis=axis, norm="ortho")
        grid = grid * g[..., None]
        for axis, fixed in enumerate(self.fixed):
            grid = (fft.idst if fixed else fft.idct)(grid, 1 if fixed else 2, axis=axis, norm="ortho")
        return (grid if transpose else self._times(grid)).reshape(-1, *b.shape[1:])


@dataclass(frozen=True)
class Dense:
    """A dense matrix U Σ Vᵀ with prescribed singular values.

    U and V are the first columns of products of cosine transforms and random signs, so that a rank
    computes its own rows, and the exact answer needs no matrix.
    """

    shape: tuple[int, int]
    low: float
    high: float
    spacing: str = "log"
    seed: int = 0

    @property
    def entries(self) -> Contents:
        return Contents(math.prod(self.shape), dense=True)

    @property
    def singular_values(self) -> np.ndarray:
        """The singular values in descending order, from ``high`` to ``low``."""
        count = min(self.shape)
        if self.spacing == "log":
            return np.geomspace(self.high, self.low, count)
        t = np.linspace(1, 0, count)
        t = np.sin(np.pi / 2 * t) ** 2 if self.spacing == "chebyshev" else t
        return self.low * (1 - t) + self.high * t

    @property
    def interval(self) -> tuple[float, float]:
        """The smallest and the largest singular value."""
        return (self.low if min(self.shape) > 1 else self.high), self.high

    def _signs(self, side: int) -> np.ndarray:
        """Return the random signs that define U (side 0) or V (side 1), from random streams of their own."""
        streams = (1000 + 3 * side + k for k in range(3))
        return np.array([np.copysign(1, gaussian(self.seed, range(self.shape[side]), s)) for s in streams])

    def _weigh(
        self, x: np.ndarray, weights: np.ndarray, source: np.ndarray, target: np.ndarray
    ) -> np.ndarray:
        """Expand each row of x in one basis, scale the coefficients by ``weights``, and sum in another.

        The signs ``source`` define the first basis, and the signs ``target`` the second.
        """
        from scipy.fft import dct, idct

        for signs in source:
            x = dct(x * signs, norm="ortho")
        x = np.pad(x[:, : len(weights)] * weights, [(0, 0), (0, target.shape[1] - len(weights))])
        for signs in target[::-1]:
            x = idct(x, norm="ortho") * signs
        return x

    def block(self, comm: Comm = SERIAL) -> RowBlock:
        """Build this rank's rows of the matrix.

        A tall matrix is computed by columns and any other by rows, whichever are fewer.
        """
        (m, n), part = self.shape, comm.share(self.shape[0])
        sigma, left, right = self.singular_values, self._signs(0), self._signs(1)
        local = np.empty((len(part), n))
        for at in range(n) if m > n else ():
            local[:, at] = self._weigh(np.eye(1, n, at), sigma, right, left)[0, part.start : part.stop]
        for at in () if m > n else part:
            local[at - part.start] = self._weigh(np.eye(1, m, at), sigma, left, right)[0]
        return RowBlock(local, self.shape, part.start, comm)

    def exact(self, f: Function, b: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Return f◇(A) b, or f◇(Aᵀ) b if ``transpose`` is set."""
        b, sigma = np.asarray(b), self.singular_values
        source, target = self._signs(int(not transpose)), self._signs(int(transpose))
        y = self._weigh(b.reshape(len(b), -1).T, f(sigma) * np.ones_like(sigma), source, target)
        return y.T.reshape(-1, *b.shape[1:])


def _gradient(arguments: str) -> Gradient | None:
    """Parse the ARGS of ``gallery:gradient:ARGS``, or return None if they are invalid."""
    if not (match := re.fullmatch(rf"({_SIZES})(?::((?:fixed|free)(?:,(?:fixed|free))*))?", arguments)):
        return None
    sizes = tuple(map(int, match[1].split("x")))
    fixed = tuple(word == "fixed" for word in (match[2] or "fixed").split(","))
    if len(sizes) > 3 or len(fixed) not in (1, len(sizes)) or (max(sizes) == 1 and not any(fixed)):
        return None
    return Gradient(sizes, fixed * (len(sizes) // len(fixed)))


def _dense(arguments: str) -> Dense | None:
    """Parse the ARGS of ``gallery:dense:ARGS``, or return None if they are invalid."""
    pattern = rf"({_SIZES}):([^:,]+),([^:,]+)(?::(log|chebyshev|linear))?(?::([0-9]{{1,39}}))?"
    if not (match := re.fullmatch(pattern, arguments)):
        return None
    try:
        (m, n), low, high = map(int, match[1].split("x")), float(match[2]), float(match[3])
    except ValueError:
        return None
    return (
        Dense((m, n), low, high, match[4] or "log", int(match[5] or 0))
        if 0 < low <= high < math.inf
        else None
    )


def _power_law(arguments: str) -> PowerLaw | None:
    """Parse the ARGS of ``gallery:powerlaw:ARGS``, or return None if they are invalid."""
    if not (match := re.fullmatch(r"([^:,]+)(?::([^:,]+)(?:,([^:,]+))?(?::([0-9]{1,39}))?)?", arguments)):
        return None
    try:
        nodes, degree = float(match[1]), float(match[2] or PowerLaw.degree)
        exponent = float(match[3] or PowerLaw.exponent)
    except ValueError:
        return None
    if not (nodes.is_integer() and 0 < degree <= nodes <= MOST_NODES and 2 < exponent < math.inf):
        return None
    return PowerLaw(int(nodes), degree, exponent, int(match[4] or 0))


Problem = Gradient | Dense | PowerLaw
_PROBLEMS: dict[str, tuple[Callable[[str], Problem | None], str]] = {
    "gradient": (
        _gradient,
        "N[xN[xN]][:ENDS], with ENDS fixed or free, once or for each axis: 4000x64:fixed,free",
    ),
    "dense": (_dense, "MxN:LO,HI[:log|chebyshev|linear][:SEED], with 0 < LO ≤ HI: 300x200:0.01,1"),
    "powerlaw": (
        _power_law,
        "NODES[:DEGREE[,EXPONENT][:SEED]], with 0 < DEGREE ≤ NODES < 2³¹ and EXPONENT > 2: 2e6:16",
    ),
}


def problem(source: str) -> Problem:
    """Return the problem that ``gallery:NAME:ARGS`` names, without building its matrix."""
    name, _, arguments = source.removeprefix("gallery").removeprefix(":").partition(":")
    if name not in _PROBLEMS:
        raise InputError(f"{source}: the gallery has {', '.join(_PROBLEMS)}{suggestion(name, _PROBLEMS)}")
    parse, usage = _PROBLEMS[name]
    if (found := parse(arguments)) is None:
        raise InputError(f"{source}: expected gallery:{name}:{usage}")
    return found
