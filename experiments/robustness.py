"""Test whether the default is safe with odd coarse models, very few runs and many levels.

Each figure is its mean squared intrinsic error over that of a rival on the same draws.
"""

from collections.abc import Callable

import numpy as np
from support import common, random_problems, rivals, sources
from support.streams import stream

import mrmf

Draw = Callable[[], tuple[np.ndarray, ...]]
Rival = Callable[..., list[np.ndarray]]  # gives each form of the rival

CHANGES = ("as it is", "other units", "mixed outputs", "shuffled rows", "independent")
FIRST_PROBLEM = 10_000  # of the random ones; none of these played a part in the design


def compare(truth: np.ndarray, draw: Draw, rival: Rival, trials: int) -> tuple[float, float]:
    """Return the default's mean error over the rival's, and the standard error of that ratio."""
    errors, of_rival = [], []
    for samples in (draw() for _ in range(trials)):
        errors.append(common.intrinsic_error(truth, mrmf.estimate(*samples).covariance))
        of_rival.append([[common.intrinsic_error(truth, form)] for form in rival(*samples)])
    default_errors, rival_errors = np.array(errors), common.best_form(of_rival).ravel()
    ratio = default_errors.mean() / rival_errors.mean()
    # To first order, the ratio errs by the mean of these terms (the delta method).
    terms = (default_errors - ratio * rival_errors) / rival_errors.mean()
    return ratio, common.mean_and_error(terms)[1]


def same_rows(hi: np.ndarray, *_: np.ndarray) -> list[np.ndarray]:
    return [common.covariance(hi)]


def row(problem: str, case: str, n: int, rival: str, result: tuple[float, float]) -> common.Row:
    return {
        "problem": problem,
        "case": case,
        "fine runs": n,
        "rival": rival,
        "ratio": result[0],
        "se": result[1],
    }


def odd_models(name: str, trials: int) -> list[common.Row]:
    """Return a row for each of CHANGES to one problem's coarse model, and two for very few runs."""
    source, rng = sources.source(name), stream("odd models", name)
    d = len(source.mean)
    units, mix = 10 ** rng.uniform(-3, 3, d), rng.standard_normal((d, d))

    def draw(n: int, change: str) -> Draw:
        def changed() -> tuple[np.ndarray, ...]:
            hi, lo = source.draw(n, 31 * n, rng)
            options = (
                lo,
                lo * units,
                lo @ mix,
                rng.permutation(lo),
                rng.standard_normal(lo.shape) @ mix,
            )
            return hi, options[CHANGES.index(change)]

        return changed

    rows = [
        row(
            name,
            change,
            4 * d,
            "same rows",
            compare(source.covariance, draw(4 * d, change), same_rows, trials),
        )
        for change in CHANGES
    ]
    for n in (3, d):
        result = compare(
            source.covariance, draw(n, CHANGES[0]), lambda hi, _: rivals.ledoit_wolf(hi), trials
        )
        rows.append(row(name, "few runs", n, "LedoitWolf", result))
    return rows


def four_levels(trials: int) -> common.Row:
    """Return a row that compares the default with LEMF, on a Gaussian problem of four levels."""
    noises, sizes, rng = (0.1, 0.5, 1.0), (12, 199, 505, 2073), stream("four levels")
    example = mrmf.datasets.gaussian(4, noises)
    fine, *coarse = (
        np.trace(s) ** 2 + np.sum(s**2)
        for s in (example.covariance + v * np.eye(4) for v in (0, *noises))
    )

    def lemf(*samples: np.ndarray) -> list[np.ndarray]:
        return [mrmf.estimate(*samples, method="lemf", gain=[fine / c for c in coarse]).covariance]

    result = compare(example.covariance, lambda: example.draw(sizes, rng), lemf, trials)
    return row("gaussian", "four levels", sizes[0], "LEMF with exact gains", result)


def unseen_problem(number: int, trials: int) -> list[common.Row]:
    """Return a row for one random problem, or none if the problem is ill-conditioned."""
    (name, hi, lo), rng = random_problems.problem(number), stream("unseen problem", number)
    n = max(
        (2 * hi.shape[1] - 1, 4 * hi.shape[1], 12 * hi.shape[1])[
            number // len(random_problems.KINDS) % 3
        ],
        3,
    )
    if not random_problems.is_well_conditioned(hi):
        return []
    result = compare(
        common.covariance(hi),
        lambda: random_problems.draw(hi, lo, n, 30 * n, rng),
        same_rows,
        trials,
    )
    return [row(name, "random problem", n, "same rows", result)]


def main() -> None:
    options = common.parser(__doc__).parse_args()
    trials, problems = (4, 3) if options.quick else (200, 108)
    found = common.in_parallel(odd_models, [(name, trials) for name in sources.NAMES], options.jobs)
    found.append(common.in_parallel(four_levels, [(trials,)], options.jobs))
    tasks = [(FIRST_PROBLEM + i, trials // 2) for i in range(problems)]
    found += common.in_parallel(unseen_problem, tasks, options.jobs)
    common.write_csv(options.out / "robustness.csv", [entry for rows in found for entry in rows])


if __name__ == "__main__":
    main()
