"""Small problems with heavy tails, and with nonlinear, biased and useless coarse models.

Each is a table that stands for its population, so rows drawn with replacement have an exact truth.
"""

from functools import cache

import numpy as np

from .streams import stream

ROWS = 100_000


@cache
def tables() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each problem's fine and coarse table, by name."""
    rng = stream("awkward tables")
    mix, (z, noise) = rng.standard_normal((4, 4)), rng.standard_normal((2, ROWS, 4))
    scales, x = np.sqrt(rng.chisquare(6, (ROWS, 1)) / 6), rng.random((ROWS, 1))
    wave = 2 * np.pi * x
    common, white = z[:, :3] @ rng.standard_normal((3, 80)), rng.standard_normal((ROWS, 80))
    return {
        "close": (z @ mix, z @ mix + 0.05**0.5 * noise),
        "Student": (z @ mix / scales, (z @ mix + 0.3 * noise) / scales),
        "log-normal": (np.exp(z @ mix / 4), np.exp((z @ mix + 0.3 * noise) / 4)),
        "nonlinear": (np.tanh(z) @ mix + 0.3 * z**2 + 0.1 * noise, z),
        "biased": ((z + 0.3 * noise) @ mix, 1.3 * z @ mix + 2),
        "useless": (z @ mix, noise @ mix * [1, 2, 0.5, 1]),
        "PyApprox": (
            np.hstack([11**0.5 * x**5, x**4, np.sin(wave)]),
            np.hstack([7**0.5 * x**3, 7**0.5 * x**2, -np.sin(wave)]),
        ),
        "spectrum": (common + white, 0.7 * common + white + 0.2 * rng.standard_normal(white.shape)),
    }
