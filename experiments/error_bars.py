"""Measure whether the error bars cover as often as they say, without being too wide.

Every trial draws its rows independently, from a problem whose truth is exact. A width is the median
over the ideal: the fixed width that would cover 90% of the trials. The screen is on, and the fine
runs are random or chosen by `select`. The table also checks the effective sample size, how far
`precision` inflates a chi-squared, and the warnings. One is needless if the standard deviations
have under half of np.cov's squared error, and their intervals cover 80%.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from support import awkward_problems, common, hard_problems, random_problems, sources, wide_problems
from support.streams import stream

import mrmf

Draw = Callable[[int, int, np.random.Generator], tuple[np.ndarray, ...]]

FIRST_PROBLEM = 40_000  # of the random problems; apart from those of the other scripts
WIDE = (
    "plume",
    "spectrum",
    "groundwater",
    "resonances",
    "weather",
    "inputs alone",
    "moving front",
    "noisy instrument",
    "rough field",
    "arrival curves",
)
CHOSEN = ("plume", "groundwater", "arrival curves", "yielding frame", "adsorption", "log-normal")
PAIRS = 12  # correlations are among at most so many outputs


def problem(name: str) -> tuple[Draw, np.ndarray, np.ndarray]:
    """Return a function that draws n fine and m coarse runs, and the true mean and covariance."""
    if name in ("gaussian", "heat", "plume"):
        example = getattr(mrmf.datasets, name)()
        return lambda n, m, rng: example.draw((n, m), rng), example.mean, example.covariance
    if name.startswith("sqg"):
        with np.load(sources.SQG_TABLE) as table:
            hi, lo = (table[level + name[-1]].astype(float) for level in ("hi", "lo"))
    elif name in ("arrival curves", "yielding frame"):
        hi, lo = getattr(hard_problems, name.replace(" ", "_"))(stream("table", name), 30_000)
    elif name.startswith("random"):
        hi, lo = random_problems.problem(int(name.split()[1]))[1:]
    else:
        hi, lo = awkward_problems.tables().get(name) or wide_problems.tables(name)
    return partial(common.resample, hi, lo), hi.mean(axis=0), np.atleast_2d(np.cov(hi.T, ddof=0))


def correlations(columns: np.ndarray) -> np.ndarray:
    """Return the correlations among the `chosen` outputs, given their columns of the covariance."""
    block = columns[chosen(len(columns)).any(axis=1)]
    return (block / np.sqrt(np.outer(*[block.diagonal()] * 2)))[np.triu_indices(len(block), 1)]


def chosen(d: int) -> np.ndarray:
    """Return the columns of the identity that pick at most PAIRS evenly spaced outputs of d."""
    outputs = np.unique(np.linspace(0, d - 1, PAIRS + 2)[1:-1].round())
    return 1.0 * (np.arange(d)[:, None] == outputs)


def deviation_error(std: np.ndarray, truth: np.ndarray) -> float:
    """Return the mean squared relative error of standard deviations.

    Only those count whose true value is over 5% of the largest.
    """
    counted = truth > 0.05 * truth.max()
    return float(np.mean((std.ravel()[counted] / truth[counted] - 1) ** 2))


def study(name: str, n: int, kind: str, trials: int) -> common.Row:
    """Return a row with the coverage and the width of each error bar, on one problem.

    `kind` is "random", "chosen" for fine runs from `select`, or "calibrated" for the paper's route.
    """
    calibrated = kind == "calibrated"
    (draw, mean, truth), rng = problem(name), stream("error bars", name, n, calibrated)
    d = len(truth)
    picks, narrow = chosen(d), name not in WIDE
    std = np.sqrt(truth.diagonal())
    quantities = {
        "std": (lambda f: f.std.ravel(), std),
        "mean": (lambda f: f.mean.ravel(), mean.ravel()),
        "correlation": (lambda f: correlations(f.operator @ picks), correlations(truth @ picks)),
        "leading variance": (lambda f: f.modes(1)[0], np.linalg.eigvalsh(truth)[-1:]),
    }

    sizes = n, 31 * n
    calibration = None
    if calibrated:
        calibration = mrmf.calibrate(*draw(20_000, 20_000, rng), sizes=sizes, rng=rng)
    found: dict[str, list[np.ndarray]] = {key: [] for key in ("radius", *quantities, "other")}
    for _ in range(trials):
        hi, lo = draw(sizes[1] if kind == "chosen" else n, sizes[1], rng)
        rows = mrmf.select(lo, n, rng=rng) if kind == "chosen" else None
        hi = hi if rows is None else hi[rows]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            seconds, fit = common.timed(
                partial(mrmf.estimate, hi, lo, calibration=calibration, rows=rows)
            )
            first = common.timed(partial(fit.interval, lambda f: f.std))[0]
            is_warned = bool(caught)  # by the estimate, or by the standard deviations' intervals
            for key, (function, true) in quantities.items():
                (low, high), miss = fit.interval(function), np.abs(function(fit) - true)
                found[key].append(np.array([(low <= true) & (true <= high), high - low, 2 * miss]))
        inflation, within = np.nan, np.nan
        if narrow:
            distance = np.sqrt(common.intrinsic_error(truth, fit.covariance))
            radius = fit.error_radius(0.9)
            found["radius"].append(np.array([[distance <= radius], [radius], [distance]]))
            inflation = np.vdot(fit.precision, truth) / d
            within = np.mean(np.abs(fit.covariance - truth) <= 1.645 * fit.standard_errors())
        runs = fit.effective_runs or np.nan
        other = is_warned, deviation_error(fit.std, std), inflation, within, runs, first / seconds
        found["other"].append(np.array(other))

    row: common.Row = {"problem": name, "calibrated": calibrated, "fine runs": n}
    row["chosen"] = kind == "chosen"
    row["fine runs per output"] = n / d
    for key in ("radius", *quantities):
        held, width = _summary(np.array(found[key]))
        row[f"coverage of the 90% {key}"] = held
        row["median radius / true quantile" if key == "radius" else f"width of the {key}"] = width
    warned, errors, inflation, within, worth, times = np.transpose(found["other"])
    alone = np.mean([deviation_error(draw(n, 1, rng)[0].std(0, ddof=1), std) for _ in range(200)])
    covered = np.array(found["std"])[:, 0].mean(axis=1)
    is_good, is_silent = (errors < alone / 2) & (covered >= 0.8), warned == 0
    return row | {
        "entries within 1.645 standard errors": within.mean(),
        "share that warn": warned.mean(),
        "share that warn needlessly": np.mean(is_good & ~is_silent),
        "silent coverage of the std": covered[is_silent].mean()
        if is_silent.mean() >= 1 / 3
        else np.nan,
        "stated / simulated worth": np.median(worth) / (n * alone / errors.mean()),
        "chi-squared inflation": inflation.mean(),
        "first interval / estimate time": np.median(times),
    }


def _summary(trials: np.ndarray) -> tuple[float, float]:
    """Return an error bar's coverage, and its median width over the ideal one.

    `trials` has the shape (trials, 3, entries). The three are whether the bar held the truth, its
    width, and the width that it needed.
    """
    if not trials.size:
        return np.nan, np.nan
    ideal = np.quantile(trials[:, 2], 0.9, axis=0)
    return trials[:, 0].mean(), float(np.median(np.median(trials[:, 1], axis=0) / ideal))


def cases() -> list[tuple[str, int, str]]:
    narrow = [name for name in (*sources.NAMES, *awkward_problems.tables()) if name not in WIDE]
    least = {name: max(4 * len(problem(name)[2]), 20) for name in narrow}
    found = [(name, k * least[name], "random") for name in narrow for k in (1, 3)]
    found += [(name, 20, "random") for name in narrow if least[name] > 20]  # too few for the radius
    for number in range(FIRST_PROBLEM, FIRST_PROBLEM + 9):
        if random_problems.is_well_conditioned(hi := random_problems.problem(number)[1]):
            found.append((f"random {number}", max(4 * hi.shape[1], 20), "random"))
    found += [(name, least[name], "calibrated") for name in ("gaussian", "log-normal", "biased")]
    found += [("adsorption", n, "random") for n in (20, 40)]
    found += [(name, n, "random") for name in WIDE for n in (20, 40)]
    found += [("yielding frame", 30, "random")]
    return found + [(name, 30, "chosen") for name in CHOSEN]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "--trials", type=int, default=100, help="per case; wide ones get 40%% of it"
    )
    options = parser.parse_args()
    if options.quick:
        tasks = [("gaussian", 20, "random", 10), ("weather", 20, "random", 1)]
    else:
        wide = max(2 * options.trials // 5, 1)
        tasks = [(*case, wide if case[0] in WIDE else options.trials) for case in cases()]
    common.write_csv(options.out / "error_bars.csv", common.in_parallel(study, tasks, options.jobs))


if __name__ == "__main__":
    main()
