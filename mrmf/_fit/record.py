"""What a `Fit` holds, apart from what it can do. Its docstring describes the public fields."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._data import Groups, Layout
from .._draws import Doubt
from .._regression import Regression
from .matrices import Matrix
from .status import Iterate, Status


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Record:
    _covariances: tuple[Matrix, ...]
    _layouts: tuple[Layout, ...] = ()  # one per level, if the fit comes from rows
    mean: np.ndarray | None = None
    names: tuple[Any, ...] | None = None
    groups: Groups = field(default_factory=dict)
    method: str = "mrmf"
    solver: str | None = None
    status: Status = Status.CONVERGED
    message: str = "The estimate has a closed form."
    history: tuple[Iterate, ...] = ()
    cost: float | None = None
    mahalanobis: float | None = None
    gradient_norm: float | None = None
    regression: Regression | None = None
    penalty: dict[int, float] = field(default_factory=dict)
    reference: dict[int, np.ndarray] = field(default_factory=dict)
    reference_weights: Mapping[str, float] = field(default_factory=dict)
    gain: tuple[float, ...] | None = None
    notes: tuple[str, ...] = ()
    _worth: float | None = None  # the fine runs alone that would be as accurate
    _core: Doubt | None = None
