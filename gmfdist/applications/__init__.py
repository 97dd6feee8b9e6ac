"""The applications of f◇(A) b. Each is a thin layer over a ``Workspace``, and is collective like it."""
