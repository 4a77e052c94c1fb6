"""What a `Fit` holds, apart from what it can do. Its docstring describes the public fields."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.labels import in_one_order
from .._base.low_rank import Matrix
from .._data import Groups, Layout
from .._draws import Posterior
from .._driver import Iterate, Status, Trace
from .._regression import Regression
from .modes import Origin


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
    evaluations: dict[str, int] = field(default_factory=dict)
    cost: float | None = None
    mahalanobis: float | None = None
    gradient_norm: float | None = None
    regression: Regression | None = None
    penalty: dict[int, float] = field(default_factory=dict)
    reference: dict[int, np.ndarray] = field(default_factory=dict)
    reference_weights: Mapping[str, float] = field(default_factory=dict)
    gain: tuple[float, ...] | None = None
    notes: tuple[str, ...] = ()
    effective_runs: float | None = None
    _work: tuple[int, ...] = ()  # the evaluations up to each entry of the history
    _precision_warning: str | None = None  # why the small variances cannot be trusted
    _core: Posterior | None = None
    _origin: Origin | None = None  # of a draw
    _seed: int | None = None  # from which a draw reweighs the rows of its origin


def with_covariances(fields: Mapping[str, Any], covariances: Sequence[ArrayLike]) -> dict[str, Any]:
    """The fields of a fit, with a caller's own matrices in place of its estimates."""
    given, names = in_one_order({"covariances": covariances}, fields.get("names"))
    matrices = [np.asarray(matrix, dtype=float) for matrix in given["covariances"]]
    if not matrices or any(m.ndim != 2 or m.shape != m.T.shape for m in matrices):
        raise ValueError("covariances must be a tuple of square matrices, one per level.")

    # A level keeps its shape, labels and empty cells if its new matrix has as many outputs.
    changed, known = {**fields, "names": names}, fields.get("_layouts", ())
    layouts = [Layout((len(matrix),)) for matrix in matrices]
    for level, layout in enumerate(known[: len(matrices)]):
        if math.prod(layout.shape) == len(matrices[level]):
            layouts[level] = layout
            matrices[level] = matrices[level][np.ix_(layout.cells, layout.cells)]
    changed["_covariances"], changed["_layouts"] = tuple(matrices), tuple(layouts) if known else ()

    changed["_precision_warning"] = None
    if "_covariances" in fields and len(fields["_covariances"][0]) != len(matrices[0]):
        changed["_core"] = changed["_origin"] = None  # they are of other outputs
    if regression := fields.get("regression"):
        changed.setdefault("penalty", dict(regression.penalty))
        changed.setdefault("reference", dict(regression.reference))
    return changed


def work_by_step(fit: Record | Trace) -> tuple[int, ...]:
    """`Iterate` is a released tuple, and so cannot take this as a further field."""
    return fit._work  # noqa: SLF001
