"""A scalar function with a name."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmfdist.errors import GmfdistError, InputError


@dataclass(frozen=True)
class Function:
    """A scalar function f, which acts elementwise on arrays of singular values.

    If f(z)/z is a rational function of z², ``poles`` may list the square roots of its poles (iλ for
    Tikhonov's −λ²): a Krylov space with those poles reproduces f exactly. For a pole at 0, one well below
    the spectrum stands in.
    """

    name: str
    formula: Callable[[np.ndarray], Any]
    poles: tuple[complex, ...] = ()
    damping: float = 0.0
    """The λ of Tikhonov's filter, if f(z) is z/(z² + λ²), and otherwise 0."""
    even_poles: tuple[complex, ...] = ()
    """The square roots of the poles of f, if f(z) itself is a rational function of z²."""
    from_python: bool = False
    """Whether the user gave a callable, so that the name does not say what the function is."""
    noise: Callable[[np.ndarray], np.ndarray] | None = None
    """Bounds the error that cancellation leaves in each value, if that is known."""

    def conjugate(self) -> Function:
        return Function(self.name, lambda z: self(z).conj(), self.poles, self.damping, noise=self.noise)

    def noise_after(self, inner: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], np.ndarray] | None:
        """Return the ``noise`` of f(inner(z))."""
        noise = self.noise
        return None if noise is None else lambda z: noise(inner(z))

    def underflow(self, z: np.ndarray) -> float:
        """Return the largest true value that a computed f(z) of 0 may stand for.

        It is larger if the formula overflows on the way, as 1/exp(z) does.
        """
        met: set[str] = set()
        with np.errstate(all="ignore", under="call", over="call", call=lambda kind, _: met.add(kind)):
            self.formula(z.copy())
        return sys.float_info.min if "overflow" in met else math.ulp(0) * bool(met)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Return f(z) in float64 or complex128, with NaN or infinity where f is undefined."""
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.formula(z.copy()))
            if values.dtype.kind not in "biufc" or values.shape not in ((), z.shape):
                raise TypeError(f"it returned {values.dtype} values of shape {values.shape}")
        except GmfdistError:
            raise
        except Exception as error:
            raise InputError(
                f"f = {self.name} failed on an array of {z.size} values ({type(error).__name__}: {error}); "
                "it must act on NumPy arrays elementwise, and return NaN where it has no value"
            ) from error
        return np.full(z.shape, values, complex if values.dtype.kind == "c" else float)


@np.errstate(all="ignore")
def is_exponential(f: Function, scale: float) -> bool:
    """Return whether f(z) is c·exp(az) with a ≠ 0, as far as points up to ``scale`` show."""
    z = scale * np.geomspace(1e-12, 1 / 3, 50)
    first, second, third = f(z), f(2 * z), f(3 * z)
    ratios, again = second / first, third / second
    # It is judged where f has neither underflowed nor overflowed, and has changed enough to tell.
    telling = np.isfinite(ratios * again) & (np.abs(third) > 1e-200) & (np.abs(ratios - 1) > 1e-3)
    return bool(telling.any() and np.allclose(ratios[telling], again[telling], 1e-9, 0))
