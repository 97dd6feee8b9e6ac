"""Where the large vectors live: the protocols, and the PETSc and SciPy engines that implement them."""
