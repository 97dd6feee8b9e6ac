"""Functions of a large, real symmetric matrix by SciPy alone, to about 1e-11. They check interior.py.

The costly results are kept in build/oracles, under a digest of their arguments and of this file.
"""

import functools
import hashlib
import itertools
import pickle
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from scipy import special

ACCURACY = 2e-11
FOLDER = Path(__file__).parents[1] / "build/oracles"


def remembered(function):
    """Keep on disk the results of a function whose first argument is a CSR matrix."""

    @functools.wraps(function)
    def recall(A, *arguments):
        digest = hashlib.sha256(Path(__file__).read_bytes())
        for part in (A.data, A.indices, A.indptr, *arguments):
            digest.update(np.asarray(part).tobytes())
        file = FOLDER / f"{function.__name__}-{digest.hexdigest()[:24]}.pickle"
        if not file.exists():
            FOLDER.mkdir(parents=True, exist_ok=True)
            file.with_suffix(".part").write_bytes(pickle.dumps(function(A, *arguments)))
            file.with_suffix(".part").replace(file)
        return pickle.loads(file.read_bytes())

    return recall


def shifted(A, shift):
    return sp.csc_matrix(A - shift * sp.identity(A.shape[0]))


def without_pivoting(M):
    return sla.splu(M, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})


def _solver(A, shift):
    """Return the map from b to (A − shift)⁻¹ b. A step of refinement makes up for the lack of pivoting."""
    M = shifted(A, shift)
    lu = without_pivoting(M)

    def solve(b):
        x = lu.solve(b)
        return x + lu.solve(b - M @ x)

    return solve


@remembered
def green(A, b, energy):
    return -_solver(A, energy)(b)


@remembered
def ends(A):
    """Return an interval that holds the eigenvalues, with a millionth of its width to spare."""
    start = np.random.default_rng(0).standard_normal(A.shape[0])
    low, high = np.sort(sla.eigsh(A, 2, which="BE", v0=start, tol=1e-9)[0])
    return float(low - 1e-6 * (high - low)), float(high + 1e-6 * (high - low))


def _nearest(A, point):
    inverse = sla.LinearOperator(A.shape, _solver(A, point), dtype=float)
    start = np.random.default_rng(0).standard_normal(A.shape[0])
    return sla.eigsh(A, 30, sigma=point, OPinv=inverse, v0=start, tol=1e-6, return_eigenvectors=False)


@remembered
def threshold(A, point, gap, mirrored):
    """Return a number at the distance ``gap`` from the eigenvalues, near ``point`` or a little above it.

    If ``mirrored``, the distance is from their absolute values.
    """
    while True:
        sides = [sign * _nearest(A, sign * point) for sign in (1, -1)[: 1 + mirrored]]
        radius = min(np.abs(side - point).max() for side in sides)
        values = np.sort([value for side in sides for value in side if abs(value - point) <= radius])
        if (wide := np.diff(values) >= 2 * gap).any():
            return float(values[wide.argmax()] + gap)
        point += 2 * radius


def _odd_fractions(A, b, centre, heights, weights):
    """Return Σ w x/(x² + h²) at x = A − centre, times b."""
    return sum(w * _solver(A, centre + 1j * h)(b).real for h, w in zip(heights, weights, strict=True))


def _zolotarev(gap, pairs):
    """Return the heights of the poles of Zolotarev's approximation to the sign on ±[gap, 1]."""
    u = (np.arange(pairs // 2) + 0.5) / pairs * special.ellipkm1(gap**2)
    sn, cn, _, _ = special.ellipj(u, 1 - gap**2)
    return np.concatenate([gap * sn / cn, cn / sn])


def _fitted(f, x, choices):
    """Return the first of these sets of heights with which odd fractions fit f on x, and its weights."""
    for heights in choices:
        basis = x[:, None] * heights / (x[:, None] ** 2 + heights**2)
        weights = np.linalg.lstsq(basis, f(x), rcond=1e-15)[0]
        if np.abs(basis @ weights - f(x)).max() <= ACCURACY:
            return heights, weights * heights
    raise ArithmeticError("no partial fractions reach the accuracy of the oracle")


@remembered
def sign(A, b, centre, gap):
    """Return sign(A − centre) b, where no eigenvalue is nearer to ``centre`` than ``gap``."""
    reach = np.abs(np.subtract(ends(A), centre)).max()
    low = 0.99 * gap / reach
    choices = (_zolotarev(low, pairs) for pairs in range(10, 60, 2))
    heights, weights = _fitted(np.ones_like, np.geomspace(low, 1, 5000), choices)
    return _odd_fractions(A, b, centre, reach * heights, reach * weights)


def _matsubara(reach, exact):
    """Return heights for tanh(x/2) up to ``reach``: its first poles, and then ever fewer."""
    heights = list(np.pi * np.arange(1, 2 * exact, 2))
    step = np.log(heights[-1] / heights[-2])
    while heights[-1] < 10 * reach:
        step = min(1.2 * step, 4 / exact)
        heights.append(heights[-1] * np.exp(step))
    return np.array(heights)


@remembered
def fermi_by_poles(A, b, beta, mu):
    reach = beta * np.abs(np.subtract(ends(A), mu)).max()
    choices = (_matsubara(reach, exact) for exact in range(8, 30))
    heights, weights = _fitted(lambda x: np.tanh(x / 2), np.geomspace(1e-2, reach, 5000), choices)
    return (b - _odd_fractions(A, b, mu, heights / beta, weights / beta)) / 2


def chebyshev_coefficients(f, interval, count):
    """Return the first ``count`` of them, along the last axis of f's values."""
    points = scipy.fft.next_fast_len(2 * count)
    x = np.cos(np.pi * (np.arange(points) + 0.5) / points)
    coefficients = scipy.fft.dct(f(np.mean(interval) + np.ptp(interval) / 2 * x))[..., :count] / points
    coefficients[..., 0] /= 2
    return coefficients


def chebyshev_vectors(A, b, interval):
    """Yield T₀ b, T₁ b and so on, for the polynomials of this interval."""
    twice = sp.csr_array(shifted(A, np.mean(interval)) * (4 / np.ptp(interval)))
    previous, term = b, twice @ b / 2
    yield previous
    while True:
        yield term
        following = twice @ term
        following -= previous
        previous, term = term, following


def tails(coefficients):
    """Return, for each degree, the norm of the coefficients beyond it."""
    return np.sqrt(np.cumsum(np.abs(coefficients[..., :0:-1]) ** 2, axis=-1))[..., ::-1]


def series(f, interval):
    """Return as many Chebyshev coefficients of f as the oracle's accuracy needs."""
    for count in (2**k for k in range(7, 24)):
        coefficients = chebyshev_coefficients(f, interval, count)
        left = tails(coefficients) / np.linalg.norm(coefficients, axis=-1, keepdims=True)
        needed = (left > ACCURACY).sum(axis=-1).max() + 1
        if needed < 0.9 * count:
            return coefficients[..., :needed]
    raise ArithmeticError("the Chebyshev series does not converge")


def by_chebyshev(A, b, f):
    """Return a column for each row of f's values, which are complex."""
    coefficients, vectors = series(f, ends(A)), chebyshev_vectors(A, b, ends(A))
    total = np.zeros((len(b), len(coefficients)), complex)
    for block in np.array_split(coefficients.T, 8):
        terms = np.array(list(itertools.islice(vectors, len(block))))
        total += (terms.T @ np.ascontiguousarray(block).view(float)).view(complex)
    return total


def fermi(beta, mu):
    return lambda z: special.expit(beta * (mu - z))


@remembered
def fermi_by_chebyshev(A, b, beta, mu, tol):
    """Return the answer, and to 1% the least degree at which its series is within ``tol`` of it."""
    coefficients = series(fermi(beta, mu), ends(A))
    total, sums, stride = np.zeros_like(b), {}, max(len(coefficients) // 200, 1)
    for degree, (c, term) in enumerate(zip(coefficients, chebyshev_vectors(A, b, ends(A)), strict=False)):
        total += c * term
        if degree % stride == 0:
            sums[degree] = total.copy()
    return total, min(k for k, y in sums.items() if np.linalg.norm(y - total) <= tol * np.linalg.norm(total))
