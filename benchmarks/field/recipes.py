"""What a user of SciPy would write, and the answers that gmfdist is checked against. None uses gmfdist."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla

MOST_DENSE = 12_000
MOST_GRAM_ENTRIES = 3e8
EPS = np.finfo(float).eps


class Occupied:
    """The rows and columns that are not empty, as a tall T."""

    def __init__(self, A):
        self.shape = A.shape
        self.rows = np.flatnonzero(np.diff(A.indptr))
        self.columns = np.flatnonzero(np.bincount(A.indices))
        part = A[self.rows][:, self.columns]
        self.wide = part.shape[0] < part.shape[1]
        self.T = sp.csr_array(part.conj().T) if self.wide else part
        self.H = self.T.conj().T

    def spread(self, y):
        whole = np.zeros((self.shape[0], *y.shape[1:]), y.dtype)
        whole[self.rows] = y
        return whole

    def tikhonov(self, solve, b):
        b = b[self.columns]
        return self.spread(solve(self.H @ b) if self.wide else self.T @ solve(b.astype(self.T.dtype)))

    def can(self, recipe):
        lengths = np.diff(self.T.indptr).astype(float)
        small = self.T.shape[1] <= MOST_DENSE
        return recipe == "lsqr" or small or (recipe == "splu" and lengths @ lengths <= MOST_GRAM_ENTRIES)

    def solver(self, recipe, lam):
        """For TᴴT + λ²."""
        n = self.T.shape[1]
        if recipe == "lsqr":  # the same Krylov space
            M = sla.LinearOperator((n, n), lambda x: self.H @ (self.T @ x) + lam**2 * x, dtype=self.T.dtype)
            return lambda r, atol: sla.cg(M, r, rtol=1e-12, atol=atol, maxiter=10**6)[0]
        if recipe == "augmented":
            return self._augmented(lam)
        M = self.H @ self.T + lam**2 * sp.identity(n)
        if recipe == "dense":
            factor = la.cho_factor(M.toarray(), overwrite_a=True, check_finite=False)
            return lambda r: la.cho_solve(factor, r, check_finite=False)
        return sla.splu(sp.csc_matrix(M), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve

    def _augmented(self, lam):
        """Only for references, where TᴴT fills in: [[λ, T], [Tᴴ, −λ]], its shortest rows first."""
        m, n = self.T.shape
        K = sp.csr_array(sp.bmat([[lam * sp.identity(m), self.T], [self.H, -lam * sp.identity(n)]]))
        order = np.argsort(np.diff(K.indptr), kind="stable")
        lu = sla.splu(sp.csc_matrix(K[order][:, order]), "NATURAL", 0, 1, options={"SymmetricMode": True})
        places = np.argsort(order)[m:]

        def rough(r):
            return lu.solve(np.append(np.zeros(m), -r / lam)[order])[places]

        def solve(r):
            x = rough(r)
            return x + rough(r - self.H @ (self.T @ x) - lam**2 * x)

        return solve


def tikhonov(recipe, A, lam, b):
    if recipe == "lsqr":
        return sla.lsqr(A.conj().T, b, damp=lam, atol=1e-14, btol=1e-14, conlim=0, iter_lim=10**6)[0]
    part = Occupied(A)
    return part.tikhonov(part.solver(recipe, lam), b)


def exact_tikhonov(recipe, A, lam, vectors):
    """By refinement with residuals in extended precision, until their bound is a tenth of 1e-8."""
    part, answers = Occupied(A), []
    long = np.result_type(A.dtype, np.longdouble)
    solve, T, H = part.solver(recipe, lam), part.T.astype(long), part.H.astype(long)
    for b in vectors:
        b, x = b[part.columns].astype(long), np.zeros(T.shape[1], long)
        for _ in range(8):
            y = x if part.wide else T @ x
            r = (H @ (b - T @ x) if part.wide else b - H @ y) - np.longdouble(lam) ** 2 * x
            if np.linalg.norm(r) <= (enough := float(1e-9 * np.linalg.norm(y) * lam ** (1 + part.wide))):
                break
            x += solve(r.astype(A.dtype), *[enough / 2] * (recipe == "lsqr"))
        else:
            raise ArithmeticError("the reference solution did not converge")
        answers.append(part.spread(y.astype(A.dtype)))
    return answers


def svd(A):
    """Of the occupied part, without the singular values below the default rank tolerance."""
    part = Occupied(A)
    U, sigma, Vh = la.svd(part.T.toarray(), full_matrices=False, check_finite=False)
    rank = int(np.sum(sigma > max(A.shape) * EPS * sigma[0]))
    U, V = U[:, :rank], Vh[:rank].conj().T
    left, right = (V, U) if part.wide else (U, V)
    return (part.rows, left), sigma[:rank], (part.columns, right)


def by_svd(factors, power, b, length):
    (rows, left), sigma, (columns, right) = factors
    y = np.zeros(length, left.dtype)
    y[rows] = left @ (sigma**power * (right.conj().T @ b[columns]))
    return y


def polar_by_arnoldi(recipe, A, top, vectors, rounds=27):
    """With a pole a decade and the SVD of T Q. Each answer comes with the change over its last two rounds."""
    part, answers = Occupied(A), []
    T, H = part.T, part.H
    if recipe == "lsqr":
        solvers = [lambda x: H @ (T @ x)] * 30
    else:
        solvers = [part.solver(recipe, top * 10.0**-decade) for decade in (0.5, 1.5, 2.5, 3.5, 4.5, 5.5)]
    for b in vectors:
        start = H @ b[part.columns] if part.wide else b[part.columns]
        Q = np.zeros((rounds * len(solvers) + 1, T.shape[1]), T.dtype)
        Q[0] = start / np.linalg.norm(start)
        for k, solve in enumerate(solvers * rounds, 1):
            w = solve(Q[k - 1])
            for _ in range(3):
                w = w - (Q[:k].conj() @ w) @ Q[:k]
            Q[k] = w / np.linalg.norm(w)
        iterates = []
        for basis in (Q, Q[: -2 * len(solvers)]):
            U, sigma, Vh = la.svd(T @ basis.T, full_matrices=False)
            weights = np.linalg.norm(start) * Vh[:, 0] * (sigma > 1e-8 * top)
            iterates.append(basis.T @ (Vh.conj().T @ (weights / sigma)) if part.wide else U @ weights)
        change = np.linalg.norm(iterates[0] - iterates[1]) / np.linalg.norm(iterates[0])
        answers.append((part.spread(iterates[0]), change))
    return answers
