"""The default's posterior: what it keeps of its data, and the draws that follow from that."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.linalg import compose, symmetrize, triangle
from .._base.low_rank import COMPONENTS, LowRank, Matrix, Product
from .bayesian import Axes
from .draw import Draw
from .outside import Outside
from .resampling import (
    Resampler,
    Scenario,
    any_share,
    centre_of,
    resample,
    resampler,
)
from .runs import resampled_runs
from .samples import Residuals
from .support import Support

_RUNS_PER_OUTPUT = 4  # with fewer, the small variances rest on the estimator's targets
_FEWEST_RUNS = 10  # with fewer, one run more or less changes the draws altogether
# The time of a draw grows as the square of its axes. So a large field has fewer, and so has any
# other whose rows are too many to form.
_LARGE, _FEWER_AXES = 4000, 48


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The work is done on first use, so a bare estimate does not pay for it."""

    estimate: Matrix  # of low rank if the data are wide
    scale: np.ndarray  # an output is a standardised one times this, which is 0 if it is constant
    samples: tuple[Residuals, ...]  # one for each stratum
    directions: int  # of the regression
    runs: int  # the number of fine ones
    pull: float = 0.0  # the penalty's share of the estimate
    may_level_off: bool = False  # whether the draws allow for a fine model that does so
    doubts: tuple[str, ...] = ()  # what the estimator found against the error bars
    support: Support | None = None  # unless every output is constant
    output_tails: bool = False  # whether each output of wide data has a tail; older files have none

    def draws(self, rng: np.random.Generator) -> Iterator[Draw]:
        d = len(self.scale)
        zero = LowRank.in_basis(np.zeros((1, d)), np.eye(1), np.zeros(d), np.ones(d))
        constant = Draw(np.zeros(d), zero, 0.0)
        while True:
            seed = int(copy.deepcopy(rng).integers(2**63))  # a copy, so as not to move the draws
            yield self._draw(seed, rng) if self.directions else constant

    def simulate(
        self,
        mean: np.ndarray,
        covariance: Matrix,
        seed: int | None,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Runs of the model's shape, with these moments. `seed` is that of a draw."""
        runs, columns = np.tile(mean, (count, 1)), self._columns
        if self.support is None:
            return runs
        support = self.support.of_outputs(columns)
        if isinstance(covariance, LowRank):
            covariance = covariance.take(columns, np.ones(len(columns)))
        else:
            covariance = covariance[np.ix_(columns, columns)]
        runs[:, columns] = resampled_runs(
            self.samples, mean[columns], covariance, support, seed, count, rng
        )
        return runs

    def warnings(self, of_radius: bool) -> list[str]:
        found = list(self.doubts) if self.runs >= _FEWEST_RUNS else []
        if not self.directions:
            return found
        if self.runs < _FEWEST_RUNS:
            found.append(
                f"With {self.runs} fine runs, the error bars may be far too small. Make about 20."
            )
        if of_radius and self.runs < (needed := _RUNS_PER_OUTPUT * self.directions):
            found.append(
                f"With {self.runs} fine runs, the error radius may be far too small. It needs "
                f"{_RUNS_PER_OUTPUT} for each output, which is {needed}."
            )
        if of_radius and self._outside:
            found.append(
                f"The radius covers only the {self.directions} leading directions of these wide "
                "data. For a quantity of your own, use fit.interval."
            )
        return found

    def storable(self) -> "Bootstrap":
        return self

    def _draw(self, seed: int, rng: np.random.Generator) -> Draw:
        """A bootstrap knows nothing of an estimator's bias, so this departs from one.

        The resampled covariances scatter around a centre with hardly any of the estimator's
        shrinkage. Either that or the estimate may be nearer the truth. So each draw is carried a
        random part of the way along the geodesic from the centre to the estimate.
        """
        # Morris's empirical Bayes: a posterior that shrinks by t keeps 1 - t of the variance, and
        # two of the q numbers go to finding t.
        q = triangle(self.directions)
        noise = np.sqrt(1 - self.pull * max(q - 2, 0) / q)
        bias = noise * any_share(rng)
        population = resample(self._parts, Scenario(bias, noise, self.may_level_off), rng)

        values, vectors = self._centre  # in the axes, where the estimate is the identity
        transport = compose(vectors, values ** ((bias - 1) / 2))
        core = symmetrize(transport @ population.covariance @ transport)
        ratios = np.linalg.eigvalsh(core[: self.directions, : self.directions])
        distance = float(np.linalg.norm(np.log(np.maximum(ratios, 1e-16))))
        if self._outside is None:  # the mean too must keep any exact dependence of the outputs
            shift = population.shift @ self._axes.whitener @ self._basis
            return Draw(shift, symmetrize(self._basis.T @ core @ self._basis), distance, seed)

        floor = self._in_outputs(self._outside.variances(population, bias)) * self.scale
        scales = np.ones(len(self.scale))
        scales[self._columns] = self._outside.scales(population, rng)
        covariance = LowRank.in_basis(self._basis, core, floor, scales)
        return Draw(self._in_outputs(population.shift), covariance, distance, seed)

    @cached_property
    def _columns(self) -> np.ndarray:
        """The outputs that vary."""
        return np.flatnonzero(self.scale)

    @cached_property
    def _axes(self) -> Axes:
        """The principal axes of the estimate's correlations, the largest first."""
        estimate, columns, scale = self.estimate, self._columns, self.scale[self._columns]
        std = np.maximum(np.sqrt(estimate.diagonal()[columns]), 1e-8 * scale)
        if isinstance(estimate, LowRank):
            is_large = len(columns) > _LARGE or isinstance(estimate.rows, Product)
            count = max(_FEWER_AXES, self.directions) if is_large else COMPONENTS
            values, axes = estimate.take(columns, 1 / std).leading_axes(count)
            units = np.sqrt(values)  # the later axes are too poorly known to count alike
        else:
            block = estimate[np.ix_(columns, columns)]
            values, vectors = np.linalg.eigh(block / std / std[:, None])
            values, axes = values[::-1][: self.directions], vectors.T[::-1][: self.directions]
            units = np.ones(self.directions)
        deviations = np.sqrt(np.maximum(values, 1e-15 * values[0]))
        whitener = (axes * (scale / std)).T / deviations
        return Axes(whitener, deviations[:, None] * axes * (std / scale), deviations, units)

    @cached_property
    def _basis(self) -> np.ndarray:
        """Rows in the axes, times this, are in the outputs' own units."""
        return self._in_outputs(self._axes.factor)

    @cached_property
    def _parts(self) -> list[Resampler]:
        return [resampler(sample, self._axes) for sample in self.samples]

    @cached_property
    def _centre(self) -> tuple[np.ndarray, np.ndarray]:
        """Its eigenvalues and eigenvectors."""
        values, vectors = np.linalg.eigh(centre_of(self._parts))
        return np.maximum(values, 1e-12), vectors

    @cached_property
    def _outside(self) -> Outside | None:
        """Narrow data have nothing outside the axes."""
        if not isinstance(self.estimate, LowRank):
            return None
        variances = self.estimate.diagonal()[self._columns] / self.scale[self._columns] ** 2
        return Outside.of(variances, self._parts, self._axes, self.output_tails)

    def _in_outputs(self, rows: np.ndarray) -> np.ndarray:
        restored = np.zeros((*rows.shape[:-1], len(self.scale)))
        restored[..., self._columns] = rows * self.scale[self._columns]
        return restored
