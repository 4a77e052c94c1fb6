"""Compare the estimators' accuracy at equal cost, on the Gaussian, heat and SQG problems.

Multifidelity estimators spend a quarter of the budget on coarse runs. Those marked "pilot" also use
1,000 fine pilot runs that are not charged to them, so the pilot's own covariance is shown too.

A second table has the wide problems and a third PyApprox's three-model benchmark. There each error
is over that of the same fine rows alone. A fourth has the gain from a user's own reference, and
a fifth compares ways to choose the fine runs.
"""

import numpy as np
from support import accuracy_figures, common, designs, rivals, sources, wide_problems
from support.streams import stream

import mrmf

RIVALS = (
    "emf",
    "emf-truncated",
    "lemf",
    "blue-euclidean",
    "blue-log-euclidean",
    "blue-log-cholesky",
)
CALIBRATED = ("mrmf", "emf", "lemf")


def study(name: str, budget: int, trials: int, weights: int) -> list[common.Row]:
    """Return a row of errors for each estimator, on one narrow problem at one budget."""
    source, rng = sources.source(name), stream("accuracy", name, budget)
    sizes = (budget * 3 // 4, int(budget / 4 / source.coarse_cost))
    penalties = np.geomspace(1e-3, 1e2, weights)
    calibration = mrmf.calibrate(
        *source.pilot,
        sizes=sizes,
        rng=rng,
        penalties=penalties,
        trials=common.calibration_trials(trials),
    )
    errors: common.Errors = {}
    for _ in range(trials):
        hi, lo = source.draw(*sizes, rng)
        fine, coarse = (
            source.draw(budget, 0, rng)[0],
            source.draw(0, int(budget / source.coarse_cost), rng)[1],
        )
        estimates = {
            **{m: [mrmf.estimate(hi, lo, method=m).covariance] for m in ("mrmf", *RIVALS)},
            "Anderson": rivals.anderson(hi, lo),
            "low-fidelity": [common.covariance(coarse)],
            "high-fidelity": [common.covariance(fine)],
            "LedoitWolf": rivals.ledoit_wolf(fine),
            **{
                f"{m}, pilot": [mrmf.estimate(hi, lo, method=m, calibration=calibration).covariance]
                for m in CALIBRATED
            },
            "pilot's own covariance": [common.covariance(source.pilot[0])],
        }
        for method, forms in estimates.items():
            errors.setdefault(method, []).append(
                [common.raw_errors(source.covariance, e) for e in forms]
            )
    return common.ratios({"problem": name, "budget": budget}, errors)


def wide_study(name: str, n: int, trials: int) -> list[common.Row]:
    """Return a row of errors for each estimator, on one wide problem with n fine runs."""
    rng = stream("wide", name, n)
    fine, coarse = wide_problems.tables(name)
    measure, grids = wide_problems.errors(name), wide_problems.GRIDS.get(name)
    errors: common.Errors = {}
    unchecked = []
    for _ in range(trials):
        inputs = wide_problems.draw_inputs(n, rng)
        hi, lo = fine[inputs[:n]], coarse[inputs]
        fit, chosen = mrmf.estimate(hi, lo), mrmf.select(lo, n, rng=rng)
        unchecked.append(any("a fine run has checked" in note for note in fit.notes))
        estimates = {
            "mrmf": [fit.covariance],
            "mrmf, chosen runs": [mrmf.estimate(fine[inputs[chosen]], lo, rows=chosen).covariance],
            "every input run fine": [common.covariance(fine[inputs])],
            "Anderson": rivals.anderson(hi, lo),
            "LedoitWolf": rivals.ledoit_wolf(hi),
            "high-fidelity": [common.covariance(hi)],
        }
        if hi.shape[1] == lo.shape[1]:
            estimates["low-fidelity"] = [common.covariance(lo)]
        if grids:
            estimates["low-fidelity, interpolated"] = rivals.interpolated(lo, *grids)
            estimates["Gaspari-Cohn"] = rivals.tapered(hi, grids[0])
        for method, forms in estimates.items():
            errors.setdefault(method, []).append([measure(form) for form in forms])
    rows = common.ratios({"problem": name, "fine runs": n}, errors)
    share = float(np.mean(unchecked))
    return [row | {"warns of unchecked runs": share * (row["method"] == "mrmf")} for row in rows]


def reference_study(name: str, coarse_runs: int, trials: int) -> list[common.Row]:
    """Return a row of errors for each matrix that a user might give as `reference`.

    There are 12 fine runs. Each error is divided by that of the default with no reference.
    """
    source = sources.source(name, closed=True)
    rng, truth = stream("reference", name, coarse_runs), source.covariance
    rotation = np.linalg.qr(rng.standard_normal(truth.shape))[0]
    references = {
        "none": None,
        "the truth": truth,
        "its variances": truth.diagonal(),
        "1.5 times the truth": 1.5 * truth,
        "10 times the truth": 10 * truth,
        "the truth, rotated": rotation @ truth @ rotation.T,
    }
    errors: common.Errors = {key: [] for key in references}
    for _ in range(trials):
        hi, lo = source.draw(12, max(coarse_runs, 12), rng)
        for key, reference in references.items():
            e = mrmf.estimate(*([hi, lo] if coarse_runs else [hi]), reference=reference).covariance
            errors[key].append([common.raw_errors(truth, e)])
    return common.ratios({"problem": name, "coarse runs": coarse_runs}, errors, "none")


def choice_study(name: str, is_related: bool, n: int, trials: int) -> list[common.Row]:
    """Return a row of errors for each way to choose the n fine runs.

    Each error is divided by that of np.cov on random runs. An unrelated coarse model has the real
    one's runs on other inputs, in other units.
    """
    rng = stream("choice", name, n, is_related)
    errors: common.Errors = {}
    warned: dict[str, list[bool]] = {}
    for _ in range(trials):
        inputs = wide_problems.draw_inputs(n, rng)
        fine, lo = (table[inputs] for table in wide_problems.tables(name))
        lo = lo if is_related else 1000 * rng.permutation(lo)
        fits = {"random, without rows=": mrmf.estimate(fine[:n], lo)}
        for design, rows in designs.all_of(lo, n, rng).items():
            fits[design] = mrmf.estimate(fine[rows], lo, rows=rows)
        estimates = {design: fit.covariance for design, fit in fits.items()}
        for design, estimate in (
            estimates | {"high-fidelity": common.covariance(fine[:n])}
        ).items():
            errors.setdefault(design, []).append([wide_problems.errors(name)(estimate)])
            notes = fits[design].notes if design in fits else ()
            warned.setdefault(design, []).append(any("may be far off" in note for note in notes))
    table = common.ratios({"problem": name, "related": is_related, "fine runs": n}, errors)
    return [row | {"share that warn": np.mean(warned[row["method"]])} for row in table]


def three_models(x: np.ndarray) -> np.ndarray:
    """Return the outputs of PyApprox's three benchmark models, for inputs x in (0, 1)."""
    wave = 2 * np.pi * x
    models = [
        [np.sqrt(11) * x**5, x**4, np.sin(wave)],
        [np.sqrt(7) * x**3, np.sqrt(7) * x**2, np.cos(wave + np.pi / 2)],
        [np.sqrt(3) / 2 * x**2, np.sqrt(3) / 2 * x, np.cos(wave + np.pi / 4)],
    ]
    return np.swapaxes(models, 1, 2)


def three_model_study(n: int, trials: int) -> list[common.Row]:
    """Return the errors of the default and of np.cov on PyApprox's benchmark, with n fine runs."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    truth = np.cov(three_models((nodes + 1) / 2)[0].T, aweights=weights, ddof=0)
    rng, errors = stream("three models", n), []
    for _ in range(trials):
        hi, mid, lo = three_models(rng.random(310 * n))
        estimates = mrmf.estimate(hi[:n], mid[: 31 * n], lo).covariance, np.cov(hi[:n].T)
        errors.append([common.intrinsic_error(truth, estimate) for estimate in estimates])
    return [
        {"fine runs": n, "method": method}
        | dict(zip(("intrinsic error", "se"), common.mean_and_error(values), strict=True))
        for method, values in zip(("mrmf", "high-fidelity"), np.transpose(errors), strict=True)
    ]


def main() -> None:
    options = common.parser(__doc__).parse_args()
    budgets, trials, weights = ((20,), 2, 2) if options.quick else ((20, 80), 300, 18)
    tasks = [(name, budget, trials, weights) for name in sources.NAMES for budget in budgets]
    rows = [row for found in common.in_parallel(study, tasks, options.jobs) for row in found]
    common.write_csv(options.out / "accuracy.csv", rows)
    accuracy_figures.narrow(options.out / "accuracy.png", rows)

    names = wide_problems.NAMES[:1] if options.quick else wide_problems.NAMES
    sizes, trials = ((10,), 3) if options.quick else ((10, 30, 100), 40)
    wide = common.in_parallel(
        wide_study, [(k, n, trials) for k in names for n in sizes], options.jobs
    )
    rows = [row for found in wide for row in found]
    common.write_csv(options.out / "accuracy_wide.csv", rows)
    accuracy_figures.wide(options.out / "accuracy_wide.png", rows)
    cases = [(12, 2)] if options.quick else [(12, 200), (100, 30)]
    three = common.in_parallel(three_model_study, cases, options.jobs)
    common.write_csv(options.out / "accuracy_three_models.csv", [r for rows in three for r in rows])
    names, trials = (sources.NAMES[2:3], 2) if options.quick else (sources.NAMES, 100)
    given = common.in_parallel(
        reference_study, [(k, m, trials) for k in names for m in (0, 372)], options.jobs
    )
    common.write_csv(options.out / "accuracy_reference.csv", [r for rows in given for r in rows])
    names, trials = (wide_problems.NAMES[6:7], 2) if options.quick else (wide_problems.NAMES, 30)
    studies = [(k, related, 30, trials) for k in names for related in (True, False)]
    chosen = common.in_parallel(choice_study, studies, options.jobs)
    common.write_csv(options.out / "accuracy_choice.csv", [r for rows in chosen for r in rows])


if __name__ == "__main__":
    main()
