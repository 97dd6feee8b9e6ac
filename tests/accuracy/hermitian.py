"""The sweep's cases with a Hermitian matrix: f(A) b, and f◇(A) b where A is semidefinite or nearly so.

A matrix is shift + sign · X, and f is written in x = sign · (z − shift), so that each function meets its
spectrum from either side and at any shift. As in ``cases``, no entry is ever rounded.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from tests.accuracy.cases import (
    FUNCTIONS,
    GRAM_FUNCTIONS,
    GRID,
    LONG,
    REGULAR_AT_ZERO,
    SPECTRA,
    extended,
    on_grid,
    singular_values,
    unitary,
)
from tests.accuracy.generate import COARSE, VARIANTS, VECTORS, pick, vanishes, vector

SHIFTED_GRID = 2.0**-36
"""Leaves bits for a shift of up to 128."""
PI = 4 * np.arctan(LONG(1))

# name: (what the user writes, the same in extended precision)
SEMIDEFINITE = {
    "sqrt": ("sqrt(x)", np.sqrt),
    "root": ("x^0.25", lambda x: x ** LONG(0.25)),
    "heat": ("exp(-100*x)", lambda x: np.exp(-100 * x)),
    "long heat": ("exp(-1e5*x)", lambda x: np.exp(-1e5 * x)),
    "wave": ("cos(20*sqrt(x))", lambda x: np.cos(20 * np.sqrt(x))),
    "matern": ("(x+2^-14)^-0.75", lambda x: (x + LONG(2) ** -14) ** LONG(-0.75)),
    "range": ("x>0", lambda x: (x > 0) * LONG(1)),
}
DEFINITE = {
    "whiten": ("1/sqrt(x)", lambda x: 1 / np.sqrt(x)),
    "log": ("log(x/2)", lambda x: np.log(x / 2)),
    "twist": ("exp((1j-0.5)*log(x))", lambda x: np.exp((1j - 0.5) * np.log(x))),
}
REGULAR = {
    "inverse": ("1/x", lambda x: 1 / x),
    "sign": ("sign(x)", np.sign),
}
ANY = {
    "exp": ("exp(-30*x)", lambda x: np.exp(-30 * x)),
    "schrodinger": ("exp(-100j*x)", lambda x: np.exp(-100j * x)),
    "fermi": ("1/(1+exp(50*x))", lambda x: 1 / (1 + np.exp(50 * x))),
    "green": ("1/(x-0.0625j)", lambda x: 1 / (x - 0.0625j)),
    "abs": ("abs(x)", np.abs),
}
ORDINARY = SEMIDEFINITE | DEFINITE | REGULAR | ANY
PROMISED = ("sqrt", "heat", "matern", "whiten", "log", "exp", "schrodinger", "fermi", "green")
MOST_KAPPA = {"default": 1e6, "matrix-free": 1e4}


class Diagonalized:
    """X = V diag(values) Vᴴ."""

    def __init__(self, rng, values, complex_, sparse):
        self.values, self.V = rng.permutation(values), unitary(rng, len(values), complex_, sparse)
        self.X = sp.csr_array(self.V @ sp.diags(self.values) @ self.V.conj().T)

    def through(self, f, b):
        V = extended(self.V)
        return V @ (f(self.values.astype(LONG)) * (V.conj().T @ b))


class Mesh:
    """An eighth of a grid's Laplacian, with fixed or free ends, and each node turned by a phase."""

    def __init__(self, sizes, free, phases):
        self.sizes, self.free, self.phases = sizes, free, phases
        chains, modes = [], []
        for n in sizes:
            ends = np.bincount([0, n - 1], minlength=n) * free
            chains.append(sp.diags([-np.ones(n - 1), 2.0 - ends, -np.ones(n - 1)], [-1, 0, 1]))
            modes.append(np.sin(PI * (np.arange(n) + (not free)) / (2 * (n + (not free)))) ** 2 / 2)
        self.values = np.add.outer(*modes).ravel()
        self.X = sp.csr_array(sp.diags(phases) @ sp.kronsum(*chains[::-1]) @ sp.diags(phases.conj()) / 8)

    def through(self, f, b):
        there, back = (scipy.fft.dctn, scipy.fft.idctn) if self.free else (scipy.fft.dstn, scipy.fft.idstn)
        how = {"type": 2 if self.free else 1, "norm": "ortho"}
        modes = there((self.phases.conj() * b).reshape(self.sizes), **how)
        return self.phases * back(f(self.values).reshape(self.sizes) * modes, **how).ravel()


class Star:
    """The Laplacian of a hub and its leaves, scaled by a power of two, plus a multiple of the identity."""

    def __init__(self, n, ground):
        unit = 2.0 ** -np.ceil(np.log2(n) + 1)
        self.values = np.array([0, unit * n, *[unit] * (n - 2)]) + ground
        spokes = sp.csr_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
        links = spokes + spokes.T
        self.X = sp.csr_array(unit * (sp.diags(links.sum(axis=1)) - links) + ground * sp.identity(n))

    def through(self, f, b):
        n, (flat, top, rest) = len(b), f(self.values[:3].astype(LONG))
        hub = np.append(LONG(1 - n), np.ones(n - 1))
        along = hub * (hub * b).sum() / (n * LONG(n - 1))
        return flat * b.mean() + top * along + rest * np.append(0, b[1:] - b[1:].mean())


@dataclass
class Case:
    known: Any
    sign: int
    shift: float
    A: Any
    name: str
    b: np.ndarray
    options: dict
    variant: str
    kinds: tuple
    label: str

    @property
    def arguments(self):
        if self.options.get("eigen"):
            x = f"({self.sign}*(z-{self.shift!r}))" if self.shift or self.sign < 0 else "z"
            text = ORDINARY[self.name][0].replace("exp", "EXP").replace("x", x).replace("EXP", "exp")
            return (text, self.b), self.options
        if self.name in FUNCTIONS:
            return (FUNCTIONS[self.name][0], self.b), self.options
        return (None, self.b), {**self.options, "gram": GRAM_FUNCTIONS[self.name][0]}

    def _counts(self, x):
        return np.abs(x) > len(self.b) * np.finfo(float).eps * np.abs(self.known.values).max()

    def exact(self):
        def generalized(x):
            counts = x != 0 if self.name in REGULAR_AT_ZERO else self._counts(x)
            if self.name not in FUNCTIONS:
                return GRAM_FUNCTIONS[self.name][1](np.where(counts, x * x, 0))
            return np.where(counts, self.sign * np.sign(x) * FUNCTIONS[self.name][1](np.abs(x)), 0)

        f = ORDINARY[self.name][1] if self.options.get("eigen") else generalized
        with np.errstate(all="ignore"):
            if vanishes(self.known.X, self.b):
                return f(np.zeros(1, LONG)) * self.b
            return self.known.through(f, extended(self.b))

    def promised(self):
        values, options = np.abs(self.known.values), self.options
        named = PROMISED if options.get("eigen") else ("sqrt", "polar", "pinv")
        if self.name not in named or options["tol"] < 1e-8 or "recurrence" in options:
            return False
        # A shift, and a b that f all but annihilates, magnify rounding as κ does.
        size = np.linalg.norm(self.exact().astype(complex)) / np.linalg.norm(self.b)
        peak = np.abs(ORDINARY[self.name][1](self.known.values)).max() if options.get("eigen") else 0
        kappa = (values.max() + abs(self.shift)) / values[values > 0].min() / (1 if values.all() else 1e-2)
        return size > max(1e-2, 1e-4 * peak) and kappa <= MOST_KAPPA.get(self.variant, 0)

    def excuse(self, exact):
        return None

    def enclosed(self, result):
        values = self.known.values
        if not result.eigen:
            sigma = np.abs(values[self._counts(values)])
            below = result.lower_end != "certified" or result.interval[0] <= sigma.min()
            return below and result.ritz_range[1] <= sigma.max() <= result.interval[1]
        eigenvalues = self.shift + self.sign * values[values != 0]
        inside = result.interval[0] <= eigenvalues.min() and eigenvalues.max() <= result.interval[1]
        return inside or result.lower_end == "assumed"


def _values(rng, n, sort, grid):
    rank = pick(rng, [max(n - 1, 1), max(3 * n // 4, 1)]) if sort.endswith("semidefinite") else n
    spectrum, kappa = pick(rng, SPECTRA), 10.0 ** pick(rng, [0, 1, 2, 2, 3, 4, 4, 5, 6, 8, 10])
    kappa = min(kappa, 1e3) if sort == "indefinite" and n > 300 else kappa  # for time's sake
    values = np.append(singular_values(rng, spectrum, rank, kappa), np.zeros(n - rank))
    if tiny := n > 3 and (sort.startswith("nearly") or (sort == "semidefinite" and rng.random() < 0.25)):
        values[rank // 2] = 10.0 ** -pick(rng, [3, 5, 7, 9, 11])
    values = on_grid(values, grid)
    if sort == "indefinite":
        values[1:] *= rng.choice([1, -1], n - 1)
    elif tiny and sort.startswith("nearly"):
        values[rank // 2] *= -1
    return values, spectrum + " tiny" * tiny


def _known(rng, sort, variant, grid, longest):
    complex_, family = rng.random() < 0.3, pick(rng, ["mixed", "mesh", "star"], [7, 2, 1])
    singular = sort == "semidefinite"
    if family == "mesh" and sort.endswith(("-definite", "semidefinite")) and not sort.startswith("nearly"):
        sizes = pick(rng, [(7, 5), (40, 30), (600, 4), (90, 80)], [2, 3, 2, 1])
        phases = rng.choice(
            [1, 1j, -1, -1j] if complex_ else pick(rng, [[1.0], [1.0, -1]], [3, 1]), np.prod(sizes)
        )
        return Mesh(sizes, singular, phases), f"mesh {sizes}" + " complex" * complex_
    if family == "star" and sort in ("positive-definite", "semidefinite") and variant != "float32":
        n = int(np.exp(rng.uniform(np.log(4), np.log(min(longest, 3e4)))))
        return Star(n, 0 if singular else 2.0 ** -pick(rng, [4, 12, 20])), f"star {n}"
    large = variant in ("default", "direct", "matrix-free") and rng.random() < 0.2
    n = int(rng.integers(*((1100, 1800) if large else pick(rng, [(1, 8), (8, 60), (60, 220)], [2, 7, 11]))))
    values, label = _values(rng, n, sort, grid)
    return Diagonalized(rng, values, complex_, large), f"{n} {label}" + " complex" * complex_


def _name(rng, sort, eigen):
    if not eigen:
        gram = list(GRAM_FUNCTIONS)[: -2 if sort.endswith("semidefinite") else None]
        return (
            pick(rng, gram)
            if rng.random() < 0.15
            else pick(rng, list(FUNCTIONS), [20, 24, 24, 2, 6, 6, 6, 5, 5])
        )
    names = {
        "positive-definite": [*SEMIDEFINITE, *DEFINITE, *DEFINITE, *REGULAR, *ANY],
        "semidefinite": [*SEMIDEFINITE, *SEMIDEFINITE, "sign", *ANY],
        "nearly semidefinite": ["sign", "sign", *ANY],
    }
    return pick(rng, names.get(sort, [*REGULAR, *REGULAR, *ANY]))


def _operator(A, single):
    """Without an adjoint."""
    kind = A.dtype if not single else np.dtype(np.complex64 if A.dtype.kind == "c" else np.float32)
    S = A.astype(kind)
    assert not abs(S - A).max()
    return LinearOperator(A.shape, lambda x: S @ x.astype(kind), dtype=kind)


def generate(seed, engines=("scipy", "petsc"), longest=10**6, compressed=False):
    rng = np.random.default_rng([2027, seed])
    eigen = rng.random() < 0.75
    variant = pick(rng, list(VARIANTS), [46, 7, 7, 3, 4, 24, 6, 0]) if eigen else "default"
    sorts = ["positive-definite", "semidefinite", "nearly definite", "nearly semidefinite", "indefinite"]
    sort = pick(rng, sorts, [8, 6, 1, 1, 4] if eigen else [6, 6, 2, 2, 1])
    sign = pick(rng, [1, -1], [3, 1])
    shift = pick(rng, [0.0, 0.5, -0.75, 3.0, -100.0], [6, 1, 1, 1, 1]) if eigen else 0.0
    shift = shift if variant != "float32" or abs(shift) < 1 else 0.0
    grid = COARSE if variant == "float32" else SHIFTED_GRID if shift else GRID
    known, label = _known(rng, sort, variant, grid, longest)
    name, n = _name(rng, sort, eigen), len(known.values)

    options = {"engine": pick(rng, engines), **VARIANTS[variant], **({"eigen": True} if eigen else {})}
    options["tol"] = 10.0 ** -pick(rng, [2, 3, 4, 6] if variant == "float32" else [4, 6, 8, 8, 8, 10, 12])
    if compressed:
        options = {key: options[key] for key in ("engine", "tol", "eigen") if key in options}
        options |= {"recurrence": "compressed", "max_steps": 700}
    elif n > 1000 and variant in ("matrix-free", "float32"):
        options["max_steps"] = 2000  # for time's sake
    A, shape = (
        sp.csr_array(sign * known.X + shift * sp.identity(n)),
        pick(rng, VECTORS, [3, 1, 1, 1, 1, 1, 2]),
    )
    assert not abs(sign * (A - shift * sp.identity(n)) - known.X).max()
    b = vector(rng, shape, known.X)
    if n < 1000 and rng.random() < 0.5:
        A = A.toarray()
    storage = "sparse" if sp.issparse(A) else "dense"
    if variant in ("matrix-free", "float32"):
        A = _operator(A, variant == "float32")
    sizes = np.abs(known.values[known.values != 0])
    label = (
        f"{label} {storage} {sort} κ={float(sizes.max() / sizes.min()):.0e} sign {sign} shift {shift:g} "
        f"{'eigen ' * eigen}{name} of {shape}, {variant} {options['engine']}"
    )
    kinds = {
        "eigen": eigen,
        "f◇(A)": not eigen,
        "indefinite": bool(known.values.min() < 0),
        "singular": not known.values.all(),
        "shifted or negated": bool(shift) or sign < 0,
    }
    kinds = tuple(kind for kind in kinds if kinds[kind])
    return Case(known, sign, shift, A, name, b, options, variant, kinds, label)
