"""Pictures as files. Needs matplotlib, which is imported only when used."""

from __future__ import annotations

import importlib.util
from pathlib import Path
from typing import Any

from gmfdist import io
from gmfdist.errors import InputError
from gmfdist.result import Result, draw_convergence

_FORMATS = (".png", ".pdf", ".svg")


def check(path: str) -> None:
    """Refuse a picture that could not be made, before the work is done."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a plot must be one of {', '.join(_FORMATS)}")
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("--plot needs matplotlib: pip install matplotlib")


def new_figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def save(figure: Any, path: str) -> None:
    with io.atomic_path(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=120)


def save_convergence(result: Result, path: str) -> None:
    save(draw_convergence(result, new_figure), path)
