"""Which weights should the pilot-free estimator give its candidate references?

This fits LOG_ODDS in mrmf/_references.py, and is the one script that uses private modules. It
minimises the geometric mean of the error over the random problems, while it holds every case below
the error of the same fine rows alone (Ledoit-Wolf's, if those are too few).
"""

from typing import NamedTuple

import common
import numpy as np
import random_problems
from scipy.optimize import minimize
from sklearn.covariance import ledoit_wolf

from mrmf._coupling import read_design
from mrmf._level import LevelProblem
from mrmf._linalg import congruence, factor_pair, logm
from mrmf._links import Estimated
from mrmf._references import CANDIDATES, FEATURES, weights
from mrmf._subspace import kurtosis, spectrum, varying_subspace

CEILING = 0.95  # of the error of the same rows alone
OVERSHOOT_COST, RIDGE = 0.6, 3e-5


class Case(NamedTuple):
    """Arrays have one entry a trial. Errors are relative to the mean error of the baseline."""

    name: str
    scarce: bool
    features: np.ndarray
    trust: np.ndarray
    gram: np.ndarray  # inner products of the errors of the unpenalised estimate and the candidates


def measure(
    name: str, hi: np.ndarray, lo: np.ndarray, n: int, trials: int, rng: np.random.Generator
) -> Case:
    truth, extra = common.covariance(hi), n * int(rng.choice([10, 30, 30, 60]))
    features, trust, grams, baseline = [], [], [], []
    for _ in range(trials):
        y, x = random_problems.draw(hi, lo, n, extra, rng)
        design = read_design((y, x), None, "raise")
        fine, coarse = spectrum(design, 0), spectrum(design, 1)
        tails = kurtosis(design, 1, coarse)
        parent = Estimated(1, coarse.covariance, coarse.mean, len(x), True, True, tails)
        problem = LevelProblem(design, 0, fine, varying_subspace(fine, coarse), [parent])
        candidates = problem.candidates
        assert candidates is not None
        matrices = [problem.unpenalised, *map(candidates.matrix, range(len(CANDIDATES)))]
        errors = logm(congruence(factor_pair(truth)[1], np.array(matrices))).reshape(
            len(matrices), -1
        )
        features.append(candidates.features())
        trust.append(candidates.trust())
        grams.append(errors @ errors.T)
        alone = fine.covariance if n > len(truth) else ledoit_wolf(y)[0]
        baseline.append(min(common.intrinsic_error(truth, alone), 1e3))
    return Case(
        f"{name} n={n}",
        n <= len(truth),
        np.array(features),
        np.array(trust),
        np.array(grams) / np.mean(baseline),
    )


def cases(seed: int, trials: int) -> list[Case]:
    name, hi, lo = random_problems.problem(seed)
    d, rng = hi.shape[1], np.random.default_rng([seed, 1])
    if not random_problems.is_well_conditioned(hi):
        return []
    sizes = {
        max(n, 3)
        for n in (
            int(rng.integers(d // 3, d + 1)),
            int(rng.integers(d + 1, d + 3 + d // 3)),
            2 * d - 1,
            4 * d,
            12 * d,
        )
    }
    return [measure(name, hi, lo, n, trials, rng) for n in sorted(sizes)]


def relative_errors(log_odds: np.ndarray, stacked: Case) -> tuple[np.ndarray, np.ndarray]:
    """Each case's error, and its gradient in the log odds."""
    shares = weights(stacked.features, stacked.trust, log_odds)
    mixture = np.concatenate([1 - shares.sum(axis=-1, keepdims=True), shares], axis=-1)
    slopes = 2 * np.einsum("ctij,ctj->cti", stacked.gram, mixture)
    pull = (slopes[..., 1:] - slopes[..., :1]) * shares
    probabilities = shares / np.maximum(stacked.trust, 1e-300)
    by_logit = pull - probabilities * pull.sum(axis=-1, keepdims=True)
    gradients = np.einsum("ctk,ctkf->ckf", by_logit, stacked.features) / shares.shape[1]
    return 0.5 * np.sum(slopes * mixture, axis=-1).mean(axis=1), gradients


def stack(measured: list[Case]) -> Case:
    return Case(
        "", measured[0].scarce, *(np.array([case[i] for case in measured]) for i in (2, 3, 4))
    )


def fit(stacked: Case) -> np.ndarray:
    shape = stacked.features.shape[-2:]

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        errors, gradients = relative_errors(flat.reshape(shape), stacked)
        # Only the harm that the references do counts, not that of the unpenalised estimate.
        overshoot = np.maximum(
            errors - np.maximum(CEILING, stacked.gram[..., 0, 0].mean(axis=1)), 0
        )
        value = np.log(errors).mean() + OVERSHOOT_COST * overshoot @ overshoot + RIDGE * flat @ flat
        slopes = 1 / errors / len(errors) + 2 * OVERSHOOT_COST * overshoot
        return value, np.tensordot(slopes, gradients, 1).ravel() + 2 * RIDGE * flat

    start = np.zeros(shape)
    start[:, :2] = -1
    return minimize(loss, start.ravel(), jac=True, method="L-BFGS-B").x.reshape(shape).round(1)


def main() -> None:
    options = common.parser(__doc__).parse_args()
    problems, trials = (6, 8) if options.quick else (360, 40)
    found = common.in_parallel(cases, [(seed, trials) for seed in range(problems)], options.jobs)
    rows = []
    for scarce in (False, True):
        stacked = stack([case for group in found for case in group if case.scarce == scarce])
        log_odds = fit(stacked)
        for name, row in zip(CANDIDATES, log_odds.tolist(), strict=True):
            rows.append(
                {"scarce": scarce, "candidate": name, **dict(zip(FEATURES, row, strict=True))}
            )
        errors = relative_errors(log_odds, stacked)[0]
        print(
            f"scarce={scarce}: {len(errors)} cases, geometric mean "
            f"{common.geometric_mean(errors):.3f}"
        )
    common.write_csv(options.out / "reference_weights.csv", rows)


if __name__ == "__main__":
    main()
