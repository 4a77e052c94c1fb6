"""The estimate from covariance matrices alone: the call, its penalty and its posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import hyp0f1, softmax

from .._base import wishart
from .._base.labels import Names
from .._base.linalg import log_ratios, triangle, vec
from .._base.messages import warn
from .._data import Groups, MatrixGroup, contradiction, read_matrix_groups
from .._draws import TangentGaussian
from .._driver import Solver
from .._fit import Fit
from .._regression import Noise, Regression
from .._solvers import check_solver, run, warned
from .noise import Gain, LevelEstimate, Term, best_terms, entry_variance, estimate_gain, noise_model

# The values on which the posterior of a share is computed, finest where a small change matters.
_SHARES = 1 / (1 + np.geomspace(1e-6, 1e9, 2000))
# With fewer fine runs for each output beyond two, the logarithm of their matrix is far from
# Gaussian, and 90% intervals can cover half.
_RUNS_PER_OUTPUT = 1.5
_TOO_FEW_RUNS = (
    "With hardly more fine runs than outputs, the error bars of combine may be far too small. Make "
    "twice as many runs as outputs, or give the runs themselves to mrmf.estimate."
)


def combine(
    groups: Sequence[Mapping[int, ArrayLike]],
    runs: Sequence[int],
    *,
    solver: Solver = "trust-regions",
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
    solver : str, pymanopt optimiser or function, default "trust-regions"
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

    Notes
    -----
    **Groups.** Their order does not affect the result. Groups that have the same levels are pooled.
    ``fit.regression`` holds the pooled matrices, so its groups can differ from the ones that you
    gave.

    **Contradictions.** Each matrix is tested against the others of its level. The test catches a
    different order of outputs, a weekly covariance among daily ones, or a correlation matrix. A
    level with only one matrix cannot be tested.

    **Labels.** The first labelled matrix sets the order of the outputs. Plain arrays must be in
    that order too. A matrix whose labels differ from the first one's is read by position, with a
    warning. `Regression`, `NoiseModel` and `spd` follow the same rules.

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

    learnt = _learn_from_cheapest(given, names)
    unpenalised, fine_error = learnt.estimates[0], learnt.errors[0, 0]
    share, reference = _pull(learnt.estimates, learnt.errors)
    penalty = {0: share / (1 - share) / fine_error} if share else {}  # the data weigh 1 / error
    regression = Regression(learnt.groups, learnt.noise, penalty=penalty, reference=reference)
    fit = warned(run(regression, solver))

    fine_terms = [term for term in learnt.terms if 0 in term.data.matrices]
    best = min(fine_terms, key=lambda term: term.error)
    gain = learnt.gains.get(tuple(best.data.matrices), Gain(0, 0))
    posterior = _posterior(fit.covariance, unpenalised, fine_error, best, gain)
    return replace(
        fit,
        groups=_sizes(given),
        notes=(note,) if note else (),
        gain=_gains_on_level_0(learnt.gains, len(learnt.estimates)),
        reference_weights={"coarse covariance": share} if share else {},
        _core=posterior if fit.converged else None,
    )


class _Unpenalised(NamedTuple):
    """The regression on all the levels with no penalty, and its solution."""

    terms: list[Term]
    gains: dict[tuple[int, ...], Gain]  # by a finer level and a coarser one
    groups: list[dict[int, np.ndarray]]
    noise: Noise
    estimates: Sequence[np.ndarray]  # one for each level
    errors: np.ndarray  # the covariance across the levels of each entry of their errors


def _learn_from_cheapest(given: Sequence[MatrixGroup], names: Names | None) -> _Unpenalised:
    """Learn the noise model one level at a time, from the cheapest up.

    Each level is estimated from itself and the cheaper ones. That is the centre from which the
    gains of the finer levels on it are measured.
    """
    known: dict[int, LevelEstimate] = {}
    gains: dict[tuple[int, ...], Gain] = {}
    terms: list[Term] = []
    cheapest = max(max(group.matrices) for group in given)
    for level in range(cheapest, -1, -1):
        having = [group for group in given if level in group.matrices]
        by_control = {
            coarse: estimate_gain(having, level, coarse, known[coarse].centre)
            for coarse in known
            if any(coarse in group.matrices for group in having)
        }
        gains |= {(level, coarse): gain for coarse, gain in by_control.items()}
        terms = best_terms(having, level, by_control, known) + terms
        groups, gamma, errors = noise_model(terms, level)
        noise = Noise(gamma, names)
        estimates = warned(run(Regression(groups, noise))).covariances
        known[level] = LevelEstimate(estimates[0], errors[0, 0])
    return _Unpenalised(terms, gains, groups, noise, estimates, errors)


def _sizes(given: Sequence[MatrixGroup]) -> Groups:
    """The number of runs for each set of levels."""
    sizes: Groups = {}
    for group in given:
        levels = tuple(group.matrices)
        sizes[levels] = sizes.get(levels, 0) + group.dof + 1
    return sizes


def _pull(
    estimates: Sequence[np.ndarray], errors: np.ndarray
) -> tuple[float, dict[int, np.ndarray]]:
    """The share of a reference in the estimate, and that reference.

    The reference is the coarse level that removes most error, at the scale of level 0.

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
    estimate: np.ndarray, unpenalised: np.ndarray, error: float, term: Term, gain: Gain
) -> TangentGaussian:
    """The distribution of the truth, from which the error bars are drawn.

    It is Gaussian around the estimate with no penalty, so that a biased reference cannot mislead.

    Each entry has that estimate's `error`. If the gain of its best `term` is off by t, that adds
    t^2 v, and t is taken as two standard deviations. Noise off the diagonal of a logarithm inflates
    every variance. In the estimate it does so by the fine matrix's own bias, in proportion to the
    error. In a draw the factor is 0F1(2; variance (d - 1) / 2), by Wigner's semicircle law.
    """
    d, dof, fine_variance = len(estimate), term.data.dof, entry_variance(term.data)
    variance = error + 2**2 * gain.variance * fine_variance * error / term.error
    in_estimate = -wishart.bias(dof, d) * (d - 1) / (d + 1) * error / fine_variance
    in_draw = np.log(hyp0f1(2, variance * (d - 1) / 2))
    factor, logs = log_ratios(estimate, unpenalised)
    factor = factor * np.exp(-(in_estimate + in_draw) / 2)
    doubts = (_TOO_FEW_RUNS,) if dof < _RUNS_PER_OUTPUT * (d - 2) else ()
    root = np.array(variance**0.5)
    return TangentGaussian(factor, root, np.empty((0, d)), vec(np.diag(logs)), doubts)


def _gains_on_level_0(
    gains: Mapping[tuple[int, ...], Gain], count: int
) -> tuple[float, ...] | None:
    """The gain of each coarse level on level 0, or None if there is no coarse level.

    It is the largest product along a chain of gains. A level with no such chain has 0.
    """
    reach = [1.0] + [0.0] * (count - 1)
    for (fine, coarse), gain in sorted(gains.items()):
        reach[coarse] = max(reach[coarse], reach[fine] * gain.value)
    return tuple(reach[1:]) or None
