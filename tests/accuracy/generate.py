"""One case of the sweep from its seed: a matrix, how it is handed over, f, b and the options."""

from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from gmfdist.parallel.sums import CHAIN
from tests.accuracy.cases import (
    FUNCTIONS,
    GRAM_FUNCTIONS,
    GRID,
    REGULAR_AT_ZERO,
    SPECTRA,
    Adjoint,
    Hub,
    Known,
    Problem,
    Repeated,
    on_grid,
    singular_values,
)

VARIANTS = {
    "default": {},
    "direct": {"solver": "direct", "poles": "zolotarev:6"},
    "iterative": {"solver": "iterative", "poles": "zolotarev:4", "max_steps": 60},
    "short": {"recurrence": "short", "poles": "eds", "max_steps": 80},
    "two-pass": {"recurrence": "two-pass", "max_steps": 1000},
    "matrix-free": {},
    "float32": {},
    "cancelling": {},
}
NOISY = ("float32", "cancelling")
COARSE = 2.0**-15
"""With singular values on this grid, the entries are exact in single precision."""
VECTORS = ("gaussian", "constant", "step", "indicator", "unit", "smooth", "image")

PROMISED = ("sqrt", "polar", "pinv", "tikhonov")
MOST_KAPPA = {"default": 1e6, "matrix-free": 1e5}
"""Up to which these functions should converge at full rank. An operator has only polynomial steps."""


@dataclass
class Case:
    problem: Known
    A: Any
    name: str
    b: np.ndarray
    options: dict
    variant: str
    kinds: tuple
    """Its rows in the table, besides the variant's."""
    label: str

    @property
    def arguments(self):
        """Of ``gmfdist.apply``, after A."""
        if self.name in FUNCTIONS:
            return (FUNCTIONS[self.name][0], self.b), self.options
        return (None, self.b), {**self.options, "gram": GRAM_FUNCTIONS[self.name][0]}

    def exact(self):
        truncated = self.name not in REGULAR_AT_ZERO
        if self.name in FUNCTIONS and vanishes(self.problem.A, self.b):
            return np.zeros(self.problem.shape[0])
        if self.name in FUNCTIONS:
            exact = self.problem.exact if truncated else self.problem.whole
            return exact(FUNCTIONS[self.name][1], self.b)
        return self.problem.exact_gram(GRAM_FUNCTIONS[self.name][1], self.b, truncated)

    def promised(self):
        """Whether default options must converge here."""
        sigma, options = self.problem.sigma, self.options
        if self.name not in PROMISED or options["tol"] < 1e-8 or options["form"] != "auto":
            return False
        if options.get("recurrence") == "compressed":  # which has no poles
            return False
        limit = MOST_KAPPA.get(self.variant, 0)
        return sigma.max() / sigma.min() <= (
            limit if len(sigma) == min(self.problem.shape) else min(limit, 1e4)
        )

    def excuse(self, exact):
        """Why they cannot always, all the same."""
        if self.variant != "matrix-free":
            return None
        if not exact.any():  # Products cannot show that.
            return "an operator gives exactly 0"
        sigma, drift = self.problem.sigma, max(self.problem.shape) / CHAIN
        if (
            "long rows or columns" in self.kinds
            and drift * sigma.max() / sigma.min() > MOST_KAPPA[self.variant]
        ):
            return "an operator's own long sums drift"
        return None

    def enclosed(self, result):
        """Whether the enclosure of σmax, and a certified lower end, hold."""
        sigma = self.problem.sigma
        counted = sigma[sigma > result.rank_tol * sigma.max()]
        below = result.lower_end != "certified" or result.interval[0] <= counted.min()
        return below and result.ritz_range[1] <= sigma.max() <= result.interval[1]


def vanishes(A, b):
    """Whether A b is exactly 0, which extended precision cannot show."""
    if np.any(np.abs(A @ b) > 1e-9 * (abs(A) @ np.abs(b))) or np.iscomplexobj(b):
        return False
    for part in (A.real, A.imag):
        sums = Counter()
        entries = part.tocoo()
        used = b[entries.col] != 0
        terms = zip(*(v[used].tolist() for v in (entries.row, entries.data, b[entries.col])), strict=True)
        for (row, a, x), times in Counter(terms).items():
            sums[row] += Fraction(a) * Fraction(x) * times
        if any(sums.values()):
            return False
    return True


def pick(rng, choices, p=None):
    return choices[rng.choice(len(choices), p=p and np.array(p) / sum(p))]


def _mixed(rng, small, sparse, grid, top=1.0):
    """A problem with ``small`` rows or columns, and its description."""
    other = small + int(rng.integers(1, small + 2))
    shape = pick(rng, [(other, small), (small, small), (small, other)])
    rank = pick(rng, [small, small, max(small - 1, 1), max(3 * small // 4, 1)])
    spectrum, kappa = pick(rng, SPECTRA), 10.0 ** pick(rng, [0, 1, 2, 3, 4, 4, 5, 6, 6, 8, 10])
    sigma = singular_values(rng, spectrum, rank, kappa)
    if tiny := (2 < rank < small and rng.random() < 0.25):
        sigma[len(sigma) // 2] = 10.0 ** -pick(rng, [5, 6, 7, 8, 10, 11])
    complex_ = rng.random() < 0.3
    problem = Problem.make(rng, shape, on_grid(top * sigma, grid), complex_, sparse)
    return problem, f"{spectrum}{' tiny' * tiny}{' complex' * complex_}"


def _long(rng, grid, longest, may_be_large):
    """A problem with rows or columns of up to ``longest`` like entries."""
    length = int(pick(rng, [np.exp(rng.uniform(np.log(17), np.log(longest))), longest], [39, 1]))
    if rng.random() < 0.4:
        beside, label = _mixed(rng, int(rng.integers(1, 12)), False, grid, rng.uniform(0.5, 1))
        c = on_grid(rng.uniform(0.5, 0.9) / np.sqrt(length), grid / 256)
        mu = on_grid(rng.uniform(0.2, 0.4) * pick(rng, [0, 1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-7]), grid)
        problem, label = Hub(length, c, mu, beside), f"hub {length} {label}"
    else:
        # Some are past the size at which all singular values are simply computed.
        banded = may_be_large and length < 1000 and rng.random() < 0.3
        small = int(rng.integers(*((400, 800) if banded else (1, 4 if length > 3e4 else 20))))
        once, label = _mixed(rng, small, banded, grid, rng.uniform(0.5, 1))
        times = max(2, length // min(once.shape[0], 8 if banded else 99))
        problem, label = Repeated(once, times, rng.random() < 0.5), f"repeated {times} {label}"
    return (Adjoint(problem) if rng.random() < 0.5 else problem), label


def vector(rng, kind, A):
    n = A.shape[1]
    place, level = np.arange(n), rng.uniform(0.5, 1)
    if kind == "gaussian":
        return rng.standard_normal(n) + (1j * rng.standard_normal(n) if rng.random() < 0.2 else 0)
    if kind == "image":  # the data of a least-squares problem with a smooth solution
        return A.conj().T @ vector(rng, "smooth", A.T)
    return {
        "constant": np.full(n, level),
        "step": np.where(place < n * pick(rng, [0.5, 1 / 3]), level, -level * pick(rng, [0.5, 1.001])),
        "indicator": (place % pick(rng, [2, 3, 10]) == 0) * 1.0,
        "unit": (place == rng.integers(n)) * 1.0,
        "smooth": level + np.sin(rng.uniform(1, 7) * place / n),
    }[kind]


def in_single_precision(A):
    kind = np.complex64 if A.dtype.kind == "c" else np.float32
    S = A.astype(kind)
    assert not abs(S - A).max()
    H = S.conj().T
    return LinearOperator(A.shape, lambda x: S @ x.astype(kind), lambda y: H @ y.astype(kind), dtype=kind)


def centred(A, mean, columns):
    """As X − 1 μᵀ, where X has ``mean`` added to some columns."""
    mu = np.isin(np.arange(A.shape[1]), columns) * mean
    means = sp.csr_array(np.ones((A.shape[0], 1))) @ sp.csr_array(mu[None])
    X = A + means
    assert not abs(X - means - A).max()
    H = X.conj().T
    return LinearOperator(A.shape, lambda x: X @ x - mu @ x, lambda y: H @ y - mu * y.sum(), dtype=A.dtype)


def _as_given(rng, A, variant):
    if variant == "cancelling":
        return centred(
            A, np.round(10 ** rng.uniform(1, 5.5)), rng.integers(A.shape[1], size=pick(rng, [1, 2]))
        )
    if variant == "float32":
        return in_single_precision(A)
    return aslinearoperator(A) if variant == "matrix-free" else A


def generate(seed, engines=("scipy", "petsc"), longest=10**6, compressed=False):
    rng = np.random.default_rng([2026, seed])
    variant = pick(rng, list(VARIANTS), [46, 7, 7, 4, 4, 18, 7, 7])
    name = pick(rng, list(FUNCTIONS), [17, 20, 22, 13, 6, 6, 6, 5, 5])
    grid = COARSE if variant in NOISY else GRID
    long = rng.random() < 0.2
    large = variant in ("default", "direct", "matrix-free") and name not in ("soft", "hard")
    large = large and not long and rng.random() < (0.04 if variant == "matrix-free" else 0.15)
    if long:
        problem, label = _long(rng, grid, longest, variant != "iterative")
    else:
        # Large ones are past the size at which all singular values are simply computed.
        small = int(
            rng.integers(*((700, 1300) if large else pick(rng, [(1, 8), (8, 60), (60, 220)], [2, 7, 11])))
        )
        if large and variant != "matrix-free" and rng.random() < 0.15:
            small *= 8  # and past the size at which P is stored
        problem, label = _mixed(rng, small, large, grid)

    options = {"engine": pick(rng, engines), **VARIANTS[variant]}
    options["tol"] = 10.0 ** -pick(rng, [2, 3, 4, 6, 8] if variant in NOISY else [4, 6, 8, 8, 8, 10, 12])
    options["form"] = pick(rng, ["auto", "direct", "transposed"], [8, 1, 1])
    if long and "poles" in options:  # The larger Gram matrix would be refused for its size.
        options["form"] = "auto"
    if max(problem.shape) > 10**5 and variant in ("matrix-free", *NOISY):
        options["max_steps"] = 100  # for time's sake: these have few distinct singular values
    if compressed:
        variant = variant if variant in ("matrix-free", *NOISY) else "default"
        options = {name: options[name] for name in ("engine", "tol", "form")}
        options |= {"recurrence": "compressed", "max_steps": 100 if max(problem.shape) > 10**5 else 700}
    if gram := rng.random() < 0.15:
        regular = problem.rank == problem.shape[1] and options["form"] != "transposed"
        name = pick(rng, list(GRAM_FUNCTIONS)[: None if regular else -2])
    A, shape = problem.A, pick(rng, VECTORS, [3, 1, 1, 1, 1, 1, 2])
    b = vector(rng, shape, A)
    if rng.random() < 0.3:
        A, options["transpose"] = sp.csr_array(A.conj().T), True
    if np.prod(A.shape) < 4e6 and not large and rng.random() < 0.5:
        A = A.toarray()
    storage = "sparse" if sp.issparse(A) else "dense"
    A = _as_given(rng, A, variant)

    sigma = problem.sigma
    label = (
        f"{problem.shape[0]}×{problem.shape[1]} {storage} rank {len(sigma)} {label} "
        f"κ={sigma.max() / sigma.min():.0e} {name} of {shape}, {variant} "
        f"{options['engine']} {options['form']}"
    )
    kinds = {
        "long rows or columns": long,
        "structured b": shape != "gaussian",
        "gram": gram,
        "a form given": options["form"] != "auto",
    }
    return Case(problem, A, name, b, options, variant, tuple(kind for kind in kinds if kinds[kind]), label)
