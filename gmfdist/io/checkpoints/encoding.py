"""Records as JSON. Reading one runs no code from the file, as unpickling would.

Whatever JSON lacks is written as an object with one member, whose name begins with $ and says what it is.
"""

from __future__ import annotations

import base64
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import Any

import numpy as np

from gmfdist.error.bound import Bound
from gmfdist.error.convergence import Convergence
from gmfdist.error.criterion import Outcome
from gmfdist.error.quadrature import Rule
from gmfdist.krylov.chebyshev import Interval, Series
from gmfdist.krylov.projection import Projection
from gmfdist.parallel.records import SavedVectors, VectorBlocks
from gmfdist.result import Check, Entry, LowerEnd, Reason, Result
from gmfdist.spectrum.eigenvalue_bounds import EigenvalueBounds
from gmfdist.spectrum.known import Estimate
from gmfdist.spectrum.probe import Probe
from gmfdist.spectrum.ritz import RitzMeasure

CLASSES: dict[str, Any] = {
    "$bound": Bound,
    "$check": Check,
    "$convergence": Convergence,
    "$eigenvalue bounds": EigenvalueBounds,
    "$entry": Entry,
    "$estimate": Estimate,
    "$interval": Interval,
    "$lower end": LowerEnd,
    "$outcome": Outcome,
    "$probe": Probe,
    "$projection": Projection,
    "$reason": Reason,
    "$result": Result,
    "$ritz measure": RitzMeasure,
    "$rule": Rule,
    "$series": Series,
}
"""The classes that a record may hold. The names of their fields and members are part of the format."""
_NAMES = {kind: name for name, kind in CLASSES.items()}


def _members(value: Any) -> Any:
    if isinstance(value, Enum):
        return value.name
    return (
        {each.name: getattr(value, each.name) for each in fields(value)}
        if is_dataclass(value)
        else value._asdict()
    )


def encoded(value: Any, write: Callable[[VectorBlocks], Any]) -> Any:
    """Return the value as data for JSON. ``write`` stores vectors, and returns what will find them again."""
    if isinstance(value, VectorBlocks):
        return {"$vectors": write(value)}
    if type(value) in _NAMES:
        return {_NAMES[type(value)]: encoded(_members(value), write)}
    if isinstance(value, np.ndarray):
        return {"$array": [value.dtype.str, value.shape, base64.b64encode(value.tobytes()).decode()]}
    if isinstance(value, complex):
        return {"$complex": [value.real, value.imag]}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: encoded(each, write) for key, each in value.items()}
    if isinstance(value, dict):
        return {"$pairs": encoded(list(value.items()), write)}
    if isinstance(value, list | tuple):
        items = [encoded(each, write) for each in value]
        return items if isinstance(value, list) else {"$tuple": items}
    return value.item() if isinstance(value, np.generic) else value


def _array(members: list[Any]) -> np.ndarray:
    dtype, shape, text = members
    return np.frombuffer(base64.b64decode(text), dtype).reshape(shape).copy()


_PLAIN: dict[str, Callable[[Any], Any]] = {
    "$array": _array,
    "$complex": lambda parts: complex(*parts),
    "$pairs": dict,
    "$tuple": tuple,
}


def decoder(read: Callable[[Any], SavedVectors]) -> Callable[[dict[str, Any]], Any]:
    """Return the ``object_hook`` with which ``json.loads`` undoes ``encoded``."""

    def decode(members: dict[str, Any]) -> Any:
        name, value = next(iter(members.items()), ("", {}))
        if name in CLASSES:
            return CLASSES[name][value] if isinstance(value, str) else CLASSES[name](**value)
        return read(value) if name == "$vectors" else _PLAIN[name](value) if name in _PLAIN else members

    return decode
