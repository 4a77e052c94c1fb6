"""The default's posterior: what it keeps of its data, and the draws that follow from that."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.linalg import compose, symmetrize, triangle
from .._base.low_rank import COMPONENTS, LowRank, Matrix, Product
from .draw import Draw
from .resampling import Axes, Resampler, resample
from .runs import resampled_runs
from .samples import Sample

_RUNS_PER_OUTPUT = 4  # with fewer, the small variances rest on the estimator's targets
_FEWEST_RUNS = 10  # with fewer, one run more or less changes the draws altogether
_AXES_OF_A_PRODUCT = 48  # for a large field. The time of a draw grows as the square of this


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The work is done on first use, so a bare estimate does not pay for it."""

    estimate: Matrix  # the latter for wide data
    scale: np.ndarray  # an output is a standardised one times this, which is 0 if it is constant
    samples: tuple[Sample, ...]
    directions: int  # of the regression
    runs: int
    shrinkage: float = 0.0  # the penalty's share of the estimate
    extrapolates: bool = False  # whether much of it rests on runs that no fine run has checked
    doubts: tuple[str, ...] = ()  # what the estimator found against the error bars
    bounds: np.ndarray | None = None  # the lower and the upper ones of the outputs

    def draws(self, rng: np.random.Generator) -> Iterator[Draw]:
        d = len(self.scale)
        zero = LowRank.in_basis(np.zeros((1, d)), np.eye(1), np.zeros(d), np.ones(d))
        constant = Draw(np.zeros(d), zero, 0.0)
        while True:
            seed = int(copy.deepcopy(rng).integers(2**63))  # a copy, so as not to move the draws
            yield self._sampler.draw(rng)._replace(seed=seed) if self.directions else constant

    def simulate(
        self, moments: np.ndarray, seed: int | None, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Runs of the model's shape. `moments` holds their means and standard deviations, and
        `seed` is that of a draw."""
        runs, columns = np.tile(moments[0], (count, 1)), np.flatnonzero(self.scale)
        if len(columns):
            bounds = None if self.bounds is None else self.bounds[:, columns]
            runs[:, columns] = resampled_runs(
                self.samples, moments[:, columns], bounds, seed, count, rng
            )
        return runs

    def warnings(self, of_radius: bool) -> list[str]:
        found = list(self.doubts) if self.runs >= _FEWEST_RUNS else []
        if not self.directions:
            return found
        wide = isinstance(self.estimate, LowRank)
        if self.runs < _FEWEST_RUNS or of_radius and self.runs < _RUNS_PER_OUTPUT * self.directions:
            found.append(
                f"With {self.runs} fine runs, the error bars may be far too small. They need about "
                f"20 runs, and the radius {_RUNS_PER_OUTPUT} for each output."
            )
        if any(part.may_lack_a_variance() for part in self._sampler.parts):
            found.append(
                "The tails are so heavy that a few runs make most of the variance, and the error "
                "bars may be far too small. Make more runs, or transform the outputs."
            )
        if of_radius and wide:
            found.append(
                f"The radius covers only the {self.directions} leading directions of these wide "
                "data. For a quantity of your own, use fit.interval."
            )
        return found

    def storable(self) -> "Bootstrap":
        return self

    @cached_property
    def _sampler(self) -> "_Sampler":
        return _Sampler(self)


class _Sampler:
    """The resampled covariances scatter around a centre that has none of the estimator's shrinkage.
    Each draw is moved a random part of the way from there to the estimate: since either may be
    nearer the truth, that counts the bias."""

    def __init__(self, bootstrap: Bootstrap) -> None:
        self._directions, self._scale = bootstrap.directions, bootstrap.scale
        # A posterior that shrinks by t keeps 1 - t of the variance. As in James and Stein's rule,
        # two of the q numbers go to finding t.
        q = triangle(bootstrap.directions)
        self._noise = np.sqrt(1 - bootstrap.shrinkage * max(q - 2, 0) / q)
        self._columns = np.flatnonzero(bootstrap.scale)
        self._axes = axes = _axes(bootstrap, self._columns)
        self.parts = parts = [
            Resampler(sample, axes, bootstrap.extrapolates) for sample in bootstrap.samples
        ]
        centre = np.asarray(sum(part.share * part.centre for part in parts))
        values, self._vectors = np.linalg.eigh(centre)
        self._values = np.maximum(values, 1e-12)
        self._basis = self._in_outputs(axes.factor)
        if axes.wide:
            own = bootstrap.estimate.diagonal()[self._columns] / self._scale[self._columns] ** 2
            plain = sum(part.share * part.variances for part in parts)
            inside = [
                np.einsum("kj,kj->j", c, axes.factor) for c in (axes.factor, centre @ axes.factor)
            ]
            self._floors = np.maximum(np.array([own, plain]) - inside, 0)
            self._variances = np.maximum(own, plain)
            self._residual = sum(part.share * part.residual for part in parts) + 1e-12 * own

    def draw(self, rng: np.random.Generator) -> Draw:
        bias = self._noise * rng.beta(0.5, 0.5)  # Jeffreys's prior for a share
        population = resample(self.parts, bias, self._noise, rng)
        transport = compose(self._vectors, self._values ** ((bias - 1) / 2))
        core, k = symmetrize(transport @ population.core @ transport), self._directions
        logs = np.log(np.maximum(np.linalg.eigvalsh(core[:k, :k]), 1e-16))
        distance = float(np.linalg.norm(logs))
        if not self._axes.wide:
            shift = population.shift @ self._axes.whitener @ self._basis
            return Draw(shift, symmetrize(self._basis.T @ core @ self._basis), distance)

        # What lies outside the axes changes output by output, as far as it is the residuals'.
        floor = [1 - bias, bias] @ self._floors
        floor += (population.residual - self._residual) * np.minimum(floor / self._residual, 1)
        scale = np.ones(len(self._scale))
        change = 2 * population.cross / self._variances
        scale[self._columns] = (1 + np.abs(change)) ** (np.sign(change) / 2)
        drawn = LowRank.in_basis(self._basis, core, self._in_outputs(floor) * self._scale, scale)
        return Draw(self._in_outputs(population.shift), drawn, distance)

    def _in_outputs(self, rows: np.ndarray) -> np.ndarray:
        restored = np.zeros((*rows.shape[:-1], len(self._scale)))
        restored[..., self._columns] = rows * self._scale[self._columns]
        return restored


def _axes(bootstrap: Bootstrap, columns: np.ndarray) -> Axes:
    """The principal axes of the estimate's correlations, the largest first."""
    estimate, deviations = bootstrap.estimate, np.sqrt(bootstrap.estimate.diagonal()[columns])
    deviations = np.maximum(deviations, 1e-8 * bootstrap.scale[columns])
    if isinstance(estimate, LowRank):
        count = (
            max(_AXES_OF_A_PRODUCT, bootstrap.directions)
            if isinstance(estimate.rows, Product)
            else COMPONENTS
        )
        values, axes = estimate.take(columns, 1 / deviations).leading_axes(count)
    else:
        block = estimate[np.ix_(columns, columns)]
        values, vectors = np.linalg.eigh(block / deviations / deviations[:, None])
        values, axes = values[::-1][: bootstrap.directions], vectors.T[::-1][: bootstrap.directions]
    roots = np.sqrt(np.maximum(values, 1e-15 * values[0]))
    units, wide = deviations / bootstrap.scale[columns], isinstance(estimate, LowRank)
    return Axes((axes / units).T / roots, roots[:, None] * axes * units, roots, wide)
