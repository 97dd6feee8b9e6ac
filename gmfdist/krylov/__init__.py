"""The mathematics: recurrences, the projected problem and the error bound. Knows no engine."""
