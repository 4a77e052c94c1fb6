"""Split a budget among models: `budget` searches the plans, and `forecasts` gives their errors."""

from .budget import Plan, allocate

__all__ = ["Plan", "allocate"]
