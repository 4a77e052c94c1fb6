"""The paper's running example: coupled fine and coarse covariances, and a further coarse one."""

import numpy as np

import mrmf

from . import common
from .streams import stream

Groups = list[dict[int, np.ndarray]]

CASES = ((4, 6), (4, 20), (9, 15), (9, 60))
NOISE, EXTRA, REPLICATES = 0.7, 20, 1000


def setting(
    d: int, n: int, draws: int, condition: float | None = None, closed_form: bool = False
) -> tuple[mrmf.NoiseModel, np.ndarray, list[Groups]]:
    """Return the noise model, the true fine covariance and draws of the data, for n coupled runs.

    The truth is the Gaussian example's, or has its eigenvectors and the given condition number.
    """
    rng, truth = stream("three matrices", d, n), mrmf.datasets.gaussian(d).covariance
    if condition is not None:
        values, vectors = np.linalg.eigh(truth)
        truth = (vectors * np.geomspace(values[-1] / condition, values[-1], d)) @ vectors.T
    replicates = 0 if closed_form else REPLICATES
    means, count = {0: truth, 1: truth + NOISE * np.eye(d)}, replicates + draws
    hi = rng.standard_normal((count, n, d)) @ np.linalg.cholesky(truth).T
    lo = hi + np.sqrt(NOISE) * rng.standard_normal(hi.shape)
    more = rng.standard_normal((count, EXTRA * n, d)) @ np.linalg.cholesky(means[1]).T
    a, b, c = (common.covariance(rows) for rows in (hi, lo, more))
    data = [[{0: a[i], 1: b[i]}, {1: c[i]}] for i in range(replicates, count)]
    if closed_form:
        joint = np.block([[truth, truth], [truth, means[1]]])
        return mrmf.NoiseModel.from_covariance(joint, {(0, 1): n, (1,): EXTRA * n}), truth, data
    pilot = [{0: a[:replicates], 1: b[:replicates]}, {1: c[:replicates]}]
    return mrmf.NoiseModel.from_replicates(pilot, means), truth, data


def penalised(
    groups: Groups, noise: mrmf.NoiseModel, weight: float = 0.1, derivatives: str | None = None
) -> mrmf.Regression:
    """Return the regression of these data, with a penalty on both levels.

    Level 0 is pulled toward the identity, and level 1 toward the covariance of its further runs.
    """
    return mrmf.Regression(
        groups,
        noise,
        penalty={0: weight, 1: 100},
        reference={1: groups[1][1]},
        derivatives=derivatives,
    )
