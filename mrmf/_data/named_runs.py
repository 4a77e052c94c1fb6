"""The arrays that `sample` returns."""

from typing import Any

import numpy as np

from .._base.matching import permutation
from .grid import Grid


class NotRun(np.ndarray):
    """That of a model given no runs. Unlike other empty input, it is skipped."""


class NamedRuns(np.ndarray):
    """That of a model that names its outputs. Choosing rows and joining them keep the names.
    Anything else might move the columns, and forgets them."""

    output_names: tuple[Any, ...] | None = None
    _core: Grid | None = None

    def __new__(
        cls, runs: np.ndarray, names: tuple[Any, ...] | None, grid: Grid | None
    ) -> "NamedRuns":
        self = runs.view(cls)
        self.output_names, self._core = names, grid
        return self

    def __array_wrap__(self, array: Any, *_: Any, **__: Any) -> Any:
        """A result is a plain array, or a plain number."""
        return array if array is self else np.asarray(array)[()]

    def __getitem__(self, key: Any) -> Any:
        result = super().__getitem__(key)
        are_rows = not isinstance(key, tuple) and np.shape(result)[1:] == self.shape[1:]
        if are_rows and isinstance(result, NamedRuns):
            return NamedRuns(result, self.output_names, self._core)
        return result

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        result = super().__array_function__(function, types, args, kwargs)
        if function is not np.concatenate or result.shape[1:] != self.shape[1:]:
            return result
        names, start = self.output_names or (), 0
        for part in args[0]:
            order = permutation(getattr(part, "output_names", None) or (), names)
            if order is None:
                return result
            if names:
                rows = np.asarray(part).reshape(len(part), len(names))[:, order]
                result[start : (start := start + len(part))] = rows.reshape(-1, *self.shape[1:])
        return NamedRuns(result, self.output_names, self._core)
