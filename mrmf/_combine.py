"""The estimate from covariance matrices alone."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.optimizers.optimizer import Optimizer
from scipy.linalg import block_diag
from scipy.special import softmax

from . import spd
from ._base import checks, wishart
from ._base.labels import Names, in_one_order
from ._base.linalg import factor_pair, log_ratios, parallel_rotation, triangle, vec
from ._base.messages import warn
from ._data import Groups
from ._draws import TangentGaussian
from ._fit import Fit
from ._regression import Noise, Regression, TransportedGamma
from ._solvers import check_solver, run, warned

# The values on which the two posteriors are computed. Each is finest where a small change matters.
_ANGLES = np.linspace(0, np.pi / 2, 2001)[1:-1]  # a gain is the cosine of one
_SHARES = 1 / (1 + np.geomspace(1e-6, 1e9, 2000))
# Two variances of one level contradict each other if they differ by more than both of these.
_LARGEST_FACTOR, _STANDARD_ERRORS = 10, 6


class _Datum(NamedTuple):
    group: int
    level: int
    matrix: np.ndarray
    dof: int  # its runs, less one


class _Gain(NamedTuple):
    value: float
    variance: float


def combine(
    groups: Sequence[Mapping[int, ArrayLike]],
    runs: Sequence[int],
    *,
    solver: str | Optimizer = "trust-regions",
) -> Fit:
    """Estimate the covariance of an expensive model from sample covariances alone.

    It needs no rows, no pilot and no tuning. It takes the runs to be Gaussian, since heavier tails
    cannot be seen in matrices, and with such tails its error bars are too small. If you have the
    runs themselves, `estimate` is more accurate.

    Parameters
    ----------
    groups : sequence of dict
        For each group of shared inputs, ``{level: S}``, as in `Regression`. Level 0 is the
        expensive model, and each further level is the next cheaper. Each S is a sample covariance
        as ``np.cov`` gives it. No run may be in two groups. Labelled matrices are matched by label.
    runs : sequence of int
        The number of runs in each group. Each must exceed the number of outputs.
    solver : str or pymanopt optimiser, default "trust-regions"
        Or "square-root".

    Returns
    -------
    Fit
        It has no `mean`. Its `gain` is the estimated correlation of each coarse level's error with
        that of level 0.

    Raises
    ------
    ValueError
        If a matrix is singular, or its number of runs could not have given it.

    Warns
    -----
    MRMFWarning
        If two matrices of one level contradict each other, or the solver does not converge.

    References
    ----------
    Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via Regression on
    the Manifold of Symmetric Positive Definite Matrices", equation (5.2). The noise model and the
    weight of the penalty are this project's own.

    Examples
    --------
    >>> import numpy as np
    >>> import mrmf
    >>> hi, lo = mrmf.datasets.gaussian(d=3, noise=0.1).draw((20, 500), rng=0)
    >>> coupled, more = {0: np.cov(hi.T), 1: np.cov(lo[:20].T)}, {1: np.cov(lo[20:].T)}
    >>> mrmf.combine([coupled, more], runs=[20, 480]).sizes
    (20, 500)
    """
    check_solver(solver)
    data, names = _read(groups, runs)
    matrices = [{own.level: own.matrix for own in data if own.group == i} for i in range(len(runs))]
    notes = _contradictions(data)
    pooled = [_pooled(data, level) for level in range(1 + max(own.level for own in data))]
    gains = _gains(data, pooled)
    noise, errors = _noise(data, pooled, gains, names)

    # The estimate without a penalty shows how far level 1 is from level 0, and so sets the weight.
    plain = Regression(matrices, noise)
    unpenalised = plain.unpack(plain.initial_point)
    share, reference = _pull(unpenalised, errors)
    penalty = {0: share / (1 - share) / errors[0, 0]} if share else {}
    fit = warned(run(Regression(matrices, noise, penalty=penalty, reference=reference), solver))

    sizes: Groups = {}
    for levels, count in zip(noise.levels, runs, strict=True):
        sizes[levels] = sizes.get(levels, 0) + int(count)
    posterior = _posterior(fit.covariance, unpenalised[0], errors[0, 0] + _doubt(data, gains))
    return replace(
        fit,
        groups=sizes,
        notes=tuple(notes),
        gain=_gains_on_level_0(gains, len(pooled)),
        reference_weights={"coarse covariance": share} if share else {},
        _core=posterior if fit.converged else None,
    )


def _read(
    groups: Sequence[Mapping[int, ArrayLike]], runs: Sequence[int]
) -> tuple[list[_Datum], Names | None]:
    levels = checks.group_levels(groups, "groups")
    if np.shape(runs) != (len(levels),):
        raise ValueError(
            f"runs must be a list with the number of runs in each of the {len(levels)} groups. For "
            "n fine runs among N coarse ones, that is [n, N - n]."
        )
    given, names = in_one_order(checks.named_data(groups))
    given = {
        name: [[own]] if getattr(own, "shape", None) == () else own for name, own in given.items()
    }
    counts = [int(n) if isinstance(n, float | np.floating) and n % 1 == 0 else n for n in runs]
    data: list[_Datum] = []
    for group, level in ((i, level) for i, own in enumerate(levels) for level in own):
        name = checks.datum_name(group, level)
        count = checks.integer(counts[group], "each of runs", 2)
        d = len(data[0].matrix) if data else None
        matrix = checks.symmetric(given[name], name, ndim=2, d=d)
        if not checks.is_clearly_definite(matrix, checks.rounding(given[name])):
            raise ValueError(
                f"{name} is singular, or not positive definite. {checks.DEFINITE_CURE} If you have "
                "the runs themselves, mrmf.estimate handles that."
            )
        if count <= len(matrix):
            raise ValueError(
                f"runs[{group}] is {count}, but a sample covariance of {len(matrix)} outputs needs "
                f"at least {len(matrix) + 1} runs to be positive definite. Check the count, and "
                "pass matrices that have not been shrunk."
            )
        data.append(_Datum(group, level, matrix, count - 1))
    return data, names


def _contradictions(data: list[_Datum]) -> list[str]:
    """Warn of two matrices of one level that cannot both be right."""
    for a, b in itertools.combinations(data, 2):
        gaps = np.abs(np.log(a.matrix.diagonal()) - np.log(b.matrix.diagonal()))
        limit = max(np.log(_LARGEST_FACTOR), _STANDARD_ERRORS * np.sqrt(2 / a.dof + 2 / b.dof))
        if a.level == b.level and gaps.max() > limit:
            warn(
                note := f"In the groups {a.group} and {b.group}, the variances of output "
                f"{gaps.argmax()} of level {a.level} differ by a factor of {np.exp(gaps.max()):.3g}"
                ", so the estimate may be far off. Check their units and the order of the outputs. "
                "If those are right, the tails are too heavy for these error bars."
            )
            return [note]
    return []


def _pooled(data: list[_Datum], level: int) -> np.ndarray:
    own = [datum for datum in data if datum.level == level]
    return np.average([datum.matrix for datum in own], 0, [datum.dof for datum in own])


def _variance(datum: _Datum) -> float:
    """Of each entry of its logarithm, for Gaussian runs."""
    d = len(datum.matrix)
    return wishart.mean_square(datum.dof, d) / triangle(d)


def _gains(data: list[_Datum], pooled: list[np.ndarray]) -> dict[tuple[int, int], _Gain]:
    """The correlation of the errors of each two levels that are neighbours in a group.

    It is the slope of the finer logarithm on the coarser, over their entries. The traces stay out,
    since a common factor between the levels is no noise. Any other bias acts as noise of unknown
    size, so the slope is a posterior mean. Its prior is proportional to sqrt(1 - g^2) on [0, 1].
    """
    values, d = np.cos(_ANGLES), len(pooled[0])
    identity = vec(np.eye(d))
    prior = 2 * np.log(np.sin(_ANGLES))  # as a density of the angle
    log_densities: dict[tuple[int, int], np.ndarray] = {}
    for fine, coarse in itertools.pairwise(data):
        if fine.group == coarse.group:
            logs = spd.to_tangent(pooled[coarse.level], [fine.matrix, coarse.matrix])
            a, b = logs - np.outer(logs @ identity / d, identity)
            squares = np.maximum(a @ a - 2 * values * (a @ b) + values**2 * (b @ b), 1e-20)
            likelihood = -(triangle(d) - 1) / 2 * np.log(squares)
            pair = fine.level, coarse.level
            log_densities[pair] = log_densities.get(pair, prior) + likelihood
    gains = {}
    for pair, log_density in log_densities.items():
        weights = softmax(log_density)
        mean = float(weights @ values)
        variance = float(weights @ (values - mean) ** 2)
        # A further level must do no harm, so it gets the low end of its posterior.
        is_further = pair != min(log_densities)
        gains[pair] = _Gain(max(mean - variance**0.5, 0) if is_further else mean, variance)
    return gains


def _noise(
    data: list[_Datum],
    pooled: list[np.ndarray],
    gains: Mapping[tuple[int, int], _Gain],
    names: Names | None,
) -> tuple[Noise, np.ndarray]:
    """With the covariance across the levels of each entry of their errors, without a penalty."""
    groups = [list(own) for _, own in itertools.groupby(data, lambda datum: datum.group)]
    blocks = []
    for group in groups:
        # A Markov chain: a level tells of the finer ones only through its neighbour.
        steps = [gains[a.level, b.level].value for a, b in itertools.pairwise(group)]
        places = range(len(group))
        correlations = [[math.prod(steps[min(i, j) : max(i, j)]) for j in places] for i in places]
        blocks.append(_variance(group[0]) * np.array(correlations))
    precision = np.linalg.inv(block_diag(*blocks))

    # Each residual is carried in parallel to its level's pooled matrix, and on to that of level 0.
    levels = [datum.level for datum in data]
    factors, whiteners = factor_pair(np.array(pooled))
    own_factors = np.linalg.cholesky([datum.matrix for datum in data])
    rotations = parallel_rotation(whiteners[0], factors)[levels]
    rotations = rotations @ parallel_rotation(whiteners[levels], own_factors)

    biases = np.array([wishart.bias(datum.dof, len(datum.matrix)) for datum in data])
    by_group = tuple(tuple(datum.level for datum in group) for group in groups)
    design = np.equal.outer(range(len(pooled)), levels)
    noise = Noise(TransportedGamma(by_group, rotations, precision, biases), names)
    return noise, np.linalg.inv(design @ precision @ design.T)


def _pull(estimates: list[np.ndarray], errors: np.ndarray) -> tuple[float, dict[int, np.ndarray]]:
    """The share of level 0's reference in the estimate, and that reference.

    It is level 1, at the scale of level 0. Their difference is noise plus bias, and the noise's
    share s of its square has the prior 1 / s. That gives a smooth form of James and Stein's rule.
    """
    if len(estimates) == 1 or len(estimates[0]) == 1:
        return 0.0, {}
    logs = log_ratios(estimates[0], estimates[1])[1]
    variance = errors[0, 0] - 2 * errors[0, 1] + errors[1, 1]
    square, dof = np.sum((logs - logs.mean()) ** 2) / variance, triangle(len(logs)) - 1
    prior = np.log1p(-_SHARES)  # as a density of the logarithm of the odds
    weights = softmax(prior + dof / 2 * np.log(_SHARES) - square * _SHARES / 2)
    # Of that noise, only the part that is level 0's own error is worth removing.
    own = np.clip((errors[0, 0] - errors[0, 1]) / variance, 0, 1)
    return float(weights @ _SHARES * own), {0: estimates[1] * np.exp(-logs.mean())}


def _doubt(data: list[_Datum], gains: Mapping[tuple[int, int], _Gain]) -> float:
    """The variance that level 0 would gain, if its gain were off by two standard deviations."""
    variances = [gain.variance for (fine, _), gain in gains.items() if fine == 0]
    pooled = 1 / sum(1 / _variance(datum) for datum in data if datum.level == 0)
    return 2**2 * max(variances, default=0) * pooled


def _posterior(estimate: np.ndarray, unpenalised: np.ndarray, variance: float) -> TangentGaussian:
    """Centred on the estimate without the penalty, so that a bias of level 1 cannot mislead it."""
    d, (factor, logs) = len(estimate), log_ratios(estimate, unpenalised)
    # Noise off the diagonal of a logarithm inflates every variance, by variance (d - 1) / 4 in its
    # own logarithm. It does so once in the estimate and again in each draw.
    factor = factor * np.exp(-variance * (d - 1) / 4)
    return TangentGaussian(factor, np.array(variance**0.5), np.empty((0, d)), vec(np.diag(logs)))


def _gains_on_level_0(
    gains: Mapping[tuple[int, int], _Gain], count: int
) -> tuple[float, ...] | None:
    """Along the best chain of neighbours. A level with no such chain has 0."""
    reach = [1.0] + [0.0] * (count - 1)
    for (fine, coarse), gain in sorted(gains.items()):
        reach[coarse] = max(reach[coarse], reach[fine] * gain.value)
    return tuple(reach[1:]) or None
