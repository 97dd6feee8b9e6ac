"""A matrix held in consecutive row blocks, one a rank: what readers produce and backends take."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from gmfdist.parallel.comm import SERIAL, Comm


@dataclass(frozen=True)
class RowBlock:
    """This rank's rows of an m×n matrix.

    ``local`` is a SciPy CSR array with global column indices (sorted, no duplicates) or a dense array,
    float64 or complex128 alike on every rank. Vectors of m entries are split as ``rows``, and vectors
    of n entries as ``columns``.
    """

    local: Any
    shape: tuple[int, int]
    first_row: int = 0
    comm: Comm = SERIAL
    column_part: range | None = None
    """This rank's share of the n columns, if it is not the even one."""
    single: bool = False
    """Whether the user's entries were in single precision."""

    @cached_property
    def rows(self) -> range:
        return range(self.first_row, self.first_row + self.local.shape[0])

    @property
    def columns(self) -> range:
        return self.comm.share(self.shape[1]) if self.column_part is None else self.column_part

    def let_go(self, restore: Callable[[], Any]) -> None:
        """Stop holding ``local``, whose entries are kept elsewhere in another form.

        If it is asked for again, ``restore`` rebuilds it on this rank alone.
        """
        vars(self).update(rows=self.rows, _restore=restore)
        del vars(self)["local"]

    if not TYPE_CHECKING:  # This would let any name pass the check of types.

        def __getattr__(self, name: str) -> Any:
            if name != "local" or "_restore" not in vars(self):
                raise AttributeError(name)
            vars(self)["local"] = self._restore()
            del vars(self)["_restore"]
            return self.local
