"""Draw the mean and the covariance of a population that could have given the samples.

A run y is a prediction f plus a residual e. Whatever the predictor, the true covariance is

    cov(y) = cov(f) + cov(f, e) + cov(e, f) + cov(e).

The coarse runs know the first term and the fine runs the rest, so each is redrawn from the rows
that know it: cov(f) and cov(e) by a `BayesianBootstrap`, and cov(f, e) by a wild bootstrap of the
`Slopes` of e on f. Covariances here are in the `Axes`, where the estimate is the identity.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._weighting import root_weights, weighted_mean
from .bayesian import Axes, BayesianBootstrap
from .samples import Predictions, Residuals, Sample

# The residuals are regressed on one leading component of the predictions for this many rows, so
# that the regression has far fewer slopes than rows.
_ROWS_PER_SLOPE = 4
# The slopes' noise replaces at most this share of the residuals' covariance, so that some is left.
_MOST_LEVERAGE = 0.5
_NULL_VARIANCE = 1e-12  # a component with less, over the largest variance, is rounding error


class Scenario(NamedTuple):
    """The assumptions that all the samples of one draw share."""

    # The share of the estimator's shrinkage that the draw takes for bias, and undoes. At 0 the draw
    # is centred on the estimate, and at 1 on what the samples show without any shrinkage.
    # This module draws around the samples, and `bootstrap` then moves the draw toward the estimate.
    bias_share: float
    # The factor on the fine runs' sampling noise in the covariance within the axes. It is below 1
    # if a penalty removed some of that noise.
    noise_factor: float
    may_level_off: bool  # whether the fine model may level off beyond the coupled runs


class Population(NamedTuple):
    """The drawn mean and covariance of the runs, with the random weights that gave them.

    The weights let `outside` treat the variance outside the axes alike. They have one entry for
    each row of every `Residuals`, the outer samples first.
    """

    shift: np.ndarray  # of the mean, in standardised outputs
    covariance: np.ndarray  # in the axes
    square_weights: np.ndarray = np.empty(0)  # each row's weight in cov(e)
    product_weights: np.ndarray = np.empty(0)  # and in cov(f, e), for the rows with a prediction


class Slopes(NamedTuple):
    """The least-squares regression of residuals on the leading components of their predictions.

    For rows E of residuals in the axes, the slopes of e on f are B = whitener @ solver @ E.
    """

    whitener: np.ndarray  # predictions in the axes, times this, are components of unit variance
    components: np.ndarray  # Z: those components in the coupled runs, centred and weighted
    solver: np.ndarray  # (Z'Z + I)^-1 Z'
    leverage: float  # noise in B adds about this share of cov(e) to B' cov(f) B


@dataclass(frozen=True)
class PredictionResampler:
    """Draws the mean and the covariance of a sample of `Predictions`."""

    sample: Predictions
    bootstrap: BayesianBootstrap

    inner = ()

    @property
    def centre(self) -> np.ndarray:
        """The covariance around which the draws scatter, in the axes."""
        return self.bootstrap.mean

    def draw(self, scenario: Scenario, rng: np.random.Generator) -> Population:
        """Draw a population by reweighting the predictions, and stretching the unchecked ones."""
        weights, inflation = self.bootstrap.draw(rng)
        stretches = self._draw_stretches(scenario, rng)
        shift = weights * stretches @ self.sample.scores @ self.sample.loadings
        return Population(shift, self.bootstrap.covariance(weights, inflation * stretches**2))

    def _draw_stretches(self, scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
        """Draw the factor by which each fine run would be longer than its prediction.

        Beyond the coupled runs, the fine model may follow the coarse one past the surrogate's
        limits, bend either way, or level off. No bootstrap can see that, so these are draws from a
        prior. All the predictions share its random numbers, since they have one fine model.
        """
        sample = self.sample
        following = sample.overshoots**scenario.bias_share
        bending = np.exp(sample.spreads * rng.normal())
        stretches = following * bending
        if not scenario.may_level_off:
            return stretches
        # Go a random share of the way, in logarithms, to the factor 1 / excess of levelling off.
        levelled_share = any_share(rng)
        return stretches ** (1 - levelled_share) / sample.excesses**levelled_share


@dataclass(frozen=True)
class ResidualResampler:
    """Draws the mean and the covariance of the runs y = f + e behind a sample of `Residuals`."""

    sample: Residuals
    bootstrap: BayesianBootstrap  # of the residuals e
    inner: Sequence["Resampler"] = ()  # of the predictions f
    slopes: Slopes | None = None  # of e on f. It is None if nothing predicts the runs

    @property
    def centre(self) -> np.ndarray:
        """The covariance cov(e) + cov(f), around which the draws scatter, in the axes."""
        return self.bootstrap.mean + centre_of(self.inner)

    def draw(self, scenario: Scenario, rng: np.random.Generator) -> Population:
        """Draw a population of runs, from a draw of their residuals and one of their predictions.

        Write the residuals as e = f B + r, where the remainder r is uncorrelated with f. Then

            cov(y) = (I + B)' cov(f) (I + B) + cov(r).

        This holds the term cov(f, e) = cov(f) B, in a form that no draw of B can make indefinite.
        """
        weights, inflation = self.bootstrap.draw(rng)
        residual_covariance = self._residual_covariance(weights, inflation, scenario)
        square_weights = weights * inflation / weights.sum()

        multipliers = self._draw_multipliers(inflation, rng)
        sample = self.sample
        residual_mean = multipliers * sample.weights @ sample.errors / sample.weights.sum()
        if self.slopes is None:  # nothing predicts the runs, so y = e
            return Population(residual_mean, residual_covariance, square_weights)

        # A penalty damps only the noise of the fine runs, so the predictions keep all of theirs.
        predictions = resample(self.inner, scenario._replace(noise_factor=1.0), rng)

        # B = noise_factor * (slopes of the multiplied residuals) + bias_share * (observed slopes).
        # The first part has the mean 0, and is B's sampling noise. The estimate has only a part of
        # the observed slopes, so they count as its bias.
        factors = scenario.noise_factor * multipliers + scenario.bias_share
        b = self.slopes.whitener @ ((self.slopes.solver * factors) @ self.bootstrap.rows)
        mixing = np.eye(len(b)) + b

        # The noise in B already brings a share of cov(e) into the first term, so cov(r) omits it.
        # The small share that the observed slopes bring stays in both, which errs on the high side.
        counted_share = scenario.noise_factor**2 * self.slopes.leverage
        remainder_covariance = (1 - counted_share) * residual_covariance

        product_weights = (multipliers + scenario.bias_share) / sample.count
        return Population(
            shift=residual_mean + predictions.shift,
            covariance=mixing.T @ predictions.covariance @ mixing + remainder_covariance,
            square_weights=np.append(square_weights, predictions.square_weights),
            product_weights=np.append(product_weights, predictions.product_weights),
        )

    def _residual_covariance(
        self, weights: np.ndarray, inflation: np.ndarray, scenario: Scenario
    ) -> np.ndarray:
        """The draw of cov(e): the bootstrap's, with its noise scaled by the scenario's factor."""
        noise = self.bootstrap.covariance(weights, inflation) - self.bootstrap.mean
        return self.bootstrap.mean + scenario.noise_factor * noise

    def _draw_multipliers(self, inflation: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw a Gaussian multiplier of mean zero for each residual, as in Wu's wild bootstrap.

        A statistic that is linear in the multiplied residuals then varies as its sampling error
        does. The variance n / (n - 1) makes up for the centring of the residuals, and `inflation`
        gives one of them the size of the tail.
        """
        n = self.sample.count
        return rng.standard_normal(n) * np.sqrt(inflation * n / max(n - 1, 1))


Resampler = PredictionResampler | ResidualResampler


def resampler(sample: Sample, axes: Axes) -> Resampler:
    """Build the resampler of a sample and of its inner ones, with the work that all draws share."""
    bootstrap = BayesianBootstrap.of(sample, axes)
    if isinstance(sample, Predictions):
        return PredictionResampler(sample, bootstrap)
    inner = [resampler(inner_sample, axes) for inner_sample in sample.inner]
    slopes = _fit_slopes(sample, centre_of(inner), axes) if inner else None
    return ResidualResampler(sample, bootstrap, inner, slopes)


def resample(
    parts: Sequence[Resampler], scenario: Scenario, rng: np.random.Generator
) -> Population:
    """Draw a population from each of some independent samples, and pool them by their shares."""
    drawn = [(part.sample.share, part.draw(scenario, rng)) for part in parts]
    return Population(
        shift=np.sum([share * draw.shift for share, draw in drawn], axis=0),
        covariance=np.sum([share * draw.covariance for share, draw in drawn], axis=0),
        square_weights=np.hstack([share * draw.square_weights for share, draw in drawn]),
        product_weights=np.hstack([share * draw.product_weights for share, draw in drawn]),
    )


def centre_of(parts: Sequence[Resampler]) -> np.ndarray:
    """The covariance around which the draws of `resample` scatter, in the axes.

    It is that of the samples themselves, with only one row's worth of the estimator's shrinkage.
    """
    return np.asarray(sum(part.sample.share * part.centre for part in parts))


def any_share(rng: np.random.Generator) -> float:
    """Draw a share of which nothing is known, from Jeffreys's prior Beta(1/2, 1/2)."""
    return rng.beta(0.5, 0.5)


def _fit_slopes(sample: Residuals, prediction_covariance: np.ndarray, axes: Axes) -> Slopes:
    """Prepare the regression of the sample's residuals on their predictions.

    `prediction_covariance` is cov(f) over all the coarse runs, in the axes.
    """
    # The axes give every direction unit variance. Undo that, to find the components that are large.
    deviations = axes.deviations[:, None]
    values, vectors = np.linalg.eigh(deviations * prediction_covariance * deviations.T)
    leading = np.flatnonzero(values > _NULL_VARIANCE * deviations.max() ** 2)[::-1]
    leading = leading[: sample.count // _ROWS_PER_SLOPE]
    whitener = deviations * vectors[:, leading] / np.sqrt(values[leading])

    components = (sample.runs - sample.errors) @ axes.whitener @ whitener
    components -= weighted_mean(components, sample.weights)
    components *= root_weights(sample.weights)
    gram = components.T @ components + np.eye(len(leading))  # with a ridge of one row
    solver = np.linalg.solve(gram, components.T)

    # The components are white, so the noise in B adds about |solver|^2 cov(e) to B' cov(f) B.
    leverage = min(float(np.vdot(solver, solver)), _MOST_LEVERAGE)
    return Slopes(whitener, components, solver, leverage)
