"""Solvers for the shifted systems M − ξI."""
