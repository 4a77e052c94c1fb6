"""The noise model of `combine`, as one term of the cost for each level and control variate.

For Gaussian runs, the residuals of a group's matrices have independent entries of one variance v.
Those of two levels are correlated: r_fine = g r_coarse + e, where g is the gain and e has the
variance (1 - g^2) v. So a level's matrices bring one of two terms to the cost: |e|^2 over that
variance if their group has a coarser level as a control variate, and |r|^2 / v if not. The terms
are independent, like the factors of a joint density that is written as a chain of conditional ones.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from .. import spd
from .._base import wishart
from .._base.linalg import factor_pair, parallel_rotation, triangle, vec
from .._data import MatrixGroup, pooled
from .._regression import TransportedGamma

# The values on which the posterior of a gain is computed, finest where a small change matters.
_ANGLES = np.linspace(0, np.pi / 2, 2001)[1:-1]  # a gain is the cosine of one
# e has at least this share of the error of the coarse level's estimate. To know it better gains
# next to nothing, and a huge precision would magnify what the model leaves out, such as curvature.
_LEAST_NOISE = 0.05
_WORTHWHILE = 1.01  # a smaller gain in precision is a tie, which a control variate wins


class LevelEstimate(NamedTuple):
    """A level as estimated from itself and the cheaper ones."""

    centre: np.ndarray
    error: float  # the variance of each entry of its logarithm


class Gain(NamedTuple):
    """The estimate of a gain g, and its posterior variance."""

    value: float
    variance: float


class Term(NamedTuple):
    """One term of the cost: a level's pooled matrix, alone or with its control variate's."""

    data: MatrixGroup
    coefficients: np.ndarray  # 1 and -g, which combine their residuals
    variance: float  # the variance of each entry of that combination
    centre: np.ndarray  # where the residuals are compared
    error: float  # the error that it would leave in the level, by itself


def entry_variance(group: MatrixGroup) -> float:
    """The variance v of each entry of the logarithm of one of the group's matrices."""
    d = len(next(iter(group.matrices.values())))
    return wishart.mean_square(group.dof, d) / triangle(d)


def estimate_gain(groups: list[MatrixGroup], fine: int, coarse: int, centre: np.ndarray) -> Gain:
    """The posterior mean and variance of the gain g, for a coarse level that lies at `centre`.

    Let a and b be the logarithms of the finer and the coarse matrix there, less their traces, since
    a common factor between the levels is no noise. Then a = g b + e, where any other bias adds to
    e. With the prior 1 / s on the size s of e, integrating s out leaves the likelihood
    |a - g b|^-(q - 1), for the q - 1 entries. The prior of g is sqrt(1 - g^2) on [0, 1].
    """
    (pair,) = pooled([group for group in groups if coarse in group.matrices], [fine, coarse])
    values, d = np.cos(_ANGLES), len(centre)
    logs, identity = spd.to_tangent(centre, list(pair.matrices.values())), vec(np.eye(d))
    a, b = logs - np.outer(logs @ identity / d, identity)
    squares = np.maximum(a @ a - 2 * values * (a @ b) + values**2 * (b @ b), 1e-20)
    prior = 2 * np.log(np.sin(_ANGLES))  # as a density of the angle
    weights = softmax(prior - (triangle(d) - 1) / 2 * np.log(squares))
    mean = float(weights @ values)
    variance = float(weights @ (values - mean) ** 2)
    # A level that serves level 0 only through another must do no harm, so it gets the low end.
    return Gain(max(mean - variance**0.5, 0) if fine else mean, variance)


def best_terms(
    groups: list[MatrixGroup],
    level: int,
    gains: Mapping[int, Gain],
    known: Mapping[int, LevelEstimate],
) -> list[Term]:
    """The terms of one level. Each group takes the best control variate that it has.

    Groups with the same one are pooled. The logarithm of a matrix of few runs is far noisier than
    their number suggests, so a control variate is dropped if pooling without it gains more.
    """

    def term(members: list[MatrixGroup], control: int | None) -> Term:
        """The term of these groups once they are pooled, with this control variate or none."""
        (data,) = pooled(members, [level] if control is None else [level, control])
        variance = entry_variance(data)
        if control is None:
            return Term(data, np.ones(1), variance, data.matrices[level], variance)
        gain, (centre, error) = gains[control].value, known[control]
        variance = max((1 - gain**2) * variance, _LEAST_NOISE * error)
        return Term(data, np.array([1, -gain]), variance, centre, variance + gain**2 * error)

    def terms_with(controls: list[int]) -> list[Term]:
        """The terms if each group takes the first of these control variates that it has."""
        choices = [next((i for i in controls if i in group.matrices), None) for group in groups]
        return [
            term([g for g, choice in zip(groups, choices, strict=True) if choice == i], i)
            for i in [*controls, None]
            if i in choices
        ]

    def precision(controls: list[int]) -> float:
        """One over the error that those terms would leave in the level."""
        return sum(1 / option.error for option in terms_with(controls))

    whole = term(groups, None).variance
    controls = sorted(gains, key=lambda i: -(gains[i].value ** 2) * (whole - known[i].error))
    for control in controls[::-1]:
        others = [i for i in controls if i != control]
        if precision(others) > _WORTHWHILE * precision(controls):
            controls = others
    return terms_with(controls)


def noise_model(
    terms: list[Term], finest: int
) -> tuple[list[dict[int, np.ndarray]], TransportedGamma, np.ndarray]:
    """The regression's groups, its Gamma, and the covariance of its estimates' errors.

    The levels are counted from the `finest`. The covariance is across the levels, for each entry of
    their errors, and is that of generalised least squares.

    The residuals of a term go in parallel to its centre, and on together to a place that all share.
    Along different paths, curvature would turn two equal residuals apart.
    """
    groups = [{i - finest: matrix for i, matrix in term.data.matrices.items()} for term in terms]
    shared = factor_pair(terms[-1].centre)[1]
    rotations, biases = [], []
    for term in terms:
        factor, whitener = factor_pair(term.centre)
        factors = np.linalg.cholesky(list(term.data.matrices.values()))
        rotations += list(parallel_rotation(shared, factor) @ parallel_rotation(whitener, factors))
        biases += [wishart.bias(term.data.dof, len(factor))] * len(factors)
    precision = block_diag(*(np.outer(t.coefficients, t.coefficients) / t.variance for t in terms))
    levels = tuple(map(tuple, groups))
    gamma = TransportedGamma(levels, np.array(rotations), precision, np.array(biases))
    design = np.equal.outer(np.unique(np.concatenate(levels)), np.concatenate(levels))
    return groups, gamma, np.linalg.inv(design @ precision @ design.T)
