"""Pairs of models that tempt an estimator to extrapolate, to pass on noise, or to ignore the grids.

Each function returns a fine and a coarse table of `rows` coupled runs, in the shapes that a user
would have.
"""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import erfc, expit

Tables = tuple[np.ndarray, np.ndarray]


def moving_front(rng: np.random.Generator, rows: int) -> Tables:
    """Return runs of a step of random place and height, on 64 cells and more diffuse on 16."""
    place, height = rng.normal([0.5, 1], [0.07, 0.15], (rows, 2)).T[:, :, None]

    def profile(cells: int, width: float) -> np.ndarray:
        return height * expit((place - (np.arange(cells) + 0.5) / cells) / width)

    return profile(64, 0.025), profile(16, 0.05)


def adsorption(rng: np.random.Generator, rows: int) -> Tables:
    """Return three gases' uptakes at log-normal pressures, by Langmuir's law and by Henry's."""
    pressure = np.exp(0.6 * (rng.standard_normal((rows, 3)) + rng.standard_normal((rows, 1))))
    return pressure / (1 + pressure / 2) + 0.01 * rng.standard_normal((rows, 3)), pressure


def noisy_instrument(rng: np.random.Generator, rows: int) -> Tables:
    """Return smooth curves of eight modes at 120 points, and the same with 25% white noise."""
    k = np.arange(1, 9)
    modes = np.sin(np.pi * np.outer(k, (np.arange(120) + 0.5) / 120)) / k[:, None]
    curves = rng.standard_normal((rows, 8)) @ modes
    return curves, curves + 0.25 * curves.std() * rng.standard_normal(curves.shape)


def rough_field(rng: np.random.Generator, rows: int) -> Tables:
    """Return 14 x 14 fields with short correlations, and the means of their 2 x 2 blocks."""
    white = rng.standard_normal((2, rows, 14, 14))
    field = gaussian_filter(white[0], (0, 1, 1), mode="wrap") + 0.07 * white[1]
    return field, field.reshape(rows, 7, 2, 7, 2).mean(axis=(2, 4))


def missing_bins(rng: np.random.Generator, rows: int) -> Tables:
    """Return 50 log-normal bins with a common gain, and a copy that lacks three and is 5% off."""
    power = np.exp(0.3 * (rng.standard_normal((rows, 50)) + rng.standard_normal((rows, 1))))
    return power, np.delete(power * rng.normal(1, 0.05, power.shape), [7, 30, 31], axis=1)


MAKERS = {
    maker.__name__.replace("_", " "): maker
    for maker in (moving_front, adsorption, noisy_instrument, rough_field, missing_bins)
}


def arrival_curves(rng: np.random.Generator, rows: int, times: int = 32) -> Tables:
    """Return the concentration over time of a tracer that arrives at a random speed.

    The coarse model is more diffuse, and has only every second time.
    """
    speed, spread = np.exp(rng.normal(0, [0.25, 0.3], (rows, 2))).T[:, :, None]
    t = np.linspace(0.3, 2, times)
    hi, lo = (erfc((1 - speed * t) / np.sqrt(k * spread * t)) for k in (0.008, 0.032))
    return hi, lo[:, ::2]


def yielding_frame(rng: np.random.Generator, rows: int, strength: float = 1.6) -> Tables:
    """Return the drifts of four storeys under a log-normal load.

    Past its strength a storey keeps a fifth of its stiffness, which the coarse model ignores.
    """
    load = np.exp(0.35 * rng.standard_normal((rows, 1)) + 0.1 * rng.standard_normal((rows, 4)))
    stiffness, limit = np.exp(0.1 * rng.standard_normal((2, rows, 4)))
    return (load + 4 * np.maximum(load - strength * limit, 0)) / stiffness, load / stiffness
