"""What the experiment scripts share: options, parallel trials, errors and tables."""

import argparse
import csv
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import mrmf

Row = dict[str, Any]
Errors = dict[str, list[Any]]  # by method: for each trial and each form of the method, two errors
Result = TypeVar("Result")

FLOOR = 0.01  # added to both covariances, as if each output were observed with 10% noise


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the options of every script: --out, --quick and --jobs."""
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument(
        "--out", type=_folder, required=True, help="folder for the figures and tables"
    )
    result.add_argument("--quick", action="store_true", help="a small run, to try the script")
    result.add_argument(
        "--jobs", type=int, default=-1, help="worker processes (default: all cores)"
    )
    return result


def _folder(name: str) -> Path:
    Path(name).mkdir(parents=True, exist_ok=True)
    return Path(name)


def in_parallel(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], jobs: int
) -> list[Result]:
    """Call the function with each task's arguments, and return the results in the same order.

    Each call has one BLAS thread. Scripts count statuses, so mrmf's warnings are silenced.
    """
    calls = (joblib.delayed(_quietly)(function, *task) for task in tasks)
    results = joblib.Parallel(jobs, return_as="generator")(calls)
    return list(tqdm(results, total=len(tasks), desc=function.__name__, mininterval=1))


def _quietly(function: Callable[..., Result], *arguments: Any) -> Result:
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", mrmf.MRMFWarning)
        return function(*arguments)


def timed(function: Callable[[], Result], repeats: int = 1) -> tuple[float, Result]:
    """Return the median seconds that a call takes, and its result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def calibration_trials(trials: int) -> int:
    """Return the trials for `calibrate`: its default of 32, or the experiment's if fewer."""
    return min(trials, 32)


def resample(
    hi: np.ndarray, lo: np.ndarray, n: int, m: int, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Return n fine and m coarse runs, drawn with replacement from a table of coupled ones."""
    rows = rng.integers(len(hi), size=max(n, m))
    return hi[rows[:n]], lo[rows[:m]]


def is_far(fit: mrmf.Fit) -> bool:
    """Return whether the fit reached a far minimum, with a variance far below the data's."""
    return any("reached a far minimum" in note for note in fit.notes)


def covariance(rows: np.ndarray) -> np.ndarray:
    """Return the sample covariance of each table in a stack of shape (..., runs, d)."""
    centred = rows - rows.mean(axis=-2, keepdims=True)
    return centred.swapaxes(-1, -2) @ centred / (rows.shape[-2] - 1)


def intrinsic_error(truth: np.ndarray, estimate: np.ndarray) -> float:
    """Return the squared intrinsic distance, or infinity if the estimate is not definite."""
    ratios = eigh(estimate, truth, eigvals_only=True)
    return float(np.sum(np.log(ratios) ** 2)) if ratios[0] > 1e-14 * ratios[-1] else np.inf


def frobenius_error(truth: np.ndarray, estimate: np.ndarray) -> float:
    return float(np.sum((estimate - truth) ** 2))


def raw_errors(truth: np.ndarray, estimate: np.ndarray) -> tuple[float, float]:
    """Return the squared intrinsic and Frobenius errors, in the outputs' units."""
    return intrinsic_error(truth, estimate), frobenius_error(truth, estimate)


def standardised_errors(truth: np.ndarray) -> Callable[[np.ndarray], tuple[float, float]]:
    """Return a function that gives an estimate's squared intrinsic and Frobenius errors.

    Each output is in units of its true standard deviation. For the intrinsic error, FLOOR is first
    added to every variance.
    """
    scales, floor = np.sqrt(np.outer(*[truth.diagonal()] * 2)), FLOOR * np.eye(len(truth))

    def both(estimate: np.ndarray) -> tuple[float, float]:
        true, found = truth / scales, estimate / scales
        return intrinsic_error(true + floor, found + floor), frobenius_error(true, found)

    return both


def best_form(errors: ArrayLike) -> np.ndarray:
    """Return the errors by trial and measure of a method's most accurate form.

    `errors` has the shape (trials, forms, measures). Each measure takes the form whose mean is
    least.
    """
    errors = np.asarray(errors)
    best = errors.mean(axis=0).argmin(axis=0)
    return errors[:, best, np.arange(len(best))]


def mean_and_error(values: Sequence[float] | np.ndarray) -> tuple[float, float]:
    """Return the mean and its standard error, or two infinities if a value is not finite."""
    if not np.isfinite(values).all():
        return np.inf, np.inf
    return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values)))


def ratios(case: Row, errors: Errors, rival: str = "high-fidelity") -> list[Row]:
    """Return a row for each method, with its mean and worst errors over the rival's mean error."""
    baseline, rows = best_form(errors[rival]).mean(axis=0), []
    for method, values in errors.items():
        intrinsic, frobenius = (best_form(values) / baseline).T
        row = {**case, "method": method}
        for name, ratio in (("intrinsic", intrinsic), ("Frobenius", frobenius)):
            row[f"{name} ratio"], row[f"{name} se"] = mean_and_error(ratio)
        row["not definite"] = np.isinf(intrinsic).mean()
        rows.append(row | {"worst intrinsic": intrinsic.max(), "worst Frobenius": frobenius.max()})
    return rows


def geometric_mean(values: Sequence[float] | np.ndarray) -> float:
    return float(np.exp(np.mean(np.log(values))))


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    with open(path, "w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow(
                {key: f"{v:.4g}" if isinstance(v, float) else v for key, v in row.items()}
            )
