"""Results as pandas objects. pandas is imported only here, and only when asked for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gmfdist.errors import InputError


def pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas() needs pandas: pip install pandas") from None
    return pandas


def labelled(values: Any, index: Any, outer: Sequence[Any] | None, inner: Sequence[Any] | None) -> Any:
    """Return a Series, or a DataFrame with a column for each ``outer`` name and each ``inner`` within it."""
    if not isinstance(values, np.ndarray):
        raise InputError("to_pandas() needs a result that holds arrays, and not PETSc Vecs or nothing")
    pd, levels = pandas(), [names for names in (outer, inner) if names is not None]
    if values.ndim == 1:
        return pd.Series(values, index, copy=True)
    columns = pd.MultiIndex.from_product(map(list, levels)) if len(levels) > 1 else levels[0]
    return pd.DataFrame(values.reshape(len(values), -1), index, columns, copy=True)
