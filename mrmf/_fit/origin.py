"""What a draw knows of the fit that it came from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._draws import Bootstrap
from .matrices import Matrix
from .modes import leading_modes


@dataclass(frozen=True, eq=False)
class Origin:
    """All the draws of a fit share one."""

    covariance: Matrix
    bootstrap: Bootstrap | None  # if the fit keeps rows

    def aligned(self, modes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A draw's modes, each with the sign that agrees with the same mode of the fit."""
        key = len(modes), weights.tobytes()
        if key not in self._modes:
            if len(self._modes) > 3:  # weights that differ from draw to draw must not pile up
                self._modes.clear()
            self._modes[key] = leading_modes(self.covariance, len(modes), weights)[1]
        overlaps = np.einsum("kj,j,kj->k", modes, weights, self._modes[key])
        return np.where(overlaps < 0, -1, 1)[:, None] * modes

    @cached_property
    def _modes(self) -> dict[tuple[int, bytes], np.ndarray]:
        return {}
