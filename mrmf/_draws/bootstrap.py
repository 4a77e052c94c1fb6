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
from .resampling import Resampler, Scenario, any_share, centre_of, resample, resampler
from .runs import resampled_runs
from .samples import Residuals
from .support import Support

# The error radius needs this many fine runs for each output. With fewer, the small variances rest
# on the estimator's targets.
_RUNS_PER_OUTPUT = 4
_FEWEST_RUNS = 10  # with fewer fine runs, one more or less changes the draws altogether
# The time of a draw grows as the square of its axes. So a field of more outputs than _LARGE gets
# only _FEWER_AXES, and so does any other whose rows are too many to form.
_LARGE = 4000
_FEWER_AXES = 48
# These floors keep a value that is zero, or negative by rounding, out of a logarithm or a divisor.
_LEAST_STD = 1e-8  # of an output, over its scale
_LEAST_EIGENVALUE = 1e-15  # of the estimate's correlations, over the largest
_LEAST_IN_CENTRE = 1e-12  # a variance of the draws' centre, over the estimate's
_LEAST_IN_DRAW = 1e-16  # a variance of one draw, over the estimate's


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The posterior of a default fit, which draws by resampling the rows behind the estimate.

    Its fields are all that a saved fit keeps of its data. What the draws share is computed on first
    use, so an estimate without error bars does not pay for it.
    """

    estimate: Matrix  # the fit's covariance, which is of low rank if the data are wide
    scale: np.ndarray  # an output is a standardised one times this, which is 0 if it is constant
    samples: tuple[Residuals, ...]  # one for each stratum
    directions: int  # the number of them in the regression
    runs: int  # the number of fine runs
    pull: float = 0.0  # the penalty's share of the estimate
    may_level_off: bool = False  # whether the draws allow for a fine model that levels off
    doubts: tuple[str, ...] = ()  # what the estimator found against the error bars
    support: Support | None = None  # it is None if every output is constant
    output_tails: bool = False  # whether each output of wide data has a tail; older files have none

    def draws(self, rng: np.random.Generator) -> Iterator[Draw]:
        """Yield draws of the true mean and covariance, without end."""
        d = len(self.scale)
        zero = LowRank.in_basis(np.zeros((1, d)), np.eye(1), np.zeros(d), np.ones(d))
        constant = Draw(np.zeros(d), zero, 0.0)
        while True:
            # The seed comes from a copy of the generator, so as not to move the draws.
            seed = int(copy.deepcopy(rng).integers(2**63))
            yield self._draw(seed, rng) if self.directions else constant

    def simulate(
        self,
        mean: np.ndarray,
        covariance: Matrix,
        seed: int | None,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Simulate `count` runs of the model's shape, with this mean and covariance.

        `seed` is that of a `Draw` if the moments are a draw's, and None if they are the estimate's.
        """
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
        """The reasons why intervals may mislead, or why the error radius may if `of_radius`."""
        messages = list(self.doubts) if self.runs >= _FEWEST_RUNS else []
        if not self.directions:
            return messages
        if self.runs < _FEWEST_RUNS:
            messages.append(
                f"With {self.runs} fine runs, the error bars may be far too small. Make about 20."
            )
        if of_radius and self.runs < (needed := _RUNS_PER_OUTPUT * self.directions):
            messages.append(
                f"With {self.runs} fine runs, the error radius may be far too small. It needs "
                f"{_RUNS_PER_OUTPUT} for each output, which is {needed}."
            )
        if of_radius and self._outside:
            messages.append(
                f"The radius covers only the {self.directions} leading directions of these wide "
                "data. For a quantity of your own, use fit.interval."
            )
        return messages

    def storable(self) -> "Bootstrap":
        """The posterior itself, since its fields can be saved as they are."""
        return self

    def _draw(self, seed: int, rng: np.random.Generator) -> Draw:
        """Draw one mean and covariance. `seed` will fix the shape of the draw's simulated runs."""
        scenario = self._draw_scenario(rng)
        population = resample(self._parts, scenario, rng)
        in_axes = self._toward_estimate(population.covariance, scenario.bias_share)

        # The estimate is the identity in the axes, so the eigenvalues give the intrinsic distance.
        ratios = np.linalg.eigvalsh(in_axes[: self.directions, : self.directions])
        distance = float(np.linalg.norm(np.log(np.maximum(ratios, _LEAST_IN_DRAW))))

        if self._outside is None:
            # The mean passes through the axes too, and so keeps any exact dependence of outputs.
            shift = population.shift @ self._axes.whitener @ self._basis
            return Draw(shift, symmetrize(self._basis.T @ in_axes @ self._basis), distance, seed)

        outside_variances = self._outside.variances(population, scenario.bias_share)
        floor = self._in_outputs(outside_variances) * self.scale  # a variance takes the scale twice
        scales = np.ones(len(self.scale))
        scales[self._columns] = self._outside.scales(population, rng)
        covariance = LowRank.in_basis(self._basis, in_axes, floor, scales)
        return Draw(self._in_outputs(population.shift), covariance, distance, seed)

    def _draw_scenario(self, rng: np.random.Generator) -> Scenario:
        """Draw the share of the estimator's shrinkage that is bias, which no bootstrap can see."""
        # Morris's empirical Bayes: a posterior that shrinks q numbers by the share t keeps
        # 1 - t (q - 2) / q of their variance, since two of the numbers go to finding t.
        q = triangle(self.directions)
        noise_factor = np.sqrt(1 - self.pull * max(q - 2, 0) / q)
        return Scenario(noise_factor * any_share(rng), noise_factor, self.may_level_off)

    def _toward_estimate(self, covariance: np.ndarray, bias_share: float) -> np.ndarray:
        """Carry a resampled covariance the share 1 - bias_share of the way to the estimate.

        Resampled covariances scatter around a centre C that has hardly any of the estimator's
        shrinkage. Either C or the estimate may be nearer the truth. The estimate is the identity in
        the axes, so the geodesic between them is C^b, and the congruence with C^((b - 1) / 2) is
        the parallel transport from C to that point.
        """
        values, vectors = self._centre
        transport = compose(vectors, values ** ((bias_share - 1) / 2))
        return symmetrize(transport @ covariance @ transport)

    @cached_property
    def _columns(self) -> np.ndarray:
        """The positions of the outputs that vary."""
        return np.flatnonzero(self.scale)

    @cached_property
    def _axes(self) -> Axes:
        """The coordinates of the draws, from the principal axes of the estimate's correlations."""
        estimate, columns, scale = self.estimate, self._columns, self.scale[self._columns]
        std = np.maximum(np.sqrt(estimate.diagonal()[columns]), _LEAST_STD * scale)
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

        # The estimate's correlations are in units of `std`, and the samples in units of `scale`.
        deviations = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE * values[0]))
        whitener = (axes * (scale / std)).T / deviations
        factor = deviations[:, None] * axes * (std / scale)
        return Axes(whitener, factor, deviations, units)

    @cached_property
    def _basis(self) -> np.ndarray:
        """The matrix that takes rows in the axes to all the outputs, in their own units."""
        return self._in_outputs(self._axes.factor)

    @cached_property
    def _parts(self) -> list[Resampler]:
        """The resampler of each stratum's sample."""
        return [resampler(sample, self._axes) for sample in self.samples]

    @cached_property
    def _centre(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of the covariance that resampling scatters around."""
        values, vectors = np.linalg.eigh(centre_of(self._parts))
        return np.maximum(values, _LEAST_IN_CENTRE), vectors

    @cached_property
    def _outside(self) -> Outside | None:
        """What draws the variance outside the axes, or None for narrow data, which have none."""
        if not isinstance(self.estimate, LowRank):
            return None
        variances = self.estimate.diagonal()[self._columns] / self.scale[self._columns] ** 2
        return Outside.of(variances, self._parts, self._axes, self.output_tails)

    def _in_outputs(self, rows: np.ndarray) -> np.ndarray:
        """Put standardised rows in the outputs' units, with zeros for constant outputs."""
        restored = np.zeros((*rows.shape[:-1], len(self.scale)))
        restored[..., self._columns] = rows * self.scale[self._columns]
        return restored
