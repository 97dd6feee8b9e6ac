"""The matrix A, and the self-adjoint operators M that the recurrences run on."""
