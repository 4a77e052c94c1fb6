"""The Gaussian, heat and SQG problems behind one interface; no trial sees a pilot row."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

import mrmf

from . import common
from .streams import stream

Pair = tuple[np.ndarray, np.ndarray]

NAMES = ("gaussian", "heat", "sqg class 0", "sqg class 1")
SQG_TABLE = Path(__file__).parents[1] / "data" / "sqg.npz"
SQG_COST = 1 / 256  # the paper's ratio of costs
PILOT_ROWS = 1000


@dataclass(frozen=True)
class Source:
    """A problem's true moments, its pilot runs, and a way to draw runs for a trial."""

    mean: np.ndarray
    covariance: np.ndarray
    coarse_cost: float
    pilot: Pair
    draw: Callable[[int, int, np.random.Generator], tuple[np.ndarray, ...]]  # n fine, m coarse rows


@cache
def source(name: str, table: Path = SQG_TABLE, closed: bool = False) -> Source:
    """Return the problem with this name, which is one of NAMES.

    An SQG problem draws its uncoupled coarse runs from a separate part of the table. Their
    covariance differs from the trial rows' by a sampling error that no estimator can see. With
    `closed`, they are drawn from the trial rows instead.
    """
    if name.startswith("sqg"):
        return _sqg(int(name[-1]), table, closed)
    example = mrmf.datasets.gaussian() if name == "gaussian" else mrmf.datasets.heat()
    hi, lo = example.draw((PILOT_ROWS, 6 * PILOT_ROWS), stream("pilot", name))
    return Source(
        example.mean,
        example.covariance,
        example.costs[1],
        (hi, lo),
        lambda n, m, rng: example.draw((n, m), rng),
    )


def _sqg(label: int, table: Path, closed: bool) -> Source:
    """Return one SQG class, with its stored runs split into a pilot and rows for the trials.

    The trial rows stand for the population, so their moments are the truth.
    """
    with np.load(table) as stored:
        hi, lo = (stored[f"{level}{label}"].astype(float) for level in ("hi", "lo"))
    split, further = len(hi) * 5 // 12, len(hi) + (len(lo) - len(hi)) * 3 // 8
    pilot = hi[:split], np.vstack([lo[:split], lo[len(hi) : further]])
    fine, coupled = hi[split:], lo[split : len(hi)]
    more = coupled if closed else lo[further:]

    def draw(n: int, m: int, rng: np.random.Generator) -> Pair:
        rows, extra = rng.choice(len(fine), n, replace=False), max(m - n, 0)
        extras = more[rng.choice(len(more), extra, replace=closed or extra > len(more))]
        return fine[rows], np.vstack([coupled[rows], extras])[:m]

    return Source(fine.mean(axis=0), common.covariance(fine), SQG_COST, pilot, draw)
