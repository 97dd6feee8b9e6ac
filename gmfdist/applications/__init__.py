"""What people compute f◇(A) b for: thin layers over a ``Workspace``, collective like it."""
