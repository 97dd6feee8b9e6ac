"""From a matrix, functions and vectors to a ``Result``."""
