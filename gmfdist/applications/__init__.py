"""What people compute f◇(A) b for: thin layers over an ``Evaluator``, collective like it."""
