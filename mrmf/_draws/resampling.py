"""Draw a population that could have given the samples.

For any predictor f with residuals e, the truth is cov(f) + cov(f, e) + cov(e, f) + cov(e). The
coarse runs know the first term and the fine runs the rest, so each is redrawn from its own rows:
cov(f) and cov(e) by a `BayesianBootstrap`, and cov(f, e) by a wild bootstrap of their `Slopes`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._weighting import root_weights, weighted_mean
from .bayesian import Axes, BayesianBootstrap
from .samples import Predictions, Residuals, Sample

_ROWS_PER_SLOPE = 4  # residuals are regressed on one leading component for this many rows
_MOST_LEVERAGE = 0.5  # the slopes' noise stands for at most this share of the residuals' variance


class Scenario(NamedTuple):
    """What all the samples of one draw share."""

    bias: float  # the share of the estimator's shrinkage that it takes for bias, from 0 to 1
    noise: float  # the factor on the noise that the fine runs bring to the covariance
    may_level_off: bool  # whether the fine model may do so, beyond the runs that it has checked


class Population(NamedTuple):
    shift: np.ndarray  # of the mean, in standardised outputs
    covariance: np.ndarray  # in the axes
    # For each row of `Residuals`, outer ones first: its weight in their covariance. And for each
    # that has a prediction, its weight in their covariance with the predictions.
    weights: np.ndarray = np.empty(0)
    multipliers: np.ndarray = np.empty(0)


class Slopes(NamedTuple):
    """The least-squares regression of residuals on the leading components of their predictions."""

    whitener: np.ndarray  # from the axes to the components
    components: np.ndarray  # of the predictions for these runs
    solver: np.ndarray  # this times the residuals gives the slopes
    leverage: float  # the share of the residuals' covariance that noise in the slopes adds


@dataclass(frozen=True)
class PredictionResampler:
    sample: Predictions
    bootstrap: BayesianBootstrap

    inner = ()

    @property
    def centre(self) -> np.ndarray:
        return self.bootstrap.mean

    def draw(self, scenario: Scenario, rng: np.random.Generator) -> Population:
        """Beyond the coupled runs, the fine model may follow the coarse one past the limits, bend
        either way, or level off. No bootstrap can see that, so these are draws from a prior."""
        sample, (weights, inflation) = self.sample, self.bootstrap.draw(rng)
        stretches = sample.overshoots**scenario.bias * np.exp(sample.spreads * rng.normal())
        if scenario.may_level_off:
            levelled = any_share(rng)
            stretches = stretches ** (1 - levelled) / sample.excesses**levelled
        shift = weights * stretches @ sample.scores @ sample.loadings
        return Population(shift, self.bootstrap.covariance(weights, inflation * stretches**2))


@dataclass(frozen=True)
class ResidualResampler:
    sample: Residuals
    bootstrap: BayesianBootstrap
    inner: Sequence["Resampler"] = ()
    slopes: Slopes | None = None  # if anything predicts the runs

    @property
    def centre(self) -> np.ndarray:
        return self.bootstrap.mean + centre_of(self.inner)

    def draw(self, scenario: Scenario, rng: np.random.Generator) -> Population:
        sample, bootstrap, n = self.sample, self.bootstrap, self.sample.count
        weights, inflation = bootstrap.draw(rng)
        noise = bootstrap.covariance(weights, inflation) - bootstrap.mean
        covariance = bootstrap.mean + scenario.noise * noise
        weights = weights * inflation / weights.sum()

        # Wu's wild bootstrap: each residual is multiplied by its own Gaussian number.
        multipliers = rng.standard_normal(n) * np.sqrt(inflation * n / max(n - 1, 1))
        shift = multipliers * sample.weights @ sample.errors / sample.weights.sum()
        if self.slopes is None:
            return Population(shift, covariance, weights)

        # With e = f B + r, the covariance of f + e is (I + B)' cov(f) (I + B) + cov(r). The
        # estimate has only a part of B, so the slopes that the runs show count as its bias.
        inner = resample(self.inner, scenario._replace(noise=1.0), rng)
        slopes = self.slopes.solver * (scenario.noise * multipliers + scenario.bias)
        mixing = np.eye(len(covariance)) + self.slopes.whitener @ (slopes @ bootstrap.rows)
        remainder = (1 - scenario.noise**2 * self.slopes.leverage) * covariance
        return Population(
            shift + inner.shift,
            mixing.T @ inner.covariance @ mixing + remainder,
            np.append(weights, inner.weights),
            np.append((multipliers + scenario.bias) / n, inner.multipliers),
        )


Resampler = PredictionResampler | ResidualResampler


def resampler(sample: Sample, axes: Axes) -> Resampler:
    """Do once what every draw needs."""
    bootstrap = BayesianBootstrap.of(sample, axes)
    if isinstance(sample, Predictions):
        return PredictionResampler(sample, bootstrap)
    inner = [resampler(own, axes) for own in sample.inner]
    slopes = _slopes(sample, centre_of(inner), axes) if inner else None
    return ResidualResampler(sample, bootstrap, inner, slopes)


def resample(
    parts: Sequence[Resampler], scenario: Scenario, rng: np.random.Generator
) -> Population:
    """Independent samples, each with its share."""
    drawn = [[part.sample.share * item for item in part.draw(scenario, rng)] for part in parts]
    shifts, covariances, weights, multipliers = zip(*drawn, strict=True)
    shift, covariance = np.sum(shifts, axis=0), np.sum(covariances, axis=0)
    return Population(shift, covariance, np.hstack(weights), np.hstack(multipliers))


def centre_of(parts: Sequence[Resampler]) -> np.ndarray:
    """The covariance of the samples themselves, with only one row's worth of the shrinkage."""
    return np.asarray(sum(part.sample.share * part.centre for part in parts))


def any_share(rng: np.random.Generator) -> float:
    """From Jeffreys's prior, for a share of which nothing is known."""
    return rng.beta(0.5, 0.5)


def _slopes(sample: Residuals, predicted: np.ndarray, axes: Axes) -> Slopes:
    """`predicted` is the covariance of all the predictions, in the axes."""
    deviations = axes.deviations[:, None]
    values, vectors = np.linalg.eigh(deviations * predicted * deviations.T)
    leading = np.flatnonzero(values > 1e-12 * deviations.max() ** 2)[::-1]
    leading = leading[: sample.count // _ROWS_PER_SLOPE]
    whitener = deviations * vectors[:, leading] / np.sqrt(values[leading])

    components = (sample.runs - sample.errors) @ axes.whitener @ whitener
    components -= weighted_mean(components, sample.weights)
    components *= root_weights(sample.weights)
    gram = components.T @ components + np.eye(len(leading))  # with a ridge of one row
    solver = np.linalg.solve(gram, components.T)
    return Slopes(whitener, components, solver, min(float(np.vdot(solver, solver)), _MOST_LEVERAGE))
