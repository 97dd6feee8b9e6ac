"""gmfdist and its rivals. Each prepares off the clock, and returns the function to time.

That function returns y and a note. The rivals for the polar factor compute A (AᵀA)^(−1/2) b, and
for a Laplacian L they compute L^(−1/2) b.
"""

import bisect
import itertools

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from petsc4py import PETSc
from scipy.linalg.blas import daxpy
from slepc4py import SLEPc

import gmfdist.api
import gmfdist.backends.petsc
import gmfdist.backends.scipy
from benchmarks import oracles
from benchmarks.problems import NOT_CONVERGED, TOL


def ours(problem, engine="petsc", **options):
    """``poles="own"`` stands for Tikhonov's −λ²."""
    b = problem.b()
    options["eigen"] = problem.eigen
    if options.get("poles") == "own":
        options["poles"] = [-(problem.lam**2)]

    def run():
        result = gmfdist.apply(
            problem.A, problem.functions, b, engine=engine, transpose=problem.transpose, tol=TOL, **options
        )
        finite = sum(np.isfinite(pole) for pole in result.poles)
        how = f"{finite} pole{'s' * (finite > 1)}, {result.solver}" if finite else "polynomial"
        outcome = f"; {result.reason}" + ", assumed" * (result.lower_end == "assumed")
        if problem.exact:
            outcome = f"; {NOT_CONVERGED}" * (not result.converged)
        return result.y, f"{result.steps} steps, {how}, {result.recurrence}{outcome}"

    return run


def listed(problem, poles, **options):
    """gmfdist with poles by hand. Unlike ``ours``, it may miss the tolerance without ending the benchmark."""
    return ours(problem, poles=poles, **options)


def _gram(A):
    return _mat((A.T @ A).tocsr())


def _mat(M):
    M.sort_indices()
    return PETSc.Mat().createAIJWithArrays(M.shape, (M.indptr, M.indices, M.data), comm=PETSc.COMM_SELF)


def _lanczos(M, b, alpha, beta):
    """Yield q_1, q_2, …, finding the coefficients that the two lists do not yet hold."""
    q, previous, w = (M.createVecRight() for _ in range(3))
    q.array[:] = b / np.linalg.norm(b)
    for k in itertools.count():
        yield q
        M.mult(q, w)
        if k:
            w.axpy(-beta[k - 1], previous)
        if k == len(alpha):
            alpha.append(w.dot(q))
        w.axpy(-alpha[k], q)
        if k == len(beta):
            beta.append(w.norm())
        w.scale(1 / beta[k])
        previous, q, w = q, w, previous


def _inverse_root(alpha, beta):
    """T^(−1/2) e₁ in O(k), by the trapezoidal rule on x^(−1/2) = (2/π) ∫ eᵗ/(e²ᵗ + x) dt."""
    e1, bands = np.eye(1, len(alpha))[0], np.array([alpha, beta])
    roots = np.exp(np.arange(-40, 32, 1 / 3))
    return (
        sum(s * la.solveh_banded(bands + np.array([[s * s], [0]]), e1, lower=True) for s in roots)
        / 1.5
        / np.pi
    )


def _fewest_steps(A, b):
    """From one long run: the error of y_k is the distance of its coefficients to the last, in T's norm."""
    alpha, beta, wanted = [], [], 100
    vectors = _lanczos(_gram(A), b, alpha, beta)

    def error(k):
        d = last - np.pad(_inverse_root(alpha[:k], beta[:k]), (0, len(last) - k))
        return np.sqrt(np.abs(d @ (alpha * d) + 2 * d[1:] @ (beta[:-1] * d[:-1])))

    while True:
        while len(alpha) < wanted:
            next(vectors)
        last = _inverse_root(alpha, beta)
        if error(int(wanted / 1.15)) < TOL / 3:
            return bisect.bisect_left(range(wanted), True, 2, key=lambda k: error(k) <= TOL)
        wanted = int(1.1 * wanted)


def baseline(problem, steps=None):
    """Two-pass Lanczos on the formed Gram matrix, told the fewest steps that reach the tolerance."""
    A, b = problem.A.local, problem.b()[:, 0]
    steps = steps or _fewest_steps(A, b)

    def run():
        M, alpha, beta = _gram(A), [], []
        for _ in itertools.islice(_lanczos(M, b, alpha, beta), steps + 1):
            pass
        x = M.createVecRight()
        for c, q in zip(_inverse_root(alpha, beta), _lanczos(M, b, alpha, beta), strict=False):
            x.axpy(c, q)
        return A @ x.array * np.linalg.norm(b), f"{steps} steps"

    return run


def _by_mfn(M, b, kind, restart, cycles, scale=1.0, method="krylov", symmetric=True):
    solver = SLEPc.MFN().create(PETSc.COMM_SELF)
    M.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
    solver.setOperator(M)
    solver.setType(method)
    solver.getFN().setType(kind)
    solver.getFN().setScale(scale)
    solver.setDimensions(restart)
    solver.setTolerances(TOL, cycles)
    source, x = M.createVecs()
    source.array[:] = b
    solver.solve(source, x)
    return x.array.copy(), f"{solver.getIterationNumber()} cycles of {restart}"


def mfn(problem, restart, steps=10**6):
    A, b = problem.A.local, problem.b()[:, 0]

    def run():
        M = _mat(A) if problem.eigen else _gram(A)
        x, note = _by_mfn(M, b, SLEPc.FN.Type.INVSQRT, restart, steps // restart)
        return x if problem.eigen else A @ x, note

    return run


def mfn_exp(problem, restart, method):
    """A real PETSc takes exp(−itH) as the exponential of t [[0, H], [−H, 0]]."""
    A, b, c = problem.A.local, problem.b()[:, 0], problem.exponent
    M = _mat(sp.block_array([[None, A], [-A, None]], format="csr") if c.imag else A)
    start = np.pad(b, (0, M.getSize()[0] - len(b)))

    def run():
        x, note = _by_mfn(M, start, SLEPc.FN.Type.EXP, restart, 10**5, c.real - c.imag, method, not c.imag)
        return x[: len(b)] + 1j * x[len(b) :] if c.imag else x, f"{note}, `{method}`"

    return run


def funm(problem, restart, steps=10_000):
    A, b = problem.A.local, problem.b()[:, 0]
    settings = {"assume_a": "her", "rtol": TOL, "restart_every_m": restart, "max_restarts": steps // restart}

    def run():
        M = A if problem.eigen else (A.T @ A).tocsr()
        x = sla.funm_multiply_krylov(lambda H: la.inv(la.sqrtm(H)).real, M, b, **settings)
        return x if problem.eigen else A @ x, f"cycles of {restart}"

    return run


def svd(problem):
    A, b = problem.A.local, problem.b()

    def run():
        U, _, Vh = la.svd(A.toarray(), full_matrices=False)
        return U @ (Vh @ b), ""

    return run


def expm(problem):
    """exp([[0, A], [Aᵀ, 0]]) [0; b] has sinh◇(A) b on top."""
    A, b = problem.A.local, problem.b()[:, 0]

    def run():
        if problem.eigen:
            return sla.expm_multiply(problem.exponent * A, b), ""
        embedding = sp.block_array([[None, A], [A.T, None]], format="csr")
        return sla.expm_multiply(embedding, np.pad(b, (A.shape[0], 0)), traceA=0)[: A.shape[0]], ""

    return run


def lsqr(problem):
    """Told, to 2%, the fewest iterations that reach the tolerance."""
    A, d = problem.A.local, problem.b()[:, 0]
    exact = problem.exact(problem.b())[:, 0]

    def solve(steps):
        return sla.lsqr(A, d, problem.lam, atol=0, btol=0, conlim=0, iter_lim=steps)[0]

    low, high = 1, 10**6
    while high > 1.02 * low + 1:
        middle = min(int(np.sqrt(low * high)) + 1, 4 * max(low, 250))
        reached = np.linalg.norm(solve(middle) - exact) <= TOL * np.linalg.norm(exact)
        low, high = (low, middle) if reached else (middle, high)
    return lambda: (solve(high), f"{high} steps")


def chebyshev(problem, beta, mu, ends, degree):
    """The series of Fermi's function, told the ends of the spectrum and its degree."""
    A, b = problem.A.local, problem.b()[:, 0]

    def run():
        coefficients = oracles.chebyshev_coefficients(oracles.fermi(beta, mu), ends, degree + 1)
        total = np.zeros_like(b)
        for c, term in zip(coefficients, oracles.chebyshev_vectors(A, b, ends), strict=False):
            total = daxpy(term, total, a=c)
        return total, f"degree {degree}"

    return run


def splu(problem, energy, pivots):
    """Green's function by one factorization, with SciPy's defaults if it ``pivots``."""
    A, b = problem.A.local, problem.b()[:, 0]
    factorize = sla.splu if pivots else oracles.without_pivoting
    return lambda: (factorize(oracles.shifted(A, complex(energy))).solve(-b + 0j), "")


def forming(problem, count, steps):
    """Complex combinations of a real basis, as one real product with their real and imaginary parts."""
    rng = np.random.default_rng(0)
    coefficients, basis = rng.random((2 * count, steps)), rng.random((steps, problem.A.shape[0]))
    return lambda: ((coefficients @ basis).T, f"{count} × {steps} complex coefficients")


PEERS = {
    peer.__name__: peer
    for peer in (ours, listed, baseline, mfn, mfn_exp, funm, svd, expm, lsqr, chebyshev, splu, forming)
}
