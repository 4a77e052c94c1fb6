"""Draw the part of each output's variance that the axes of the draws leave out, for wide data.

Wide data have too many outputs to draw a whole covariance, so `resampling` draws it only along the
leading axes. The covariance of a draw is then

    diag(scales) (the covariance along the axes + diag(variances)) diag(scales),

where `Outside` gives the variances and the scales, one of each for every output. It uses the random
weights that the same draw gave the rows within the axes, so the two parts move together. As there,
f is a prediction and e is its residual.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.low_rank import column_blocks, product, stacked
from .._weighting import root_weights, weighted_mean
from .bayesian import Axes
from .resampling import Population, Resampler, ResidualResampler, Slopes, centre_of
from .samples import Predictions, Residuals, Sample

# A run beyond a sample's largest has this many times its square, on average. That is 1 / (1 - 2 g)
# for a Pareto tail of index g = 1/6.
_BEYOND = 1.5
_SEARCHED = 100  # the longest predictions, among which each output has its largest, or nearly
_LEAST_RESIDUAL = 1e-12  # of a variance, added to that of its residuals, which is a divisor
_LEAST_VARIANCE = 1e-300  # added to a divisor that is zero for an output with no prediction


@dataclass(frozen=True)
class Outside:
    """What the draws need to know of each output's variance, beyond what the axes tell them.

    Every array is in standardised outputs, and has a column for each of them.
    """

    estimated: np.ndarray  # the variance outside the axes, as the estimate has it
    unshrunk: np.ndarray  # the same, as the samples have it without any shrinkage
    whole_variances: np.ndarray  # the total: the larger of the estimated and the unshrunk one
    residual_variances: np.ndarray  # var(e), inside and outside the axes
    residual_squares: np.ndarray  # e^2, with a row for each of a population's `square_weights`
    products: np.ndarray  # f e, with a row for each of its `product_weights`
    from_largest: np.ndarray  # the part of the variance that the output's largest prediction gives

    @classmethod
    def of(
        cls, variances: np.ndarray, parts: Sequence[Resampler], axes: Axes, has_tails: bool
    ) -> "Outside":
        """Prepare the draws around an estimate that has these `variances`.

        `has_tails` says whether each output gets a tail beyond its largest prediction.
        """
        residual_variances = _LEAST_RESIDUAL * variances
        squares, products = [], [np.empty((0, len(variances)))]
        for share, part in _residual_parts(parts):
            squares.append(_residual_squares(part.sample))
            residual_variances = residual_variances + share * squares[-1].mean(axis=0)
            if part.slopes is not None:
                products.append(_products(part, part.slopes, axes))

        # A covariance C in the axes gives the outputs the variances diag(F' C F), where F is the
        # axes' factor. C is the identity for the estimate, and the centre for the samples.
        estimated_inside = np.einsum("kj,kj->j", axes.factor, axes.factor)
        unshrunk_inside = np.einsum("kj,kj->j", centre_of(parts) @ axes.factor, axes.factor)
        samples = [part.sample for part in parts]
        unshrunk_variances = _unshrunk_variances(samples)
        return cls(
            estimated=np.maximum(variances - estimated_inside, 0),
            unshrunk=np.maximum(unshrunk_variances - unshrunk_inside, 0),
            whole_variances=np.maximum(variances, unshrunk_variances),
            residual_variances=residual_variances,
            residual_squares=stacked(*squares),
            products=stacked(*products),
            from_largest=_variance_from_largest(samples) if has_tails else np.zeros(len(variances)),
        )

    def variances(self, population: Population, bias_share: float) -> np.ndarray:
        """Each output's variance outside the axes, in the draw that gave this population.

        Its centre lies between the estimate's and the samples', as the draw's does within the axes.
        Its noise is that of var(e), times min(centre / var(e), 1).
        """
        centre = (1 - bias_share) * self.estimated + bias_share * self.unshrunk
        drawn_residual_variances = population.square_weights @ self.residual_squares
        noise = drawn_residual_variances - self.residual_variances
        return centre + noise * np.minimum(centre / self.residual_variances, 1)

    def scales(self, population: Population, rng: np.random.Generator) -> np.ndarray:
        """Draw a factor on each output's standard deviation, for two errors that the axes miss.

        One is the term 2 cov(f, e) of its variance, of which the axes hold only the part along the
        leading components. The other is its tail, of which the tail of whole rows says little.
        """
        cross_term = 2 * population.product_weights @ self.products

        # The output gains or loses runs like its largest, as often the one as the other. Their
        # number is an exponential one, shifted and scaled to be at least -1 with the median 0. All
        # the outputs share that number.
        runs_gained = (rng.exponential() - np.log(2)) / np.log(2)
        tail_term = _BEYOND * runs_gained * self.from_largest

        # A rise by the share c multiplies the variance by 1 + c. A fall divides it by 1 + c, so
        # that no variance turns negative.
        change = (cross_term + tail_term) / self.whole_variances
        return (1 + np.abs(change)) ** (np.sign(change) / 2)


def _residual_parts(parts: Sequence[Resampler]) -> Iterator[tuple[float, ResidualResampler]]:
    """Yield every resampler of residuals, at any depth, with its share in the whole estimate.

    The outer ones come first, which is the order of the weights in a `Population`.
    """
    for part in parts:
        if isinstance(part, ResidualResampler):
            yield part.sample.share, part
            for share, inner in _residual_parts(part.inner):
                yield part.sample.share * share, inner


def _residual_squares(sample: Residuals) -> np.ndarray:
    """The squared residuals, times n / (n - 1), so that their mean is each output's var(e)."""
    return sample.weighted_errors() ** 2 * (sample.count / max(sample.count - 1, 1))


def _unshrunk_variances(samples: Sequence[Sample]) -> np.ndarray:
    """Each output's variance var(e) + var(f) without any shrinkage, pooled over the samples."""

    def of_one(sample: Sample) -> np.ndarray:
        if isinstance(sample, Predictions):
            return sample.covariance.diagonal()
        return _residual_squares(sample).mean(axis=0) + _unshrunk_variances(sample.inner)

    return np.asarray(sum(sample.share * of_one(sample) for sample in samples))


def _variance_from_largest(samples: Sequence[Sample]) -> np.ndarray:
    """What the largest of N predictions adds to each output's variance: max(f^2) / N, pooled."""

    def of_one(sample: Sample) -> np.ndarray:
        if isinstance(sample, Residuals):
            return _variance_from_largest(sample.inner)
        longest = sample.scores[np.argsort(-sample.squared_lengths())[:_SEARCHED]]
        blocks = column_blocks(product(longest, sample.loadings))
        return np.concatenate([np.max(block**2, axis=0) for block in blocks]) / sample.count

    return np.asarray(sum(sample.share * of_one(sample) for sample in samples))


def _products(part: ResidualResampler, slopes: Slopes, axes: Axes) -> np.ndarray:
    """The products f e in each run and output, whose mean is the cov(f, e) that the axes miss.

    They are extrapolated from the coupled runs to all the coarse ones.
    """
    sample = part.sample
    predictions = sample.runs - sample.errors
    predictions -= weighted_mean(predictions, sample.weights)
    predictions *= root_weights(sample.weights)

    # The slopes draw cov(f, e) along the leading components of f, so take those out of f. They have
    # unit variance, so an output's loading on each is its covariance with it.
    loadings = slopes.whitener.T @ centre_of(part.inner) @ axes.factor
    uncounted = predictions - slopes.components @ loadings

    # An output's predictions may vary far more over all the coarse runs than over the coupled ones.
    # Its residuals are then taken to grow in proportion, so the products grow as the variance does.
    # The term overall / n^2 keeps that growth below n^2. The slopes draw none of the growth, so it
    # is added for the whole prediction.
    overall_variances = _unshrunk_variances(sample.inner)
    coupled_variances = np.mean(predictions**2, axis=0) + overall_variances / sample.count**2
    growth = overall_variances / (coupled_variances + _LEAST_VARIANCE)
    uncounted += predictions * np.maximum(growth - 1, 0)
    return uncounted * sample.weighted_errors()
