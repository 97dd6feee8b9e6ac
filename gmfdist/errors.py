"""The exceptions and the warning that gmfdist raises."""

from __future__ import annotations

import inspect
import warnings
from typing import Any


class GmfdistError(Exception):
    """An error that every rank raises together, so that one of them can report it."""


class InputError(GmfdistError, ValueError):
    """A matrix, vector, function, file or option cannot be used. This is a ``ValueError``."""


class SolverError(GmfdistError, RuntimeError):
    """A factorization or a shifted solve failed. This is a ``RuntimeError``."""


class ConvergenceError(GmfdistError, RuntimeError):
    """A call that can return only a vector, such as ``F @ b``, missed its tolerance.

    Parameters
    ----------
    result : Result
        The result that missed it.

    Attributes
    ----------
    result : Result
        The best answer, with its bound and the reason. Its ``message`` is the text of this error.
    """

    def __init__(self, result: Any) -> None:  # `result.py` needs this module, so its type is not named.
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return str(self.result.message)


class ConvergenceWarning(UserWarning):
    """A result that was returned missed its tolerance. Its ``message`` says why, and what to try."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's call, however deep within gmfdist it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("gmfdist", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
