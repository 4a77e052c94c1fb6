"""The closed-form estimators that the paper compares with, and its closed-form generalisation."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import checks, linalg
from .._base.linalg import symmetrize
from .._base.low_rank import SQUARE, LowRank, Matrix
from .._data import FEWEST_ROWS, Design
from .._driver import Status
from .._fit import Fit
from .geometries import (
    FLAT_GEOMETRIES,
    FlatNoise,
    best_linear_unbiased,
    generalised_covariance,
    inverse,
)
from .mean import multifidelity_mean

SINGLE_LEVEL = ("high-fidelity", "low-fidelity")
CONTROL_VARIATES = {"emf": "euclidean", "emf-truncated": "euclidean", "lemf": "log-euclidean"}
REGRESSIONS = {f"blue-{name}": name for name in FLAT_GEOMETRIES}

_FLOOR = 1e-12  # "emf-truncated" lifts the eigenvalues to this share of the largest


def single_level(design: Design, method: str) -> Fit:
    """The fit that is the sample covariance of the finest level, or of the coarsest."""
    if method == "low-fidelity" and len(design.levels) < 2:
        raise ValueError("method 'low-fidelity' needs a coarse level: estimate(hi, lo, ...).")
    level = 0 if method == "high-fidelity" else design.levels[-1]
    covariances = [_sample_covariance(design, i) for i in (level, *design.levels[1:])]
    return _checked(covariances, design.spread(level)[0], None, method)


def control_variate(
    design: Design,
    method: str,
    gain: float | Sequence[float] | None,
    noise: FlatNoise | None,
) -> Fit:
    """The fit of a control variate estimator, EMF or LEMF, on nested levels.

    In the coordinates of the method's geometry, it is

        S_0 + sum over l of gain_l (S_l of all its rows - S_l of the rows of the level before).

    A calibration's `noise` makes each gain an operator, and otherwise it is a number.
    """
    order, name = _nested_order(design, method), CONTROL_VARIATES[method]
    _check_rows(design, 0, name, method)
    scalars = () if noise else _scalar_gains(design, gain)
    terms = [(1.0, design.having(0), 0)]
    for finer, level in itertools.pairwise(order):
        weight: Any = _operator_gain(noise[name], level) if noise else scalars[level - 1]
        terms += [(weight, design, level), (-weight, design.having(finer), level)]
    estimate: Matrix
    if name == "euclidean" and _is_wide(design):
        estimate = _factored_sum(terms)
    else:
        total = sum(np.dot(w, _coordinates(part, i, name, method)) for w, part, i in terms)
        with np.errstate(over="ignore", invalid="ignore"):
            estimate = FLAT_GEOMETRIES[name].to_matrix(np.asarray(total))
    if method == "emf-truncated":
        estimate = _truncated(estimate)
    coarse = [_sample_covariance(design, level) for level in design.levels[1:]]
    return _checked([estimate, *coarse], multifidelity_mean(design), scalars or None, method)


def regression(design: Design, method: str, noise: FlatNoise | None) -> Fit:
    """The fit of the best linear unbiased estimator, in the method's flat geometry.

    Without a calibration's `noise`, the noise is one number for each pair of levels.
    """
    name = REGRESSIONS[method]
    levels = list(noise[name] if noise else design.patterns())
    parts = [(design.exactly(*group), level) for group in levels for level in group]
    wide = name == "euclidean" and _is_wide(design)
    for part, level in parts:
        _check_rows(part, level, name, method)
    if noise:
        covariances = list(noise[name].values())
    else:
        covariances = [
            _scalar_noise(design, group) / (design.exactly(*group).size - 1) for group in levels
        ]
    # The estimator is linear, so for wide data the identity yields the weight of each datum.
    stack = (
        np.eye(len(parts)) if wide else np.array([_coordinates(*p, name, method) for p in parts])
    )
    data = np.split(stack, np.cumsum([len(group) for group in levels[:-1]], dtype=int))
    with np.errstate(over="ignore", invalid="ignore"):
        rows = best_linear_unbiased(levels, data, covariances)
        if wide:
            sums = [[(w, *part) for w, part in zip(row, parts, strict=True)] for row in rows]
            estimates: Sequence[Matrix] = list(map(_factored_sum, sums))
        else:
            estimates = [FLAT_GEOMETRIES[name].to_matrix(row) for row in rows]
    return _checked(estimates, multifidelity_mean(design), None, method)


def _is_wide(design: Design) -> bool:
    """Whether the rows take less room than a d x d matrix that is too large to form unasked."""
    return design.d > max(SQUARE, design.size)


def _sample_covariance(design: Design, level: int) -> Matrix:
    """A level's sample covariance, held as its rows if the level is wide."""
    wide = design.layouts[level].width > max(SQUARE, design.having(level).size)
    return _factored_sum([(1.0, design, level)]) if wide else design.moments(level)[1]


def _factored_sum(terms: Sequence[tuple[float, Design, int]]) -> LowRank:
    """A weighted sum of sample covariances, each of one level in one part of a design."""
    rows = np.vstack([block for _, part, level in terms for block in part.blocks(level)])
    sizes = np.array([part.having(level).size for _, part, level in terms])
    for term_rows, (_, part, level) in zip(np.split(rows, sizes.cumsum()[:-1]), terms, strict=True):
        term_rows -= part.spread(level)[0]
    return LowRank.of(rows, np.repeat(np.array([term[0] for term in terms]) / (sizes - 1), sizes))


def _truncated(estimate: Matrix) -> Matrix:
    """The estimate, with its eigenvalues lifted to a small floor if it is not definite."""
    if isinstance(estimate, LowRank):
        values, vectors = estimate.eigenpairs()
        floor = _FLOOR * np.abs(values).max(initial=0)
        return LowRank.of(vectors[values > floor], values[values > floor] - floor, floor)
    if checks.is_positive_definite(estimate):
        return estimate
    return symmetrize(linalg.apply(lambda w: np.maximum(w, _FLOOR * np.abs(w).max()), estimate))


def _nested_order(design: Design, method: str) -> list[int]:
    """The levels from the fine one to the one with most runs, which must be nested."""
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


def _check_rows(
    design: Design, level: int, name: str, method: str, covariance: np.ndarray | None = None
) -> None:
    """Refuse too few rows, or a singular `covariance`, for the geometry with this name."""
    size, definite = design.having(level).size, FLAT_GEOMETRIES[name].needs_definite
    singular = covariance is not None and definite and not checks.is_positive_definite(covariance)
    if singular or size <= (design.d if definite else 1):
        raise ValueError(
            f"method {method!r} cannot use the covariance of {size} rows of level {level}, which "
            f"is singular: it needs more rows than the {design.d} outputs in each group, and no "
            "constant or dependent output. The default method, 'mrmf', handles these."
        )


def _coordinates(design: Design, level: int, name: str, method: str) -> np.ndarray:
    """A level's sample covariance, as a vector of the geometry with this name."""
    _check_rows(design, level, name, method)
    covariance = design.moments(level)[1]
    _check_rows(design, level, name, method, covariance)
    return FLAT_GEOMETRIES[name].to_vector(covariance)


def _scalar_gains(design: Design, gain: float | Sequence[float] | None) -> tuple[float, ...]:
    """The gain of each coarse level: the caller's, or else an estimate from the coupled rows.

    The estimate is the level's generalised covariance with level 0, over its generalised variance.
    """
    coarse = design.levels[1:]
    if gain is None:
        pairs = (
            generalised_covariance([design.having(0).rows(i) for i in (0, level)])
            for level in coarse
        )
        return tuple(float(k[0, 1] / k[1, 1]) if k[1, 1] > 0 else 0.0 for k in pairs)
    gains = np.atleast_1d(checks.real_array(gain, "gain"))
    if gains.shape != (len(coarse),):
        raise ValueError(
            f"gain must have one number for each of the {len(coarse)} coarse levels, not {gain}."
        )
    return tuple(gains.tolist())


def _operator_gain(noise: Mapping[tuple[int, ...], np.ndarray], level: int) -> np.ndarray:
    """A level's gain as a matrix, from a calibration's noise.

    It is the cross-covariance of level 0 and `level`, times the inverse covariance of `level`.
    """
    group = next(group for group in noise if 0 in group)
    q = len(noise[group]) // len(group)
    start = q * group.index(level)
    columns = noise[group][:, start : start + q]
    return columns[:q] @ inverse(columns[start : start + q])


def _scalar_noise(design: Design, group: tuple[int, ...]) -> np.ndarray:
    """The generalised covariance between a group's levels, for a single row.

    It comes from the rows that they share, scaled to agree with all the rows of the most sampled
    level.
    """
    shared = design.having(*group)
    variances = [max(generalised_covariance([design.rows(i)])[0, 0], 1e-300) for i in group]
    if len(group) > 1 and shared.size >= FEWEST_ROWS:
        moment = generalised_covariance([shared.rows(level) for level in group])
        anchor = np.argmax([design.sizes[level] for level in group])
        with np.errstate(all="ignore"):
            scaled = moment / moment[anchor, anchor] * variances[anchor]
        if moment.diagonal().min() > 0 and np.isfinite(scaled).all():
            return scaled
    return np.diag(variances)


def _checked(
    covariances: Sequence[Matrix],
    mean: np.ndarray,
    gain: tuple[float, ...] | None,
    method: str,
) -> Fit:
    """The `Fit` of a closed form, which says if it is not definite. An overflow is refused."""
    if not all(np.isfinite(covariance.diagonal()).all() for covariance in covariances):
        raise ValueError(
            f"method {method!r} overflowed. Use a smaller gain, or the default method, 'mrmf'."
        )
    fit = Fit(_covariances=tuple(covariances), mean=mean, gain=gain, status=_status(covariances[0]))
    if fit.converged:
        return fit
    singular = fit.status is Status.SINGULAR
    problem = "is singular" if singular else "is indefinite, so it is not a covariance"
    return replace(
        fit, message=f"The {method} estimate {problem}. The default method, 'mrmf', stays definite."
    )


def _status(estimate: Matrix) -> Status:
    """Whether an estimate is definite, singular or indefinite, judged by its correlations."""
    scale = np.sqrt(np.abs(estimate.diagonal()))
    scale = np.where(scale > 0, scale, 1)
    if isinstance(estimate, LowRank):
        if estimate.weights.min(initial=0) >= 0:
            return Status.CONVERGED if estimate.floor.all() else Status.SINGULAR
        values = estimate.take(np.arange(len(scale)), 1 / scale).eigenpairs()[0]
    elif checks.is_positive_definite(estimate):
        return Status.CONVERGED
    else:
        values = np.linalg.eigvalsh(estimate / scale / scale[:, None])
    return Status.INDEFINITE if values.min(initial=0) < -1e-12 * len(scale) else Status.SINGULAR
