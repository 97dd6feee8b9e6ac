"""Scalar functions f: by name, by expression, or as callables."""

from gmfdist.functions.catalogue import as_function, parse_function
from gmfdist.functions.function import Function

__all__ = ["Function", "as_function", "parse_function"]
