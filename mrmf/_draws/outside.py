"""The variance of wide data that lies outside the axes of the draws.

It is drawn for each output by itself, with the weights and the multipliers that the same draw gave
the rows within the axes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.low_rank import column_blocks, product, stacked
from .._weighting import root_weights, weighted_mean
from .bayesian import Axes
from .resampling import Population, Resampler, ResidualResampler, Slopes, centre_of
from .samples import Predictions, Residuals, Sample

_BEYOND = 1.5  # the mean square beyond a sample's largest, over its square, at a tail index of 1/6
_SEARCHED = 100  # the longest predictions, among which each output has its largest, or nearly


@dataclass(frozen=True)
class Outside:
    """Each array has a column for each standardised output."""

    estimated: np.ndarray  # the variance outside the axes, as the estimate has it
    unshrunk: np.ndarray  # the same, as the samples have it
    whole: np.ndarray  # the larger of their whole variances
    residual: np.ndarray  # the variance of the residuals
    squares: np.ndarray  # of the residuals
    products: np.ndarray  # of the residuals with what the `Slopes` leave out of their predictions

    largest: np.ndarray  # the part of the variance that comes from the largest prediction

    @classmethod
    def of(
        cls, variances: np.ndarray, parts: Sequence[Resampler], axes: Axes, tails: bool
    ) -> "Outside":
        """`variances` are the estimate's."""
        residual, squares, products = 1e-12 * variances, [], [np.empty((0, len(variances)))]
        for share, part in _residual_parts(parts):
            squares.append(_squares(part.sample))
            residual = residual + share * squares[-1].mean(axis=0)
            if part.slopes is not None:
                products.append(_products(part, part.slopes, axes))

        plain = _unshrunk_variances([part.sample for part in parts])
        estimated = variances - np.einsum("kj,kj->j", axes.factor, axes.factor)
        unshrunk = plain - np.einsum("kj,kj->j", centre_of(parts) @ axes.factor, axes.factor)
        return cls(
            estimated=np.maximum(estimated, 0),
            unshrunk=np.maximum(unshrunk, 0),
            whole=np.maximum(variances, plain),
            residual=residual,
            squares=stacked(*squares),
            products=stacked(*products),
            largest=_largest_part([part.sample for part in parts if tails]),
        )

    def variances(self, population: Population, bias: float) -> np.ndarray:
        """They move with the residuals' variance, as far as they are part of it."""
        centre = (1 - bias) * self.estimated + bias * self.unshrunk
        noise = population.weights @ self.squares - self.residual
        return centre + noise * np.minimum(centre / self.residual, 1)

    def scales(self, population: Population, rng: np.random.Generator) -> np.ndarray:
        """The factors on the standard deviations that add 2 cov(f, e) to the variances.

        The tail of the whole rows says little of any one output's. So each output also gains or
        loses runs like its own largest, as often the one as the other. A decrease acts as a
        divisor, so that no variance turns negative.
        """
        runs = (rng.exponential() - np.log(2)) / np.log(2)  # at least -1, with the median 0
        added = 2 * population.multipliers @ self.products + _BEYOND * runs * self.largest
        change = added / self.whole
        return (1 + np.abs(change)) ** (np.sign(change) / 2)


def _residual_parts(parts: Sequence[Resampler]) -> Iterator[tuple[float, ResidualResampler]]:
    """Outer ones first, each with its share in the whole estimate."""
    for part in parts:
        if isinstance(part, ResidualResampler):
            yield part.sample.share, part
            for share, inner in _residual_parts(part.inner):
                yield part.sample.share * share, inner


def _squares(sample: Residuals) -> np.ndarray:
    return sample.weighted_errors() ** 2 * (sample.count / max(sample.count - 1, 1))


def _unshrunk_variances(samples: Sequence[Sample]) -> np.ndarray:
    def whole(sample: Sample) -> np.ndarray:
        if isinstance(sample, Predictions):
            return sample.covariance.diagonal()
        return _squares(sample).mean(axis=0) + _unshrunk_variances(sample.inner)

    return np.asarray(sum(sample.share * whole(sample) for sample in samples))


def _largest_part(samples: Sequence[Sample]) -> np.ndarray:
    def part(sample: Sample) -> np.ndarray:
        if isinstance(sample, Residuals):
            return _largest_part(sample.inner)
        longest = sample.scores[np.argsort(-sample.squared_lengths())[:_SEARCHED]]
        blocks = column_blocks(product(longest, sample.loadings))
        return np.concatenate([np.max(block**2, axis=0) for block in blocks]) / sample.count

    return np.asarray(sum(sample.share * part(sample) for sample in samples))


def _products(part: ResidualResampler, slopes: Slopes, axes: Axes) -> np.ndarray:
    sample = part.sample
    predictions = sample.runs - sample.errors
    predictions -= weighted_mean(predictions, sample.weights)
    predictions *= root_weights(sample.weights)
    loadings = slopes.whitener.T @ centre_of(part.inner) @ axes.factor
    minor = predictions - slopes.components @ loadings

    # An output may vary far more in all the runs than in these. Its errors are then taken to grow
    # in proportion, so that its products are overall / seen times those of these runs.
    overall = _unshrunk_variances(sample.inner)
    seen = np.mean(predictions**2, axis=0) + overall / sample.count**2 + 1e-300
    minor += predictions * np.maximum(overall / seen - 1, 0)
    return minor * sample.weighted_errors()
