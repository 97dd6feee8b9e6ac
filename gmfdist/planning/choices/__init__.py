"""What to do about a need. Every action is chosen here, from plain data, and nothing is changed."""

from gmfdist.planning.choices import checks, ends, runs, systems  # noqa: F401  (each registers its needs)
from gmfdist.planning.choices.common import Action, choose

__all__ = ["Action", "choose"]
