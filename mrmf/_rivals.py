"""The closed-form estimators that the paper compares with, and its closed-form generalisation."""

import itertools
from collections.abc import Sequence

import numpy as np

from . import _checks, _linalg
from ._calibration import Calibration
from ._coupling import FEWEST_ROWS
from ._design import Design
from ._fit import Fit, Status
from ._geometries import GEOMETRIES, best_linear_unbiased, generalised_covariance, inverse
from ._linalg import symmetrize, triangle
from ._mean import multifidelity_mean

SINGLE_LEVEL = ("high-fidelity", "low-fidelity")
CONTROL_VARIATES = {"emf": "euclidean", "emf-truncated": "euclidean", "lemf": "log-euclidean"}
REGRESSIONS = {f"blue-{name}": name for name in GEOMETRIES}

_FLOOR = 1e-12  # of the largest eigenvalue: where "emf-truncated" lifts the others to


def single_level(design: Design, method: str) -> Fit:
    if method == "low-fidelity" and len(design.levels) < 2:
        raise ValueError("method 'low-fidelity' needs a coarse level: estimate(hi, lo, ...).")
    means, covariances = zip(*(design.moments(level) for level in design.levels), strict=True)
    level = 0 if method == "high-fidelity" else -1
    return _checked([covariances[level], *covariances[1:]], means[level], None, method)


def control_variate(
    design: Design,
    method: str,
    gain: float | Sequence[float] | None,
    calibration: Calibration | None,
) -> Fit:
    """S_0, plus each level's gain times the change that its further rows make, in the geometry."""
    order, name = _nested_order(design, method), CONTROL_VARIATES[method]
    scalars = () if calibration else _scalar_gains(design, gain)
    total = _coordinates(design.having(0), 0, name, method)
    for finer, level in itertools.pairwise(order):
        change = _coordinates(design, level, name, method)
        change -= _coordinates(design.having(finer), level, name, method)
        if calibration:
            total += _operator_gain(calibration, name, level) @ change
        else:
            total += scalars[level - 1] * change
    with np.errstate(over="ignore", invalid="ignore"):
        estimate = GEOMETRIES[name].to_matrix(total)
    if method == "emf-truncated" and not _checks.is_positive_definite(estimate):
        estimate = symmetrize(
            _linalg.apply(lambda w: np.maximum(w, _FLOOR * np.abs(w).max()), estimate)
        )
    coarse = [design.moments(level)[1] for level in design.levels[1:]]
    return _checked([estimate, *coarse], multifidelity_mean(design), scalars or None, method)


def regression(design: Design, method: str, calibration: Calibration | None) -> Fit:
    """The best linear unbiased estimator. Uncalibrated, its noise is a scalar by level pair."""
    name = REGRESSIONS[method]
    levels = list(calibration.groups if calibration else design.patterns())
    data = [
        np.array([_coordinates(design.exactly(*group), level, name, method) for level in group])
        for group in levels
    ]
    if calibration:
        covariances = list(calibration._operators[name])
    else:
        covariances = [
            _scalar_noise(design, group) / (design.exactly(*group).size - 1) for group in levels
        ]
    with np.errstate(over="ignore", invalid="ignore"):
        estimates = GEOMETRIES[name].to_matrix(best_linear_unbiased(levels, data, covariances))
    return _checked(list(estimates), multifidelity_mean(design), None, method)


def _nested_order(design: Design, method: str) -> list[int]:
    sizes = design.sizes
    order = sorted(design.levels, key=lambda level: (level > 0, sizes[level]))
    for finer, level in itertools.pairwise(order):
        if design.having(finer, level).size < sizes[finer]:
            raise ValueError(
                f"method {method!r} needs nested levels, but level {finer} has runs that level "
                f"{level} lacks. Drop those runs, or use 'mrmf' or one of "
                f"{', '.join(map(repr, REGRESSIONS))}."
            )
    return order


def _coordinates(design: Design, level: int, name: str, method: str) -> np.ndarray:
    size, geometry = design.having(level).size, GEOMETRIES[name]
    covariance = design.moments(level)[1] if size > 1 else None
    if covariance is None or (
        geometry.needs_definite
        and (size <= design.d or not _checks.is_positive_definite(covariance))
    ):
        raise ValueError(
            f"method {method!r} cannot use the covariance of {size} rows of level {level}, which "
            f"is singular: it needs more rows than the {design.d} outputs in each group, and no "
            "constant or dependent output. The default method, 'mrmf', handles these."
        )
    return geometry.to_vector(covariance)


def _scalar_gains(design: Design, gain: float | Sequence[float] | None) -> tuple[float, ...]:
    coarse = design.levels[1:]
    if gain is None:
        pairs = (
            generalised_covariance([design.having(0).rows(i) for i in (0, level)])
            for level in coarse
        )
        return tuple(float(k[0, 1] / k[1, 1]) if k[1, 1] > 0 else 0.0 for k in pairs)
    gains = np.atleast_1d(_checks.real_array(gain, "gain"))
    if gains.shape != (len(coarse),):
        raise ValueError(
            f"gain must have one number for each of the {len(coarse)} coarse levels, not {gain}."
        )
    return tuple(gains.tolist())


def _operator_gain(calibration: Calibration, name: str, level: int) -> np.ndarray:
    """The cross-covariance of level 0 and `level`, times the inverse covariance of `level`."""
    q, group = (
        triangle(calibration.dimension),
        next(i for i, g in enumerate(calibration.groups) if 0 in g),
    )
    start = q * list(calibration.groups)[group].index(level)
    columns = calibration._operators[name][group][:, start : start + q]
    return columns[:q] @ inverse(columns[start : start + q])


def _scalar_noise(design: Design, group: tuple[int, ...]) -> np.ndarray:
    """From the rows that the group's levels share, scaled to all rows of its most sampled level."""
    shared = design.having(*group)
    variances = [max(generalised_covariance([design.rows(i)])[0, 0], 1e-300) for i in group]
    if len(group) > 1 and shared.size >= FEWEST_ROWS:
        moment = generalised_covariance([shared.rows(level) for level in group])
        anchor = np.argmax([design.sizes[level] for level in group])
        if moment.diagonal().min() > 0:
            return moment * variances[anchor] / moment[anchor, anchor]
    return np.diag(variances)


def _checked(
    covariances: list[np.ndarray], mean: np.ndarray, gain: tuple[float, ...] | None, method: str
) -> Fit:
    estimate = covariances[0]
    if not np.isfinite(estimate).all():
        raise ValueError(
            f"method {method!r} overflowed. Use a smaller gain, or the default method, 'mrmf'."
        )
    if _checks.is_positive_definite(estimate):
        return Fit(covariances=tuple(covariances), mean=mean, gain=gain)
    scale = np.sqrt(np.abs(estimate.diagonal()))
    scale = np.where(scale > 0, scale, 1)
    indefinite = np.linalg.eigvalsh(estimate / scale / scale[:, None])[0] < -1e-12 * len(scale)
    problem = "is indefinite, so it is not a covariance" if indefinite else "is singular"
    return Fit(
        covariances=tuple(covariances),
        mean=mean,
        gain=gain,
        status=Status.INDEFINITE if indefinite else Status.SINGULAR,
        message=f"The {method} estimate {problem}. The default method, 'mrmf', stays definite.",
    )
