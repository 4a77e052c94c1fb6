"""The estimate from covariance matrices alone.

For Gaussian runs, the residuals of a group's matrices have independent entries of one variance v.
Those of two levels are correlated: r_fine = g r_coarse + e, where g is the gain and e has the
variance (1 - g^2) v. So a level's matrices bring one of two terms to the cost: |e|^2 over that
variance if their group has a coarser level as a control variate, and |r|^2 / v if not. The terms
are independent, like the factors of a joint density that is written as a chain of conditional ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.optimizers.optimizer import Optimizer
from scipy.linalg import block_diag
from scipy.special import hyp0f1, softmax

from . import spd
from ._base import wishart
from ._base.linalg import factor_pair, log_ratios, parallel_rotation, triangle, vec
from ._base.messages import warn
from ._data import Groups, MatrixGroup, contradiction, pooled, read_matrix_groups
from ._draws import TangentGaussian
from ._fit import Fit
from ._regression import Noise, Regression, TransportedGamma
from ._solvers import check_solver, run, warned

# The values on which the two posteriors are computed. Each is finest where a small change matters.
_ANGLES = np.linspace(0, np.pi / 2, 2001)[1:-1]  # a gain is the cosine of one
_SHARES = 1 / (1 + np.geomspace(1e-6, 1e9, 2000))
# e has at least this share of the error of the coarse level's estimate. To know it better gains
# next to nothing, and a huge precision would magnify what the model leaves out, such as curvature.
_LEAST_NOISE = 0.05
_WORTHWHILE = 1.01  # a smaller gain in precision is a tie, which a control variate wins
# With fewer fine runs for each output beyond two, the logarithm of their matrix is far from
# Gaussian, and 90% intervals can cover half.
_RUNS_PER_OUTPUT = 1.5
_TOO_FEW_RUNS = (
    "With hardly more fine runs than outputs, the error bars of combine may be far too small. Make "
    "twice as many runs as outputs, or give the runs themselves to mrmf.estimate."
)


class _Level(NamedTuple):
    """A level as estimated from itself and the cheaper ones."""

    centre: np.ndarray
    error: float  # the variance of each entry of its logarithm


class _Gain(NamedTuple):
    value: float
    variance: float


class _Term(NamedTuple):
    """A level's pooled matrix, alone or with that of its control variate."""

    data: MatrixGroup
    coefficients: np.ndarray  # of their residuals: 1, and -g
    variance: float  # of each entry of that combination
    centre: np.ndarray  # where the residuals are compared
    error: float  # that it would leave in the level, by itself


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
        If the matrices of one level contradict each other, or the solver does not converge.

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
    given, names = read_matrix_groups(groups, runs)
    if note := contradiction(given):
        warn(note)

    # From the cheapest level up, each is estimated from itself and the cheaper ones. That is the
    # centre from which the gains of the finer levels on it are measured.
    known: dict[int, _Level] = {}
    gains: dict[tuple[int, ...], _Gain] = {}
    terms: list[_Term] = []
    for level in range(max(max(group.matrices) for group in given), -1, -1):
        having = [group for group in given if level in group.matrices]
        by_control = {
            coarse: _gain(having, level, coarse, known[coarse].centre)
            for coarse in known
            if any(coarse in group.matrices for group in having)
        }
        gains |= {(level, coarse): gain for coarse, gain in by_control.items()}
        terms = _best_terms(having, level, by_control, known) + terms
        matrices, gamma, errors = _noise_model(terms, level)
        noise = Noise(gamma, names)
        unpenalised = warned(run(Regression(matrices, noise))).covariances
        known[level] = _Level(unpenalised[0], errors[0, 0])

    share, reference = _pull(unpenalised, errors)
    penalty = {0: share / (1 - share) / errors[0, 0]} if share else {}  # the data weigh 1 / error
    fit = warned(run(Regression(matrices, noise, penalty=penalty, reference=reference), solver))

    sizes: Groups = {}
    for group in given:
        sizes[tuple(group.matrices)] = sizes.get(tuple(group.matrices), 0) + group.dof + 1
    best = min((term for term in terms if 0 in term.data.matrices), key=lambda term: term.error)
    gain = gains.get(tuple(best.data.matrices), _Gain(0, 0))
    posterior = _posterior(fit.covariance, unpenalised[0], errors[0, 0], best, gain)
    return replace(
        fit,
        groups=sizes,
        notes=(note,) if note else (),
        gain=_gains_on_level_0(gains, len(known)),
        reference_weights={"coarse covariance": share} if share else {},
        _core=posterior if fit.converged else None,
    )


def _variance(group: MatrixGroup) -> float:
    """v: the variance of each entry of the logarithm of one of the group's matrices."""
    d = len(next(iter(group.matrices.values())))
    return wishart.mean_square(group.dof, d) / triangle(d)


def _gain(groups: list[MatrixGroup], fine: int, coarse: int, centre: np.ndarray) -> _Gain:
    """The posterior mean and variance of g, for a coarse level that lies at `centre`.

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
    return _Gain(max(mean - variance**0.5, 0) if fine else mean, variance)


def _best_terms(
    groups: list[MatrixGroup], level: int, gains: Mapping[int, _Gain], known: Mapping[int, _Level]
) -> list[_Term]:
    """The terms of one level. Each group takes the best control variate that it has.

    Groups with the same one are pooled. The logarithm of a matrix of few runs is far noisier than
    their number suggests, so a control variate is dropped if pooling without it gains more.
    """

    def term(members: list[MatrixGroup], control: int | None) -> _Term:
        (data,) = pooled(members, [level] if control is None else [level, control])
        variance = _variance(data)
        if control is None:
            return _Term(data, np.ones(1), variance, data.matrices[level], variance)
        gain, (centre, error) = gains[control].value, known[control]
        variance = max((1 - gain**2) * variance, _LEAST_NOISE * error)
        return _Term(data, np.array([1, -gain]), variance, centre, variance + gain**2 * error)

    def terms_with(controls: list[int]) -> list[_Term]:
        choices = [next((i for i in controls if i in group.matrices), None) for group in groups]
        return [
            term([g for g, choice in zip(groups, choices, strict=True) if choice == i], i)
            for i in [*controls, None]
            if i in choices
        ]

    def precision(controls: list[int]) -> float:
        return sum(1 / option.error for option in terms_with(controls))

    whole = term(groups, None).variance
    controls = sorted(gains, key=lambda i: -(gains[i].value ** 2) * (whole - known[i].error))
    for control in controls[::-1]:
        others = [i for i in controls if i != control]
        if precision(others) > _WORTHWHILE * precision(controls):
            controls = others
    return terms_with(controls)


def _noise_model(
    terms: list[_Term], finest: int
) -> tuple[list[dict[int, np.ndarray]], TransportedGamma, np.ndarray]:
    """The regression's groups and Gamma, with the levels counted from the `finest`. Then the
    covariance across the levels of each entry of their errors, by generalised least squares.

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


def _pull(
    estimates: Sequence[np.ndarray], errors: np.ndarray
) -> tuple[float, dict[int, np.ndarray]]:
    """The share of a reference in the estimate, and that reference: the coarse level that removes
    most error, at the scale of level 0.

    The logarithm of their ratio, less its trace, is noise of variance w plus a bias. If the noise
    has the share s of its square, its q - 1 entries x are Gaussian with the variance w / s. So s
    has the likelihood s^((q - 1) / 2) exp(-s |x|^2 / 2w), and the prior is 1 / s. The noise is then
    expected to be E[s] x, which is a smooth form of James and Stein's rule. Level 0's own error is
    c / w of that, where c is the covariance of the two.
    """
    most_removed, share, reference = 0.0, 0.0, {}
    dof = triangle(len(estimates[0])) - 1
    for level in range(1, len(estimates)) if dof else ():
        logs = log_ratios(estimates[0], estimates[level])[1]
        variance = errors[0, 0] - 2 * errors[0, level] + errors[level, level]
        covariance = np.clip(errors[0, 0] - errors[0, level], 0, variance)
        square = np.sum((logs - logs.mean()) ** 2) / variance
        prior = np.log1p(-_SHARES)  # as a density of the logarithm of the odds
        weights = softmax(prior + dof / 2 * np.log(_SHARES) - square * _SHARES / 2)
        candidate = float(weights @ _SHARES * covariance / variance)
        if candidate * covariance > most_removed:
            most_removed, share = candidate * covariance, candidate
            reference = {0: estimates[level] * np.exp(-logs.mean())}
    return share, reference


def _posterior(
    estimate: np.ndarray, unpenalised: np.ndarray, error: float, term: _Term, gain: _Gain
) -> TangentGaussian:
    """Gaussian around the estimate with no penalty, so that a biased reference cannot mislead.

    Each entry has that estimate's `error`. If the gain of its best `term` is off by t, that adds
    t^2 v, and t is taken as two standard deviations. Noise off the diagonal of a logarithm inflates
    every variance. In the estimate it does so by the fine matrix's own bias, in proportion to the
    error. In a draw the factor is 0F1(2; variance (d - 1) / 2), by Wigner's semicircle law.
    """
    d, dof, fine_variance = len(estimate), term.data.dof, _variance(term.data)
    variance = error + 2**2 * gain.variance * fine_variance * error / term.error
    in_estimate = -wishart.bias(dof, d) * (d - 1) / (d + 1) * error / fine_variance
    in_draw = np.log(hyp0f1(2, variance * (d - 1) / 2))
    factor, logs = log_ratios(estimate, unpenalised)
    factor = factor * np.exp(-(in_estimate + in_draw) / 2)
    doubts = (_TOO_FEW_RUNS,) if dof < _RUNS_PER_OUTPUT * (d - 2) else ()
    root = np.array(variance**0.5)
    return TangentGaussian(factor, root, np.empty((0, d)), vec(np.diag(logs)), doubts)


def _gains_on_level_0(
    gains: Mapping[tuple[int, ...], _Gain], count: int
) -> tuple[float, ...] | None:
    """The largest product along a chain of gains. A level with no such chain has 0."""
    reach = [1.0] + [0.0] * (count - 1)
    for (fine, coarse), gain in sorted(gains.items()):
        reach[coarse] = max(reach[coarse], reach[fine] * gain.value)
    return tuple(reach[1:]) or None
