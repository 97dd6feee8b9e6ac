"""Estimates of the spectrum, when to stop, and the choice of poles, solver and recurrence by cost."""
