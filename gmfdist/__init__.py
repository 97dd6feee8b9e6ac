"""Generalized matrix functions."""
