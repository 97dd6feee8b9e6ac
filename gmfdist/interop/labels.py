"""The labels of pandas objects: a vector's entries go with the matrix's rows or columns of the same name."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gmfdist.errors import InputError, warn
from gmfdist.interop.containers import is_instance
from gmfdist.parallel import SERIAL

if TYPE_CHECKING:
    from gmfdist.io.matching import Comparison


class Labels(NamedTuple):
    """The labels of a container's rows and columns. Each is a pandas ``Index``, or None."""

    rows: Any = None
    columns: Any = None

    @classmethod
    def of(cls, thing: Any) -> Labels:
        """Return the labels of a pandas frame or Series. Any other object has none."""
        if is_instance(thing, "pandas", "DataFrame"):
            return cls(thing.index, thing.columns)
        return cls(thing.index) if is_instance(thing, "pandas", "Series") else cls()

    def turned(self, whether: bool) -> Labels:
        """Return the labels with rows and columns swapped if ``whether`` is true, and unchanged if not."""
        return Labels(self.columns, self.rows) if whether else self

    def crossed(self) -> bool:
        """Return whether the columns have the labels of the rows, in another order."""
        if self.columns is None:
            return False
        order = order_of(self.columns, self.rows)
        return isinstance(order, np.ndarray) and bool((np.diff(order) < 0).any())


def counts(index: Any) -> bool:
    """Return whether the index is 0, 1, 2, …, as pandas makes it where there are no labels."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def order_of(own: Any, wanted: Any) -> np.ndarray | Comparison:
    """Return each ``wanted`` label's place among the ``own`` ones, or a ``Comparison`` if they differ."""
    if own.equals(wanted):
        return np.arange(len(own))
    from gmfdist.io.matching import compare  # The readers come with it, which most calls never need.

    comparison, pairs = compare(own.tolist(), wanted.tolist(), SERIAL)
    if not comparison.shared:  # Read from a CSV, a header is text, though the same ids in a column are not.
        as_text = compare(list(map(str, own)), list(map(str, wanted)), SERIAL)
        comparison, pairs = as_text if as_text[0].shared else (comparison, pairs)
    return comparison if comparison.fault else pairs[np.argsort(pairs[:, 1]), 0]


def aligned(values: np.ndarray, vector: Any, wanted: Any, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the ``values`` of the user's vector in the order ``wanted``, if both sides have labels.

    If the new order rests on a default index, also return a note for the result, and issue it as a warning.
    """
    own = Labels.of(vector).rows
    if own is None or wanted is None or own.equals(wanted):
        return values, ()
    if isinstance(order := order_of(own, wanted), np.ndarray):
        if not any(is_instance(side, "pandas", "RangeIndex") and counts(side) for side in (own, wanted)):
            return values[order], ()
        note = (
            f"{name} was put in another order to match A, though one of them has only the default index; "
            f"if its entries already go with A's, pass {name}.to_numpy()"
        )
        warn(note)
        return values[order], (note,)
    if counts(own) or counts(wanted) or not (order.shared or len(own) == len(wanted)):
        return values, ()  # One side has no labels, or else the length is wrong too, which tells more.
    raise InputError(
        f"the labels of {name} are not those of A: {order.fault}. Use {name}.reindex(…), "
        f"or {name}.to_numpy() to go by position"
    )
