"""Measure how often the screen warns of clean runs, and how much harm faulty coarse runs do.

Every draw has 20 fine and 600 coarse runs. A fault adds so many standard deviations to six
uncoupled coarse runs: to one output of each, or as noise to every output.
"""

import warnings
from collections.abc import Callable

import numpy as np
from support import common, hard_problems, sources
from support.streams import stream

import mrmf

SIZES, FAULTY = (20, 600), 6
# These warnings are no false alarms: they are true, and ask only for a further fine run.
UNCHECKED = ("a fine run has checked", "no fine run has borne them out")
EXAMPLES = {
    "gaussian": mrmf.datasets.gaussian(4, 0.05),
    "heat": mrmf.datasets.heat(),
    "plume": mrmf.datasets.plume((12, 6)),
}
# Each acts on the Gaussian example, in units of its standard deviations.
SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log-normal": np.exp,
    "zero-inflated": lambda z: np.maximum(z - 1.28, 0),
    "shut in on 5% of inputs": lambda z: (z[:, :1] > -1.645) * (20 + z[:, 1:]),
    "bounded": lambda z: np.tanh(2 * z),
    "bimodal": lambda z: 10 * (z[:, :1] > 0.5) + z[:, 1:],
    "a regime of 2%": lambda z: 30 * (z[:, :1] > 2.054) + z[:, 1:],
}
CLEAN = (*EXAMPLES, "sqg class 0", "sqg class 1", *SHAPES, "moving front", "Student")


def clean_draw(name: str, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    if name in EXAMPLES:
        return EXAMPLES[name].draw(SIZES, rng)
    if name in sources.NAMES:
        return sources.source(name).draw(*SIZES, rng)
    levels = EXAMPLES["gaussian"].draw(SIZES, rng)
    if name in SHAPES:
        return tuple(SHAPES[name](rows / levels[1].std(axis=0)) for rows in levels)
    if name == "moving front":
        hi, lo = hard_problems.moving_front(rng, SIZES[1])
        return hi[: SIZES[0]], lo
    scales = np.sqrt(rng.chisquare(3, (SIZES[1], 1)) / 3)
    return tuple(rows / scales[: len(rows)] for rows in levels)


def false_alarms(name: str, trials: int) -> common.Row:
    """Return the shares of one problem's clean draws that cause a warning, or lose runs."""
    rng, alarms = stream("false alarms", name), []
    for _ in range(trials):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", mrmf.MRMFWarning)
            fit = mrmf.estimate(*clean_draw(name, rng))
        said = [str(warning.message) for warning in caught]
        unchecked = sum(any(words in text for words in UNCHECKED) for text in said)
        constant = sum("The fine runs are constant" in text for text in said)
        alarms.append([len(said) > unchecked + constant, fit.sizes != SIZES, unchecked > 0])
    screen, dropped, unchecked = np.mean(alarms, axis=0)
    return {
        "problem": name,
        "draws": trials,
        "share that warn": screen,
        "share that lose runs": dropped,
        "share with unchecked runs": unchecked,
    }


def harm(name: str, fault: str, size: float, trials: int) -> common.Row:
    """Return how often a fault is caught, and the error with and without the screen."""
    example, rng, errors, caught = EXAMPLES[name], stream("faults", name), [], []
    measure = common.frobenius_error if name == "plume" else common.intrinsic_error
    for _ in range(trials):
        hi, lo = example.draw(SIZES, rng)
        fits, rows = [mrmf.estimate(hi, lo)], lo.reshape(len(lo), -1)
        noise = rng.standard_normal((FAULTY, rows.shape[1]))
        if fault == "one output":
            noise = 1.0 * (noise == noise.max(axis=1, keepdims=True))
        faulty = SIZES[0] + rng.choice(SIZES[1] - SIZES[0], FAULTY, replace=False)
        rows[faulty] += size * rows.std(axis=0) * noise
        fits += [mrmf.estimate(hi, rows.reshape(lo.shape), screen=on) for on in (True, False)]
        errors.append([measure(example.covariance, fit.covariance) for fit in fits])
        caught.append(fits[1].sizes != SIZES)
    clean, screened, unscreened = np.sqrt(errors).mean(axis=0)
    return {
        "problem": name,
        "fault": fault,
        "standard deviations": size,
        "share caught": np.mean(caught),
        "error over clean": screened / clean,
        "without the screen": unscreened / clean,
    }


def main() -> None:
    options = common.parser(__doc__).parse_args()
    sizes, trials = ((1e4,), 2) if options.quick else ((3, 10, 30, 100, 1e4), 40)
    draws = [(name, 1 if options.quick else 400) for name in CLEAN]
    alarms = common.in_parallel(false_alarms, draws, options.jobs)
    common.write_csv(options.out / "screening_alarms.csv", alarms)
    faults = ("one output", "every output")
    tasks = [(name, fault, size, trials) for name in EXAMPLES for fault in faults for size in sizes]
    common.write_csv(options.out / "screening.csv", common.in_parallel(harm, tasks, options.jobs))


if __name__ == "__main__":
    main()
