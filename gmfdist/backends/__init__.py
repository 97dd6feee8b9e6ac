"""The libraries that hold the large vectors and factorize: PETSc, SciPy and LAPACK."""
