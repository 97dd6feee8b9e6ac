"""The sweep's cases in which f is hard inside the spectrum: it has jumps, kinks, steep steps or poles there.

These features lie at a chosen distance from the nearest eigenvalue or singular value. Distances and widths
are fractions of the spectrum's width. As in ``cases``, no entry of a matrix is ever rounded.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from tests.accuracy import generate as general
from tests.accuracy import hermitian
from tests.accuracy.cases import GRID, LONG, Adjoint, Known, Problem, extended, on_grid, singular_values
from tests.accuracy.generate import VECTORS, pick, vanishes, vector
from tests.accuracy.hermitian import SHIFTED_GRID, Diagonalized, Mesh

VARIANTS = {
    "default": {},
    "400 steps": {"max_steps": 400},  # which rules out the dense method
    "iterative": {"solver": "iterative", "max_steps": 40},
    "matrix-free": {"max_steps": 300},
}
SIZES = {"small": (8, 220), "medium": (1500, 6000), "large": (10_001, 25_000)}
TIME_LIMIT = 30
FEATURE_GRID = 2.0**-20
"""A number on this grid has an exact square, and can be shifted exactly."""
LEAST_GAP, MOST_KAPPA, LEAST_SIZE, MOST_SHIFT = 1e-5, 1e4, 1e-2, 3
"""The limits within which default options should converge. The size is ‖y‖ over max|f| · ‖b‖."""


class Form(NamedTuple):
    """A kind of f. Its features lie at r < s < t, and those that are smooth have the width w."""

    text: str
    """What the user writes. Here x and y stand for z − r and z − s, and beta for 1/w."""
    formula: Callable
    """The same, of z and the ``Parameters``, in the precision of z."""
    features: tuple
    weight: int
    """How often it is drawn."""
    digits: tuple = (2, 2)
    """The range of −log₁₀ w."""
    at_zero: str = ""
    """What is singular at 0: the "formula" where it does not apply, a "root" or a "pole"."""


class Parameters(NamedTuple):
    r: float
    s: float
    t: float
    w: float
    beta: float


def _fermi(z, p):
    return 1 / (1 + np.exp(p.beta * (z - p.r)))


def _green(z, energy, p):
    return 1 / (energy + 1j * p.w - z)


JUMP, KINK, CUSP, STEP, PEAK, POLE = "jump", "kink", "cusp", "steep step", "narrow peak", "real pole"
FORMS = {
    "below": Form("z<{r}", lambda z, p: 1.0 * (z < p.r), (JUMP,), 5),
    "above": Form("z>{r}", lambda z, p: 1.0 * (z > p.r), (JUMP,), 4),
    "sign": Form("sign({x})", lambda z, p: np.sign(z - p.r), (JUMP,), 6),
    "hard": Form("hard({r})", lambda z, p: np.where(z > p.r, z, 0), (JUMP,), 7),
    "soft": Form("soft({r})", lambda z, p: np.maximum(z - p.r, 0), (KINK,), 7),
    "abs": Form("abs({x})", lambda z, p: np.abs(z - p.r), (KINK,), 6),
    "cusp": Form("sqrt(abs({x}))", lambda z, p: np.sqrt(np.abs(z - p.r)), (CUSP,), 3),
    "edge": Form("sqrt(max({x},0))", lambda z, p: np.sqrt(np.maximum(z - p.r, 0)), (CUSP,), 2),
    "band": Form("(z>{r})*(z<{s})", lambda z, p: 1.0 * (z > p.r) * (z < p.s), (JUMP, JUMP), 5),
    "clip": Form("min(max(z,{r}),{s})", lambda z, p: np.minimum(np.maximum(z, p.r), p.s), (KINK, KINK), 2),
    "smooth band": Form(
        "tanh({beta}*{x})-tanh({beta}*{y})",
        lambda z, p: np.tanh(p.beta * (z - p.r)) - np.tanh(p.beta * (z - p.s)),
        (STEP, STEP),
        3,
        (2, 5),
    ),
    "mixture": Form(
        "1/(1+exp({beta}*{x}))+abs({y})+2*(z>{t})",
        lambda z, p: _fermi(z, p) + np.abs(z - p.s) + 2 * (z > p.t),
        (STEP, KINK, JUMP),
        3,
        (2, 5),
    ),
    "fermi": Form("1/(1+exp({beta}*{x}))", _fermi, (STEP,), 8, (2, 6)),
    "named fermi": Form("fermi({beta}, {r})", _fermi, (STEP,), 4, (2, 6)),
    # A narrower Gaussian may be missed, as docs/accuracy.md says.
    "gaussian": Form(
        "exp(-({x}/{w})^2)", lambda z, p: np.exp(-(((z - p.r) / p.w) ** 2)), (PEAK,), 4, (2, 3.7)
    ),
    "lorentzian": Form("{w}/({x}^2+{w}^2)", lambda z, p: p.w / ((z - p.r) ** 2 + p.w**2), (PEAK,), 4, (2, 5)),
    "green": Form("1/({r}+{w}j-z)", lambda z, p: _green(z, p.r, p), (PEAK,), 8, (2, 6)),
    "pole": Form("1/{x}", lambda z, p: 1 / (z - p.r), (POLE,), 5),
    "two poles": Form("z/({x}*{y})", lambda z, p: z / ((z - p.r) * (z - p.s)), (POLE, POLE), 2),
    "three poles": Form(
        "1/({r}+{w}j-z)+1/{y}-2/({t}+{w}j-z)",
        lambda z, p: _green(z, p.r, p) + 1 / (z - p.s) - 2 * _green(z, p.t, p),
        (PEAK, POLE, PEAK),
        3,
        (2, 5),
    ),
    "truncated inverse": Form(
        "(z>{r})/z", lambda z, p: np.where(z > p.r, 1 / z, 0), (JUMP,), 3, at_zero="formula"
    ),
    "low inverse": Form("(z<{r})/z", lambda z, p: (z < p.r) / z, (JUMP,), 3, at_zero="pole"),
    "low root": Form("(z<{r})*sqrt(z)", lambda z, p: (z < p.r) * np.sqrt(z), (JUMP,), 3, at_zero="root"),
}


class Function(NamedTuple):
    form: Form
    parameters: Parameters
    is_callable: bool

    def __call__(self, z):
        return self.form.formula(z, self.parameters)

    @property
    def text(self):
        x, y = (f"(z{-place:+})" if place else "z" for place in self.parameters[:2])
        return self.form.text.format(**self.parameters._asdict(), x=x, y=y)

    @property
    def given(self):
        return (lambda z: self(z)) if self.is_callable else self.text

    def places(self, *kinds):
        features = zip(self.parameters, self.form.features, strict=False)
        return np.array([place for place, kind in features if kind in kinds], LONG)

    def gap(self, z, *kinds):
        """Return the least distance from the spectrum z to a feature of these kinds, over z's width."""
        return float(np.abs(np.subtract.outer(z, self.places(*kinds))).min(initial=np.inf) / np.ptp(z))


class Gradient(Known):
    """A quarter of the differences along the edges of a mesh. Its Gram matrix is half of the mesh's X."""

    def __init__(self, mesh):
        differences = [sp.csr_array(sp.diags([1.0, -1], [0, -1], (n + 1, n))) for n in mesh.sizes]
        down, across = (D[1:-1] if mesh.free else D for D in differences)
        rows, columns = map(sp.identity, mesh.sizes)
        G = sp.vstack([sp.kron(down, columns, "csr"), sp.kron(rows, across, "csr")])
        self.mesh, self.A = mesh, sp.csr_array(G @ sp.diags(mesh.phases.conj()) / 4)
        self.shape, self.sigma = self.A.shape, np.sqrt(mesh.values[mesh.values > 0] / 2)

    def through(self, w, b, sides):
        def weight(x):
            sigma = np.sqrt(np.where(x > 0, x, 1) / 2)
            return np.where(x > 0, w(sigma) / sigma ** sides.count("U"), 0)

        A = extended(self.A)
        y = self.mesh.through(weight, A.conj().T @ b if sides[1] == "U" else b)
        return A @ y if sides[0] == "U" else y


class Signed(Known):
    """The SVD of a Hermitian matrix, from its eigenvectors."""

    def __init__(self, known):
        self.known, self.A, self.shape = known, known.X, known.X.shape
        self.sigma = np.abs(known.values[known.values != 0])

    def through(self, w, b, sides):
        return self.known.through(
            lambda x: np.where(x != 0, np.sign(x) ** sides.count("U") * w(np.abs(x)), 0), b
        )


class Interior:
    """What the two kinds of case share. Each has ``f``, the ``spectrum`` on its axis, and ``_answer``."""

    @property
    def arguments(self):
        if "gram" in self.kinds:
            return (None, self.b), {**self.options, "gram": self.f.given}
        return (self.f.given, self.b), self.options

    @cached_property
    def _exact(self):
        with np.errstate(all="ignore"):
            return self._answer()

    def exact(self):
        return self._exact

    def promised(self):
        f, z = self.f, self.spectrum
        if self.variant != "default" or self.options["tol"] < 1e-8 or "recurrence" in self.options:
            return False
        # An eigenvalue on a cusp limits the accuracy to the root of the rounding error.
        if f.gap(z, JUMP, POLE) < LEAST_GAP or not f.gap(z, CUSP):
            return False
        with np.errstate(all="ignore"):
            peak = np.abs(f(np.append(z, f.places(PEAK)))).max()
            # Without --eigen, it is f(σ)/σ that the method approximates.
            singular = f.form.at_zero or ("singular values" in self.kinds and f(LONG(0)) != 0)
        if singular and z.max() > MOST_KAPPA * z[z > 0].min():
            return False
        return bool(np.linalg.norm(self.exact()) >= LEAST_SIZE * peak * np.linalg.norm(self.b) > 0)

    def excuse(self, exact):
        return None


@dataclass
class EigenCase(Interior, hermitian.Case):
    f: Function
    spectrum: np.ndarray

    def _answer(self):
        def f(x):
            return self.f(self.shift + self.sign * x)

        if vanishes(self.known.X, self.b):
            return f(np.zeros(1, LONG)) * self.b
        return self.known.through(f, extended(self.b))

    def promised(self):
        """A shift far beyond the spectrum's width magnifies rounding as a narrower gap does."""
        return abs(self.shift) <= MOST_SHIFT and super().promised()


@dataclass
class SingularCase(Interior, general.Case):
    f: Function
    spectrum: np.ndarray

    def _answer(self):
        """No positive singular value is small enough to count as zero."""
        gram = "gram" in self.kinds
        if vanishes(self.problem.A, self.b):
            return self.f(np.zeros(1, LONG)) * self.b if gram else np.zeros(self.problem.shape[0])
        return self.problem.exact_gram(self.f, self.b, False) if gram else self.problem.whole(self.f, self.b)


class Draw:
    """The random choices that a matrix and its f have in common."""

    def __init__(self, rng, size, name):
        self.rng, self.size, self.name, self.form = rng, size, name, FORMS[name]
        self.n = int(np.ceil(np.exp(rng.uniform(*np.log(SIZES[size])))))
        self.complex_, self.on_mesh = rng.random() < 0.25, rng.random() < (0.15 if size == "small" else 0.45)
        self.width = 10.0 ** -rng.uniform(*self.form.digits)
        self.distance = rng.uniform(1.1, 2) * 10.0 ** -pick(rng, [2, 3, 3, 4, 4, 4, 5, 5, 5, 6, 7, 8, 9])
        if self.form.features == (PEAK,):  # or the spectrum would hardly meet it
            self.distance = min(self.distance, self.width)
        # A mesh's eigenvalues are irrational, and with an eigenvalue on a pole there is no answer.
        if rng.random() < 0.1 and not self.on_mesh and POLE not in self.form.features:
            self.distance = 0.0
        apart = pick(rng, [0.004, 0.05, 0.15, 0.25], [self.distance < 5e-4, 1, 2, 2])
        offsets = apart * np.arange(len(self.form.features))
        self.fractions = rng.uniform(0.08, 0.92 - offsets[-1]) + offsets

    def mesh(self, free):
        across = max(2, int(np.sqrt(self.n) * pick(self.rng, [1, 0.8, 0.5, 0.1], [2, 3, 2, 2])))
        sizes = -(-self.n // across), across
        phases = [1, 1j, -1, -1j] if self.complex_ else pick(self.rng, [[1.0], [1.0, -1]], [3, 1])
        return Mesh(sizes, free, self.rng.choice(phases, np.prod(sizes))), f"mesh {sizes}"

    def places_among(self, values):
        """Return a place for each feature, at the distance wanted or in the middle of a narrower gap."""
        values, places = np.unique(values.astype(float).round(14)), []
        for fraction in self.fractions:
            first = np.searchsorted(values, values[0] + fraction * np.ptp(values)) - 1
            gaps = np.diff(values[first : first + 2 + len(values) // 500])
            step = min(self.distance * np.ptp(values), gaps.max() / 2)
            below, above = values[first + gaps.argmax() :][:2]
            places.append(pick(self.rng, [below + step, above - step]))
        places = np.sort(on_grid(np.array(places), SHIFTED_GRID))
        return places + SHIFTED_GRID * np.arange(len(places))  # Two of them may share a gap.

    def values(self, count, grid, indefinite=False):
        """Return a spectrum and the places of the features, which it approaches to the distance wanted."""
        rng, kappa = self.rng, 10.0 ** pick(self.rng, [1, 1, 2, 2, 3, 4, 6])
        spectrum = pick(rng, ["uniform", "chebyshev", "log", "low-outlier", "clustered"], [5, 3, 2, 1, 1])
        if spectrum == "uniform":
            values = np.append([1, 1 / kappa], rng.uniform(1 / kappa, 1, count - 2))
        else:
            values = singular_values(rng, spectrum, count, kappa)
        values = np.sort(np.append(1, values[1:]))
        if indefinite:
            values[:-1] *= rng.choice([1, -1], count - 1)
        places = on_grid(values.min() + self.fractions * np.ptp(values), FEATURE_GRID)
        distance = self.distance * np.ptp(values)
        for place in places:
            near = np.abs(values - place) < distance
            values[near] += distance * np.sign(values[near] - place)
        inner = np.argsort(values)[1:-1]
        for place in places:
            nearest = np.abs(values[inner] - place).argmin()
            values[inner[nearest]] = place + distance * pick(rng, [1, -1])
            inner = np.delete(inner, nearest)
        return on_grid(values, grid), places, spectrum

    def function(self, places, spectrum):
        w = float(f"{self.width * float(np.ptp(spectrum)):.3g}")
        places = [*sorted(map(float, places)), 0.0, 0.0][:3]
        named = self.name.startswith("named")
        parameters = Parameters(*places, w, float(f"{1 / w:.3g}"))
        return Function(self.form, parameters, self.rng.random() < 0.2 and not named)

    def deficient(self, gram_or_eigen):
        """Whether the matrix gets a null space, on which f must have a value if it is used there."""
        return self.rng.random() < 0.3 and not (gram_or_eigen and self.form.at_zero == "pole")

    def rank(self, deficient):
        return pick(self.rng, [self.n - 1, 3 * self.n // 4]) if deficient else self.n


def _eigen(draw):
    """Return the leading fields of an ``EigenCase``, A, f, the spectrum and a description."""
    rng, singular, free_to_move = draw.rng, draw.deficient(True), not draw.form.at_zero
    sign = pick(rng, [1, -1], [3, 1]) if free_to_move else 1
    if draw.on_mesh:
        known, label = draw.mesh(singular)
        places = draw.places_among(known.values)
    else:
        rank = draw.rank(singular)
        values, places, label = draw.values(rank, SHIFTED_GRID, free_to_move and rng.random() < 0.5)
        values = np.append(values, np.zeros(draw.n - rank))
        known = Diagonalized(rng, values, draw.complex_, draw.size != "small")
    shifts = [0.0, -sign * float(places[0]), 0.5, -0.75, 3.0, -100.0]  # The second puts a feature at 0.
    shift = pick(rng, shifts, [8, 4, 2, 2, 2, 1]) if free_to_move else 0.0
    identity = sp.identity(len(known.values))
    A = sp.csr_array(sign * known.X + shift * identity)
    assert not abs(sign * (A - shift * identity) - known.X).max()
    spectrum = shift + sign * known.values.astype(LONG)
    f = draw.function(shift + sign * places, spectrum)
    return (known, sign, shift), A, f, spectrum, f"{label} sign {sign} shift {shift:g}"


def _on_mesh(draw, is_hermitian, deficient, may_be_wide):
    mesh, label = draw.mesh(deficient)
    problem = Signed(mesh) if is_hermitian else Gradient(mesh)
    if not is_hermitian and may_be_wide and draw.rng.random() < 0.3:
        problem = Adjoint(problem)
    return problem, draw.places_among(problem.sigma), label


def _of_blocks(draw, is_hermitian, deficient, may_be_wide):
    rng, n, banded = draw.rng, draw.n, draw.size != "small"
    sigma, places, label = draw.values(draw.rank(deficient), GRID)
    if is_hermitian:
        signs = rng.choice(pick(rng, [[1], [-1], [1, -1]], [3, 1, 2]), len(sigma))
        values = np.append(signs * sigma, np.zeros(n - len(sigma)))
        return Signed(Diagonalized(rng, values, draw.complex_, banded)), places, label
    other = n + int(rng.integers(1, n // 2))
    shape = pick(rng, [(other, n), (n, n), (n, other)], [1, 1, may_be_wide])
    return Problem.make(rng, shape, sigma, draw.complex_, banded), places, label


def _singular(draw, gram, is_hermitian):
    """Return the leading field of a ``SingularCase``, A, f, the spectrum and a description."""
    make, power = _on_mesh if draw.on_mesh else _of_blocks, 1 + gram
    may_be_wide = not (gram and draw.form.at_zero == "pole")
    problem, places, label = make(draw, is_hermitian, draw.deficient(gram), may_be_wide)
    spectrum = problem.sigma.astype(LONG) ** power
    if gram and len(spectrum) < problem.shape[1]:
        spectrum = np.append(spectrum, 0)
    f = draw.function(places**power, spectrum)
    return (problem,), problem.A, f, spectrum, f"{label}{' Hermitian' * is_hermitian} rank {problem.rank}"


def _options(rng, size, engines, compressed):
    variant = pick(rng, list(VARIANTS), [72, 22, 3, 3] if size == "medium" else [94, 0, 2, 4])
    options = {"engine": pick(rng, engines), "time_limit": TIME_LIMIT}
    options["tol"] = 10.0 ** -pick(rng, [4, 6, 8, 8, 8, 8, 10, 12])
    if compressed:
        variant = variant if variant == "matrix-free" else "default"
        return variant, options | {"recurrence": "compressed", "max_steps": 700}
    return variant, options | VARIANTS[variant]


def generate(seed, engines=("scipy", "petsc"), longest=None, compressed=False):
    """``longest`` limits nothing, since no matrix here has long rows."""
    rng = np.random.default_rng([2028, seed])
    size = pick(rng, list(SIZES), [43, 42, 15])
    name = pick(rng, list(FORMS), [form.weight for form in FORMS.values()])
    question = pick(rng, ["eigen", "singular values", "gram"], [50, 38, 12])
    eigen, is_hermitian = question == "eigen", question != "eigen" and rng.random() < 0.2
    draw = Draw(rng, size, name)
    head, A, f, spectrum, label = _eigen(draw) if eigen else _singular(draw, question == "gram", is_hermitian)
    variant, options = _options(rng, size, engines, compressed)

    shape = pick(rng, VECTORS, [8, 1, 1, 1, 1, 1, 2])
    b, gap = vector(rng, shape, A), f.gap(spectrum, *f.form.features)
    label = f"{A.shape[0]}×{A.shape[1]} {label}{' complex' * draw.complex_}"
    if eigen:
        options["eigen"] = True
    elif rng.random() < 0.3:
        A, options["transpose"] = sp.csr_array(A.conj().T), True
    if size == "small" and rng.random() < 0.5:
        A = A.toarray()
    label += (
        f" {'sparse' if sp.issparse(A) else 'dense'}{' transposed' * ('transpose' in options)}, {question} "
        f"{'callable ' * f.is_callable}{f.text} of {shape}, gap {gap:.1e}, {variant} {options['engine']}"
    )
    kinds = {
        question: True,
        "f◇(A) of a Hermitian A": is_hermitian and question != "gram",
        "over 10,000 unknowns": min(A.shape) > 10_000,
        "callable": f.is_callable,
        "complex A": draw.complex_,
        "on a jump": not f.gap(spectrum, JUMP),
        "several features": len(f.form.features) > 1,
        "singular at 0 too": bool(f.form.at_zero),
    } | dict.fromkeys(f.form.features, True)
    kinds = tuple(kind for kind in kinds if kinds[kind])
    A = aslinearoperator(A) if variant == "matrix-free" else A
    case = EigenCase if eigen else SingularCase
    return case(*head, A, name, b, options, variant, kinds, label, f, spectrum)
