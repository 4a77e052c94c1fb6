"""A wide family of simulated pairs of models, each a table that stands for its population."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm

from .streams import stream

Tables = tuple[np.ndarray, np.ndarray]
Tails = Callable[[np.ndarray], np.ndarray]

ROWS = 4000
DIMENSIONS = (1, 2, 3, 3, 4, 4, 4, 5, 6, 8, 10, 12, 16)
SPOILERS = ("none",) * 12 + ("units", "mixed", "shuffled", "independent")


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _noisy_coarse(rng: np.random.Generator, d: int, tails: Tails) -> Tables:
    signal = tails(rng.standard_normal((ROWS, d))) @ rng.standard_normal((d, d))
    noise = rng.standard_normal((ROWS, d))
    if rng.random() < 0.4:
        noise = noise @ rng.standard_normal((d, d)) / np.sqrt(d)
    return signal, signal + _log_uniform(rng, 0.15, 1.3) * noise


def _detailed_fine(rng: np.random.Generator, d: int, tails: Tails) -> Tables:
    signal, noisy = _noisy_coarse(rng, d, tails)
    return noisy, signal


def _distorted(rng: np.random.Generator, d: int, tails: Tails) -> Tables:
    """Return two models that are correlated to a random degree.

    Their covariances differ a little, a lot, or in one direction.
    """
    shared, fine_only = rng.standard_normal((2, ROWS, d))
    unexplained = np.minimum(_log_uniform(rng, 0.01, 1) * np.exp(rng.uniform(-1.2, 1.2, d)), 0.9)
    change = rng.standard_normal((d, d)) * _log_uniform(rng, 0.03, 0.7) / d**0.25
    if rng.random() < 0.3:
        direction = rng.standard_normal(d)
        change += rng.uniform(-3, 3) * np.outer(direction, direction) / (direction @ direction)
    mix = rng.standard_normal((d, d))
    fine = tails(np.sqrt(1 - unexplained) * shared + np.sqrt(unexplained) * fine_only)
    return fine @ expm((change + change.T) / 4) @ mix, tails(shared) @ mix


def _network(rng: np.random.Generator, d: int, tails: Tails) -> Tables:
    """Return a smooth function of a few inputs, and a copy with perturbed coefficients."""
    p = int(rng.integers(max(2, d // 2), 2 * d + 3))
    inputs, offsets = tails(rng.standard_normal((ROWS, p))), rng.standard_normal(40)
    first, second = rng.standard_normal((2, p, 40)), rng.standard_normal((2, 40, d))
    steepness, error = _log_uniform(rng, 0.6, 2.5) / np.sqrt(p), _log_uniform(rng, 0.02, 0.5)
    activation = (np.tanh, np.sin, lambda a: np.logaddexp(0, 2 * a))[rng.integers(3)]
    damping, drift = 1 - error * rng.random() / 2, error * rng.random()
    fine = activation(inputs @ first[0] * steepness + offsets) @ second[0]
    hidden = inputs @ (first[0] + error * first[1]) * steepness * damping
    return fine, activation(hidden + offsets) @ (second[0] + drift * second[1])


def _surrogate(rng: np.random.Generator, d: int, tails: Tails) -> Tables:
    """Return a smooth function of the inputs, and a linear fit to it."""
    inputs = tails(rng.standard_normal((ROWS, d + 3)))
    hidden = inputs @ rng.standard_normal((d + 3, 30)) * _log_uniform(rng, 0.4, 2) / np.sqrt(d + 3)
    fine = np.tanh(hidden + 0.5 * rng.standard_normal(30)) @ rng.standard_normal((30, d))
    basis = np.column_stack([np.ones(ROWS), inputs])
    return fine, basis @ np.linalg.lstsq(basis[: 12 * d], fine[: 12 * d], rcond=None)[0]


def _oscillator(rng: np.random.Generator, d: int, tails: Tails) -> Tables:
    """Return the angles of a random forced pendulum, solved with a short and a long time step."""
    spread = _log_uniform(rng, 0.1, 0.4)
    stiffness, friction, force, rate, *start = (
        1 + spread * np.clip(tails(rng.standard_normal((ROWS, 6))), -2, 8).T
    )

    def solve(steps: int) -> np.ndarray:
        (angle, speed), step, outputs = start, 0.9 / steps, []
        for i in range(steps * d):
            pull = 0.5 * force * np.cos(rate * i * step) - stiffness * np.sin(angle)
            speed = speed + step * (pull - 0.2 * friction * speed)
            angle = angle + step * speed
            outputs.append(angle)
        return np.array(outputs[steps - 1 :: steps]).T

    return solve(30), solve(int(rng.integers(2, 12)))


KINDS = (
    _noisy_coarse,
    _detailed_fine,
    _distorted,
    _network,
    _oscillator,
    _noisy_coarse,
    _distorted,
    _network,
    _surrogate,
)


def problem(number: int) -> tuple[str, np.ndarray, np.ndarray]:
    """Return the description, the fine table and the coarse table of the problem with this number.

    Consecutive numbers go through KINDS in turn.
    """
    return of_kind(number % len(KINDS), stream("random problem", number))


def of_kind(index: int, rng: np.random.Generator) -> tuple[str, np.ndarray, np.ndarray]:
    d, kind = int(rng.choice(DIMENSIONS)), KINDS[index]
    radii = np.sqrt(5 / rng.chisquare(5, (ROWS, 1)))
    shapes: dict[str, Tails] = {
        "gaussian": lambda z: z,
        "student": lambda z: z * radii,
        "lognormal": lambda z: np.expm1(0.7 * z),
    }
    tails = str(rng.choice(list(shapes), p=(0.5, 0.25, 0.25)))
    hi, lo = kind(rng, d, shapes[tails])
    spoiler = str(rng.choice(SPOILERS))
    if spoiler == "units":
        lo = lo * np.exp(2 * rng.standard_normal(d))
    if spoiler in ("mixed", "independent"):
        lo = lo @ rng.standard_normal((d, d))
    if spoiler in ("shuffled", "independent"):
        lo = rng.permutation(lo)
    return f"{kind.__name__[1:]} d={d} {tails}{'' if spoiler == 'none' else ' ' + spoiler}", hi, lo


def draw(hi: np.ndarray, lo: np.ndarray, n: int, extra: int, rng: np.random.Generator) -> Tables:
    """Return n fine runs, and their coarse partners followed by `extra` more coarse runs."""
    coupled = rng.choice(len(hi), n, replace=False)
    return hi[coupled], lo[np.concatenate([coupled, rng.integers(len(lo), size=extra)])]


def is_well_conditioned(hi: np.ndarray) -> bool:
    """Return whether the outputs are far from collinear, so that small samples have full rank."""
    return bool(np.linalg.cond(np.atleast_2d(np.corrcoef(hi.T))) <= 1e6)
