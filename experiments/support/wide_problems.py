"""Wide and awkward pairs of models, each a table that stands for its population, and their errors.

Errors are taken with each output in units of its true standard deviation.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import solveh_banded

import mrmf

from . import common, hard_problems
from .streams import stream

Tables = tuple[np.ndarray, np.ndarray]

ROWS = 3100


def _plume(rng: np.random.Generator) -> Tables:
    hi, lo = mrmf.datasets.plume((14, 6)).draw((ROWS, ROWS), rng)
    return hi.reshape(ROWS, -1), lo.reshape(ROWS, -1)


def _groundwater(rng: np.random.Generator) -> Tables:
    """Return the heads of Darcy flow through a log-normal medium of 64 modes.

    The fine model gives every second node of a 24 x 24 grid, and the coarse one all of 8 x 8.
    """
    k = np.arange(8)
    coefficients = 0.7 * rng.standard_normal((ROWS, 8, 8)) / (1 + (k[:, None] ** 2 + k**2) / 4)

    def head(medium: np.ndarray, m: int) -> np.ndarray:
        modes = np.cos(np.pi * np.outer(np.linspace(0, 1, m + 2), k))
        a = np.exp(modes @ medium @ modes.T)
        down, across = (a[1:, 1:-1] + a[:-1, 1:-1]) / 2, (a[1:-1, 1:] + a[1:-1, :-1]) / 2
        bands = np.zeros((m + 1, m, m))
        bands[0] = down[1:] + down[:-1] + across[:, 1:] + across[:, :-1]
        bands[1, :, :-1], bands[m] = -across[:, 1:-1], -down[1:]
        load = np.full(m * m, (m + 1.0) ** -2)
        return solveh_banded(bands.reshape(m + 1, -1), load, lower=True).reshape(m, m)

    return (
        np.array([head(medium, 24)[::2, ::2].ravel() for medium in coefficients]),
        np.array([head(medium, 8).ravel() for medium in coefficients]),
    )


def _resonances(rng: np.random.Generator) -> Tables:
    """Return responses at 90 frequencies, whose three peaks the coarse model puts 4% too high."""
    centres = np.array([1, 1.7, 2.4])[:, None] * rng.uniform(0.85, 1.15, (ROWS, 3, 1))
    damping, frequencies = rng.uniform(0.1, 0.2, (ROWS, 3, 1)), np.linspace(0.5, 3, 90)
    hi, lo = (1 / np.hypot(1 - (frequencies / centres / s) ** 2, damping) for s in (1, 1.04))
    return hi.sum(axis=1), lo.sum(axis=1)


def _weather(rng: np.random.Generator) -> Tables:
    """Return forecasts of Lorenz's 40-variable atmosphere.

    The coarse model has a long time step and a weak forcing.
    """

    def advance(x: np.ndarray, step: float, forcing: float, time: float) -> np.ndarray:
        def slope(x: np.ndarray) -> np.ndarray:
            return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + forcing

        for _ in range(round(time / step)):
            a = slope(x)
            b = slope(x + step / 2 * a)
            c = slope(x + step / 2 * b)
            x = x + step / 6 * (a + 2 * b + 2 * c + slope(x + step * c))
        return x

    start = advance(rng.standard_normal((ROWS, 40)), 0.05, 8, 6)
    return advance(start, 0.02, 8, 1.2), advance(start, 0.1, 7.5, 1.2)


def _inputs_alone(rng: np.random.Generator) -> Tables:
    """Return a damped oscillation at 100 times, and its four inputs as the coarse level."""
    inputs, times = rng.random((ROWS, 4)), np.linspace(0.05, 8, 100)
    rate, size, decay, phase = inputs.T[:, :, None]
    wave = np.cos((1 + 0.6 * rate) * times + phase)
    return (1 + size) * np.exp(-(0.05 + 0.3 * decay) * times) * wave, inputs


def _rare_events(rng: np.random.Generator) -> Tables:
    """Return 60 outputs, of which ten hardly move except in 3% of the runs, and a noisy copy."""
    hi = rng.standard_normal((ROWS, 8)) @ rng.standard_normal((8, 60))
    hi[:, :10] = np.where(rng.random((ROWS, 10)) < 0.03, 3, 1e-4 * hi[:, :10])
    return hi, hi * (1 + 0.1 * rng.standard_normal(hi.shape))


def _bounded(rng: np.random.Generator) -> Tables:
    """Return four outputs that level off, and a coarse model of them that grows without bound."""
    load = rng.standard_normal((ROWS, 4)) @ np.linalg.cholesky(0.5 + 0.5 * np.eye(4)).T
    return np.tanh(load / 2) + 0.1 * rng.standard_normal(load.shape), np.exp(load)


def cell_centres(*cells: int) -> tuple[np.ndarray, ...]:
    return tuple((np.arange(count) + 0.5) / count for count in cells)


_MAKERS = (_plume, _groundwater, _resonances, _weather, _inputs_alone, _rare_events, _bounded)
NAMES = (*(maker.__name__[1:].replace("_", " ") for maker in _MAKERS), *hard_problems.MAKERS)
# The fine and the coarse grid, of the problems that are fields.
GRIDS = {
    "plume": (cell_centres(14, 14), cell_centres(6, 6)),
    "groundwater": ((np.arange(1, 25, 2) / 25,) * 2, (np.arange(1, 9) / 9,) * 2),
    "moving front": (cell_centres(64), cell_centres(16)),
    "rough field": (cell_centres(14, 14), cell_centres(7, 7)),
}


@cache
def tables(name: str) -> Tables:
    """Return the fine and the coarse table of a problem, with each run flattened to a row."""
    rng = stream("table", name)
    if name not in hard_problems.MAKERS:
        return _MAKERS[NAMES.index(name)](rng)
    hi, lo = hard_problems.MAKERS[name](rng, ROWS)
    return hi.reshape(ROWS, -1), lo.reshape(ROWS, -1)


def draw_inputs(n: int, rng: np.random.Generator) -> np.ndarray:
    """Return row numbers: n distinct ones for the coupled runs, and 30 n more with replacement."""
    return np.concatenate([rng.choice(ROWS, n, replace=False), rng.integers(ROWS, size=30 * n)])


def draw(name: str, n: int, rng: np.random.Generator) -> Tables:
    (hi, lo), inputs = tables(name), draw_inputs(n, rng)
    return hi[inputs[:n]], lo[inputs]


@cache
def errors(name: str) -> Callable[[np.ndarray], tuple[float, float]]:
    """Return a function that gives an estimate's two standardised errors on this problem."""
    return common.standardised_errors(common.covariance(tables(name)[0]))
