"""The fields of a `Fit`, apart from its methods."""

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
    """The base class of `Fit`, which holds its fields. `Fit` documents the public ones."""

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
    _core: Posterior | None = None  # the source of the draws, if the fit has error bars
    _origin: Origin | None = None  # for a draw, the fit that it was drawn from
    _seed: int | None = None  # from which a draw reweighs the rows of its origin


def with_covariances(fields: Mapping[str, Any], covariances: Sequence[ArrayLike]) -> dict[str, Any]:
    """Return the fields of a fit, with the caller's matrices in place of its estimates.

    This serves ``Fit(covariances=...)`` and ``dataclasses.replace(fit, covariances=...)``.
    """
    given, names = in_one_order({"covariances": covariances}, fields.get("names"))
    matrices = [np.asarray(matrix, dtype=float) for matrix in given["covariances"]]
    if not matrices or any(m.ndim != 2 or m.shape != m.T.shape for m in matrices):
        raise ValueError("covariances must be a tuple of square matrices, one per level.")

    # A level keeps its shape, labels and empty cells if its new matrix has as many outputs.
    changed, old_layouts = {**fields, "names": names}, fields.get("_layouts", ())
    layouts = [Layout((len(matrix),)) for matrix in matrices]
    for level, layout in enumerate(old_layouts[: len(matrices)]):
        if math.prod(layout.shape) == len(matrices[level]):
            layouts[level] = layout
            matrices[level] = matrices[level][np.ix_(layout.cells, layout.cells)]
    changed["_covariances"], changed["_layouts"] = (
        tuple(matrices),
        tuple(layouts) if old_layouts else (),
    )

    changed["_precision_warning"] = None
    if "_covariances" in fields and len(fields["_covariances"][0]) != len(matrices[0]):
        changed["_core"] = changed["_origin"] = None  # they are of other outputs
    if regression := fields.get("regression"):
        changed.setdefault("penalty", dict(regression.penalty))
        changed.setdefault("reference", dict(regression.reference))
    return changed


def work_by_step(fit: Record | Trace) -> tuple[int, ...]:
    """Return the number of evaluations that the solver had made by each step of the history.

    This is no field of `Iterate`, because that is a public tuple whose length must not change.
    """
    return fit._work  # noqa: SLF001
