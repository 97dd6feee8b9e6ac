"""gmfdist inside your own petsc4py program: on your Mat and Vecs, and as a shell Mat in your KSP.

mpiexec -n 2 python examples/inside_petsc.py [-size 200] [-ksp_monitor]

D takes differences along a line with fixed ends, so that √(DᵀD) is a half Laplacian.
"""

import sys

import petsc4py

petsc4py.init(sys.argv)

from petsc4py import PETSc  # noqa: E402

import gmfdist  # noqa: E402

n = PETSc.Options().getInt("size", 200)
D = PETSc.Mat().createAIJ((n + 1, n), nnz=(2, 2))
for i in range(*D.getOwnershipRange()):
    for j, value in ((i - 1, -1.0), (i, 1.0)):
        if 0 <= j < n:
            D[i, j] = value
D.assemble()
b = D.createVecRight()
b.set(1)

# Vecs in, Vecs out. The polar factor U Vᵀ keeps lengths.
result = gmfdist.apply(D, "polar", b)
PETSc.Sys.Print(f"polar factor: length error {abs(result.y.norm() / b.norm() - 1):.1e}")

# One implicit step of fractional diffusion, (I + √(DᵀD)) u = b, by your solver...
with gmfdist.MatrixFunction(D, None, gram="1 + sqrt(z)", tol=1e-9) as F:
    shell, u = F.as_mat(), b.duplicate()
    ksp = PETSc.KSP().create()
    ksp.setOperators(shell)
    ksp.setType("cg")
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=1e-8)
    ksp.setFromOptions()
    ksp.solve(b, u)

# ...and as one function.
direct = gmfdist.apply(D, None, b, gram="1 / (1 + sqrt(z))").y
u.axpy(-1, direct)
PETSc.Sys.Print(
    f"CG on the shell: {ksp.getIterationNumber()} iterations, difference {u.norm() / direct.norm():.1e}"
)

for thing in (ksp, shell, direct, u, result.y, b, D):
    thing.destroy()
