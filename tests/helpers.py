"""Problems and naive references that several test modules use."""

import warnings
from functools import cache

import numpy as np
from scipy.linalg import eigh, logm, sqrtm

import mrmf

# Patterns of warnings, so that a test can allow the kinds that it expects and no others.
UNCHECKED = "About .* of the variance comes from"
FALSE_ALARMS = ".* (has values far beyond|changes at about row)"  # of a few clean draws in many
NO_RELATION = ".* shows no relation"
DOUBTFUL_ERROR_BARS = ".*error (bars|radius) may be (far )?too small"
# What absurd data should lead to. A solver's trouble is not among them.
OF_ABSURD_DATA = "|".join(
    [
        UNCHECKED,
        NO_RELATION,
        DOUBTFUL_ERROR_BARS,
        ".* has (a fill value|nothing but zeros|values far beyond|only .* distinct runs)",
        ".* depend on each other",
        "In the fine runs|One fine run outweighs|The fine runs are constant",
        "The radius covers only",
        ".*small variances may be far off",
    ]
)


def random_spd(rng, d, *stack):
    factor = rng.standard_normal((*stack, d, 2 * d + 2))
    return factor @ factor.swapaxes(-1, -2) / (2 * d + 2)


def random_symmetric(rng, shape):
    a = rng.standard_normal(shape)
    return (a + a.swapaxes(-1, -2)) / 2


def cov(rows):
    centred = rows - rows.mean(axis=-2, keepdims=True)
    return centred.swapaxes(-1, -2) @ centred / (rows.shape[-2] - 1)


def error(truth, estimate):
    """The squared intrinsic distance, by SciPy alone."""
    return np.sum(np.log(eigh(estimate, truth, eigvals_only=True)) ** 2)


def naive_log(base, point):
    root = sqrtm(base)
    inverse = np.linalg.inv(root)
    return root @ logm(inverse @ point @ inverse) @ root


@cache
def three_matrices(d, n, draws=12):
    """The paper's running example: a noise model, the true means, and draws of the data."""
    rng, example = np.random.default_rng([d, n]), mrmf.datasets.gaussian(d)
    count = 1000 + draws
    hi, lo = (rows.reshape(count, n, d) for rows in example.draw((count * n,) * 2, rng))
    means = {0: example.covariance, 1: example.covariance + 0.7 * np.eye(d)}
    more = rng.standard_normal((count, 20 * n, d)) @ np.linalg.cholesky(means[1]).T
    a, b, c = cov(hi), cov(lo), cov(more)
    noise = mrmf.NoiseModel.from_replicates([{0: a[:1000], 1: b[:1000]}, {1: c[:1000]}], means)
    return noise, means, [[{0: a[i], 1: b[i]}, {1: c[i]}] for i in range(1000, count)]


def penalised(groups, noise, **options):
    return mrmf.Regression(
        groups, noise, penalty={0: 0.1, 1: 100}, reference={1: groups[1][1]}, **options
    )


def mean_errors(example, sizes, estimators, trials=40, seed=0):
    """The mean squared intrinsic error of each estimator, on the same draws."""
    rng, errors = np.random.default_rng(seed), []
    for _ in range(trials):
        samples = example.draw(sizes, rng)
        errors.append([error(example.covariance, estimator(*samples)) for estimator in estimators])
    return np.mean(errors, axis=0)


def default(*samples):
    """As a user calls it. Many small or heavy-tailed draws leave coarse runs unchecked."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", UNCHECKED)
        return mrmf.estimate(*samples).covariance


def warned(*samples, **options):
    """A fit, and the text of each warning that it raised."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mrmf.MRMFWarning)
        fit = mrmf.estimate(*samples, **options)
    return fit, [str(warning.message) for warning in caught]


def fine_alone(hi, *_):
    return cov(hi)
