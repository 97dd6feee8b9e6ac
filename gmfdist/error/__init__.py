"""The promise: the error bounds, and the stopping test that rests on them."""
