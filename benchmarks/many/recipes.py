"""What a user who knows the spectrum would write by hand, and the exact answers."""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from scipy.special import ellipj, ellipkm1

AT_ONCE = {"petsc": 32, "scipy": 8}
"""The numbers of vectors for which each library's solves are fastest."""


def zolotarev(low, high, tol):
    """Return the constant, the poles and the residues of the shortest fit of x^(−1/2) with this error."""
    x = np.geomspace(low, high, 4000)
    for n in range(1, 60):
        sn, cn, _, _ = ellipj(np.arange(1, 2 * n + 1) * ellipkm1(low / high) / (2 * n + 1), 1 - low / high)
        poles, zeros = -low * (sn / cn)[0::2] ** 2, -low * (sn / cn)[1::2] ** 2
        ratios = np.prod((x[:, None] - zeros) / (x[:, None] - poles), axis=1) * np.sqrt(x)
        if np.ptp(ratios) / (ratios.max() + ratios.min()) <= tol:
            break
    constant, apart = 2 / (ratios.max() + ratios.min()), poles[:, None] - poles + np.eye(n)
    return constant, poles, constant * np.prod((poles[:, None] - zeros) / apart, axis=1)


def by_aaa(f, low, high, tol):
    """Return the same for any f, with one pole of each conjugate pair and twice its residue."""
    from scipy.interpolate import AAA

    x = np.geomspace(low, high, 1000)
    fit = AAA(x, f(x), rtol=tol)
    poles, residues = fit.poles(), fit.residues()
    constant = (fit(x[-1:]) - (residues / (x[-1] - poles)).sum()).real[0]
    kept = poles.imag >= 0
    return constant, [p if p.imag else p.real for p in poles[kept]], (residues * (1 + (poles.imag > 0)))[kept]


def superlu(matrix):
    lu = sla.splu(sp.csc_matrix(matrix), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    return lambda B: lu.solve(B.astype(matrix.dtype))


def cholmod(matrix):
    from petsc4py import PETSc

    mat = PETSc.Mat().createAIJ(
        matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data), comm=PETSc.COMM_SELF
    )
    mat.setOption(PETSc.Mat.Option.SPD, True)
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(mat)
    pc.setType("cholesky")
    pc.setFactorSolverType("cholmod")
    pc.setUp()

    def solve(B):
        given, found = np.asfortranarray(B), np.empty(B.shape, order="F")
        blocks = [
            PETSc.Mat().createDense(B.shape, array=each.T.ravel(), comm=PETSc.COMM_SELF)
            for each in (given, found)
        ]
        for block in blocks:
            block.assemble()
        pc.matApply(*blocks)
        return found

    return solve


def partial_fractions(L, fit, engine):
    """Factorize for each pole, and return the function that applies the fractions to a block."""
    (constant, poles, residues), factor = fit, cholmod if engine == "petsc" else superlu
    solves = [factor(sp.csr_array(L - pole * sp.identity(L.shape[0]))) for pole in poles]

    def times(B):
        Y = np.asfortranarray(constant * B)
        for first in range(0, B.shape[1], AT_ONCE[engine]):
            some = slice(first, first + AT_ONCE[engine])
            block = np.asfortranarray(B[:, some])
            for solve, residue in zip(solves, residues, strict=True):
                Y[:, some] += (residue * solve(block)).real
        return Y

    return times
