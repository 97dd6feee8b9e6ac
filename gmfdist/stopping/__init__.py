"""When to stop: functions from a projection, f and the known spectrum to an outcome. No side effects."""
