"""Pole sequences on the σ² axis. Plain NumPy."""
