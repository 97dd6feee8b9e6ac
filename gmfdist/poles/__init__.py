"""Pole sequences on the σ² axis, in plain NumPy."""
