"""The large parts of the default estimator, and a stand-in for each that does without it."""

from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch

import numpy as np

from mrmf._default import kernels, limits, regression, trends

_from_matches = trends._from_matches  # noqa: SLF001


def _nothing(*_: Any) -> list[Any]:
    """An empty list, in place of a step that offers candidates or penalties."""
    return []


def _unchanged(first: Any, *_: Any) -> Any:
    """The first argument, in place of a step that would have improved it."""
    return first


def _unlimited(_: Any, trend: np.ndarray, correction: np.ndarray, x: np.ndarray) -> Any:
    """The predictions as they are, with no doubt in them, in place of `Limits.apply`."""
    return limits.Limited(trend + correction, np.ones(len(x)), np.ones(len(x)), np.zeros(len(x)))


def _imputed_alone(_: Any, __: Any, basis: Any, *___: Any) -> Any:
    """A regression whose solution is the imputed covariance."""
    return regression._of_one_datum(basis.matrix, 1, 0, 0, basis.matrix)  # noqa: SLF001


def _penalty_alone(_: Any, __: Any, basis: Any, penalties: Any, runs: float) -> Any:
    """A regression with the penalties, but without the control variate."""
    odds, reference = regression._combined(penalties) if penalties else (0, basis.matrix)  # noqa: SLF001
    return regression._of_one_datum(basis.matrix, 2 / runs, 0, odds * runs / 2, reference)  # noqa: SLF001


# By part: a name in `mrmf._default`, and what takes its place.
PARTS: dict[str, tuple[str, Any]] = {
    "interpolation": ("matching._placements", _nothing),
    "splines": ("matching._DEGREES", (1,)),
    "alignment": ("matching._alignments", _nothing),
    "denoising the trends": ("surrogate.denoised", _unchanged),
    "shrinking predictions outside the span": ("surrogate.calibrate_outside", _nothing),
    "neighbours": ("trends._from_neighbours", _nothing),
    "matched outputs": ("trends._from_matches", _nothing),
    "matched outputs in the same units": ("trends._from_matches", lambda *a: _from_matches(*a)[1:]),
    "matched outputs in their own units": (
        "trends._from_matches",
        lambda *a: _from_matches(*a)[:1],
    ),
    "the Matern kernel": ("surrogate.KERNELS", kernels.KERNELS[:2]),
    "the plain linear kernel": ("surrogate.KERNELS", kernels.KERNELS[1:]),
    "the whitened linear kernel": ("surrogate.KERNELS", kernels.KERNELS[::2]),
    "the limits on predictions": ("limits.Limits.apply", _unlimited),
    "the scale of near-constant outputs": ("standardise._NEAR_CONSTANT", np.inf),
    "shrinking the residuals": ("estimator.shrink_residuals", _unchanged),
    "the penalty toward the coarse covariance": ("estimator.toward_coarse", _nothing),
    "the control variate": ("estimator.pose_regression", _penalty_alone),
    "the regression (the imputed covariance alone)": ("estimator.pose_regression", _imputed_alone),
}


def without(part: str) -> AbstractContextManager[Any]:
    """A context in which the default estimator does without this part."""
    name, stand_in = PARTS[part]
    return patch(f"mrmf._default.{name}", stand_in)
