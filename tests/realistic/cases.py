"""From a seed to a matrix of some family, calls on it, and a verdict on each result."""

import re
import time
import traceback
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gmfdist
from tests.accuracy.cases import extended
from tests.accuracy.generate import pick
from tests.realistic import oracle
from tests.realistic.definition import EPS, OF_HERMITIAN, OF_SEMIDEFINITE, OF_SINGULAR_VALUES, Known, Question
from tests.realistic.families import FAMILIES, HERMITIAN

METHODS = {
    "default": {},
    "matrix-free": {"max_steps": 1500},
    "polynomial": {"poles": "polynomial", "max_steps": 500},
    "rational": {"poles": "zolotarev:5", "max_steps": 120},
    "full": {"recurrence": "full", "max_steps": 300},
    "no counts": {"certify": "never", "max_steps": 500},
}
SAMPLING = {"confidence": 1 - 1e-6, "max_probes": 48}
"""So sure that no interval may fail."""
BLUR = 1e3 * EPS
"""Relative to ‖A‖: a run need not notice an eigenvalue this far beyond the domain of f, and may refuse one
this near to a pole."""
ADVICE = {
    "tol": r"(?:reachable tolerance is about|--tol) ([\d.e+-]*\d)",
    "atol": r"--atol ([\d.e+-]*\d)",
}


def matrix(seed, large=True):
    """Return the family, and a matrix of it. Every eighth round of the families is ``large``, if allowed."""
    rng = np.random.default_rng([2028, seed])
    family = FAMILIES[seed % len(FAMILIES)]
    A = family(rng, int(rng.integers(6, 21)))
    A = A * A.dtype.type(pick(rng, [1, 1, 1, 1e-11, 3e12]))
    exactly_hermitian = family in HERMITIAN and np.array_equal(A, A.conj().T)
    copies = pick(rng, [60, 150, 400]) if large and seed // len(FAMILIES) % 8 == 7 else 0
    if copies and exactly_hermitian and rng.random() < 0.5:
        shortest = np.abs(A[A != 0]).min()
        A, known = oracle.kronecker_sum(A, copies, 2.0 ** np.floor(np.log2(shortest * pick(rng, [1, 1e-3]))))
        return family, Known(A, known, known)
    eigen = oracle.eigenvalues(A) if family in HERMITIAN else None
    svd = eigen if exactly_hermitian else oracle.singular_values(A)
    if copies:
        eigen = eigen and oracle.kronecker_product(A, eigen, copies)[1]
        A, svd = oracle.kronecker_product(A, svd, copies)
    return family, Known(A, svd, eigen)


@dataclass
class Call:
    quantity: str
    question: Question
    name: str
    b: np.ndarray
    z: np.ndarray
    entries: list | None
    method: str
    options: dict

    def __str__(self):
        question, chosen = self.question, "some of " * bool(self.quantity == "diagonal" and self.entries)
        return (
            f"{chosen}{self.quantity}, {question.mode} {self.name} at {question.scale:.1e}, "
            f"{'×'.join(map(str, question.known.A.shape))} of norm {question.known.norm:.1e}, "
            f"{self.method} {self.options}"
        )

    def run(self):
        """Return the value, the absolute bound on its error, and the ``Result``."""
        question, options = self.question, self.options
        f, A = question.formula.text.format(c=repr(question.scale)), question.known.A
        A = aslinearoperator(A) if self.method == "matrix-free" else A
        f, of_gram = (None, {"gram": f}) if question.mode == "gram" else (f, {})
        if self.quantity == "apply":
            result = gmfdist.apply(A, f, self.b, **of_gram, **options)
            return result.y, result.results[0].absolute_bound, result
        if self.quantity == "bilinear":
            found = gmfdist.bilinear(A, f, self.z, self.b, **of_gram, **options)
            return found.value, found.bound, found.result
        if self.quantity == "trace":
            found = gmfdist.trace(A, f, **SAMPLING, **options)
            return found.value, found.error, found.result
        found = gmfdist.diagonal(A, f or of_gram["gram"], self.entries, **SAMPLING, **options)
        return found.values, found.errors, found.result

    def exact(self, zero):
        if self.quantity == "trace":
            return self.question.trace(zero)
        if self.quantity == "diagonal" and self.entries is None:
            return self.question.diagonal(zero)
        if self.quantity == "diagonal":
            units = (np.eye(1, len(self.b), i)[0] for i in self.entries)
            return np.array(
                [self.question.vector(e, zero)[i] for i, e in zip(self.entries, units, strict=True)]
            )
        y = self.question.vector(self.b, zero)
        return y if self.quantity == "apply" else (extended(self.z).conj() * y).sum()

    def distance(self, value, exact):
        """In the manner of the bound: one norm for a vector, and otherwise entry by entry."""
        with np.errstate(all="ignore"):
            misses = np.abs(value - exact)
            return np.sqrt((misses**2).sum()) if self.quantity == "apply" else misses

    def allowed(self, exact, zero):
        """The error that the tolerance allows. That of a bilinear form is relative to ‖z‖ ‖y‖."""
        size = self.distance(0, exact)
        if self.quantity == "bilinear":
            size = np.linalg.norm(self.z) * np.sqrt((np.abs(self.question.vector(self.b, zero)) ** 2).sum())
        return np.maximum(self.options["tol"] * size, self.options.get("atol", 0))


def _vector(rng, A):
    n, kind = A.shape[1], pick(rng, ["gaussian", "gaussian", "ones", "unit", "centred", "image", "inner"])
    b = {
        "ones": np.ones(n),
        "unit": np.eye(1, n, rng.integers(n))[0],
        "image": A.conj().T @ rng.standard_normal(A.shape[0]),
        "inner": np.cos(np.arange(n))
        * (abs(A).T @ np.ones(A.shape[0]) < 1e3 * np.median(abs(A).T @ np.ones(A.shape[0]))),
    }.get(kind, rng.standard_normal(n))
    return b - b.mean() * (kind == "centred") if b.any() else np.ones(n)


def _scale(rng, known, power):
    """Where f bends: among the singular values, or at the size of the least rows, or somewhat below."""
    values = np.abs(known.svd.values).ravel()
    near = pick(rng, [known.norm / 3, float(rng.choice(values)), known.lengths.min(), 1e-4 * known.norm])
    return float(f"{1.37 * max(near**power, 1e-6 * known.lengths.min() ** power):.3g}")


def call(rng, known, engines):
    quantity = pick(rng, ["apply", "bilinear", "trace", "diagonal"], [5, 1, 2, 2])
    modes = ["svd"] * 3 * (quantity != "diagonal") + ["gram"] * (quantity != "trace")
    mode = pick(rng, modes + ["eigen"] * 4 * (known.eigen is not None))
    formulas = OF_SINGULAR_VALUES if mode == "svd" else OF_SEMIDEFINITE | OF_HERMITIAN
    if mode == "eigen" and known.eigen.values.min() < -1e-2 * known.norm:
        formulas = OF_HERMITIAN
    name, method = pick(rng, list(formulas)), pick(rng, list(METHODS), [12, 2, 2, 2, 1, 1])
    if method == "matrix-free" and known.A.dtype == np.float32:  # An operator's entries have no precision.
        method = "default"
    tols = (
        [1e-1, 1e-2, 1e-4, 1e-8]
        if quantity in ("trace", "diagonal")
        else [1e-2, 1e-4, 1e-6, 1e-8, 1e-8, 1e-10]
    )
    options = {"engine": pick(rng, engines), "tol": pick(rng, tols), **METHODS[method]}
    if mode == "eigen":
        options["eigen"] = True
    elif quantity != "trace" and rng.random() < 0.3:
        options["transpose"] = True
    if rng.random() < 0.08:
        options["rank_tol"] = pick(rng, [1e-11, 1e-7, 1e-4])
    scale = _scale(rng, known, 2 if mode == "gram" else 1)
    question = Question(known, mode, formulas[name], scale, "transpose" in options, "rank_tol" in options)
    A = sp.csr_array(known.A.conj().T if question.transpose else known.A)
    b = _vector(rng, A)
    z = b if mode != "svd" and rng.random() < 0.7 else rng.standard_normal(A.shape[mode != "svd"])
    entries = rng.integers(len(b), size=2).tolist() if rng.random() < 0.5 else None
    return Call(quantity, question, name, b, z, entries, method, options)


@dataclass
class Outcome:
    label: str
    rows: tuple
    """Those of the tables that count it."""
    state: str = "out of time"
    """Or: converged, not converged, refused."""
    fault: str = ""
    excused: bool = False
    """Whether it is outside its bound, but states an assumption that is false."""
    advice: dict = field(default_factory=dict)
    seconds: float = 0.0


def _zeros(call, result=None):
    """The sizes up to which values may count as zero. The definition leaves the default a little room."""
    known, eigen = call.question.known, call.question.mode == "eigen"
    if "rank_tol" in call.options:
        return [call.options["rank_tol"] * known.norm]
    zero = known.default_zero(eigen)
    if zero > max(100, *known.A.shape) * EPS * known.norm:  # single precision
        return [zero, zero / 1.1, zero * 1.1]
    widened = result is not None and eigen and zero < result.rank_tol * known.norm <= 1e-12 * known.norm
    return [result.rank_tol * known.norm if widened else zero]


def _false_assumption(call, result):
    """Whether A has a value that the result says it has assumed away."""
    stated = "was left out" in " ".join(result.notes) or "is taken to have no part" in " ".join(result.plan)
    if stated and not np.isfinite(call.exact(_zeros(call)[0])).all():
        return True  # The run has not found b's part where f is infinite.
    values, zero = call.question.decomposition.values, result.rank_tol * call.question.known.norm
    low, high = result.interval
    values = values[np.abs(values) > zero] if result.eigen else np.abs(values)[np.abs(values) > zero]
    return result.lower_end == "assumed" and bool(((values < low) | (values > high)).any())


def _fault(call, zero, value, bound, result):
    if call.question.mode == "eigen" and np.isnan(call.question.weights(zero)).any():
        zero += BLUR * call.question.known.norm
    exact = call.exact(zero)
    error, allowed = call.distance(value, exact), call.allowed(exact, zero)
    if result.converged and not np.all(error <= allowed):
        return f"WRONG: error {np.max(error):.1e}, bound {np.max(bound):.1e}, allowed {np.max(allowed):.1e}"
    if np.any(error > bound):
        return f"BOUND BELOW ERROR: error {np.max(error):.1e}, bound {np.max(bound):.1e}"
    uncut = call.distance(call.exact(0), exact)
    if result.converged and not result.notes and np.any(np.isfinite(uncut) & (uncut > 2 * allowed)):
        return "SILENT: values were counted as zero, it matters, and no note says so"
    return ""


def judge(call, outcome):
    """Run the call, and fill in the outcome."""
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", gmfdist.ConvergenceWarning)
        try:
            value, bound, result = call.run()
        except gmfdist.InputError as error:
            # Rounding may put an eigenvalue that is close to a singular point on it, or beyond it.
            zeros = _zeros(call)
            rightly = not call.question.has_value(min(zeros), max(zeros) + BLUR * call.question.known.norm)
            outcome.state, outcome.fault = "refused", "" if rightly else f"REFUSED: {error}"
            return
        except Exception:
            outcome.state, outcome.fault = "refused", f"RAISED {traceback.format_exc(limit=-5)}"
            return
    outcome.state, outcome.seconds = (
        ("not " * (not result.converged)) + "converged",
        time.perf_counter() - began,
    )
    faults = [_fault(call, zero, value, bound, result) for zero in _zeros(call, result)]
    if all(faults):
        outcome.excused = _false_assumption(call, result)
        outcome.fault = "" if outcome.excused else f"{faults[0]} ({result.reason}, {result.lower_end})"
    found = {name: re.search(pattern, result.message) for name, pattern in ADVICE.items()}
    outcome.advice = {name: float(match[1]) for name, match in found.items() if match}


def advised(call, advice):
    return replace(call, options={**call.options, **advice})


def calls(seed, count, engines=("scipy", "petsc"), large=True):
    """Yield calls on the matrix of that seed, each with a blank outcome. A large one gets a third of them."""
    family, known = matrix(seed, large)
    for k in range(count // 3 if sp.issparse(known.A) else count):
        made = call(np.random.default_rng([2029, seed, k]), known, engines)
        rows = family.__name__, made.quantity, made.method, "large" if sp.issparse(known.A) else "small"
        if not sp.issparse(known.A) and k % 2:
            made.question.known = replace(known, A=sp.csr_array(known.A))
        yield made, Outcome(f"seed {seed} call {k}: {family.__name__}, {made}", rows)
