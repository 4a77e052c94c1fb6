"""Learn to predict fine rows from coarse ones: a first guess, corrected by kernel regression."""

from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from .._base.factored import COMPONENTS, Factored, principal_axes
from .._data import Design
from .._draws import Sample as Source
from .coarse import Coarse
from .kernels import KERNELS, Ridge
from .trends import FOLDS, Guess, guesses

_EXACT = 1e-14  # errors below this share of the variance are rounding, and count as equal
_NEGLIGIBLE = 1e-3  # a model with less weight in every direction is left out
# A prediction may lie further out than any fine run only as far as a linear fit has earned: by
# this over the share of variance that the best one leaves unexplained.
_REACH = 0.15
_KEPT_ROWS, _KEPT = 2000, 2**16  # predictions kept for the error bars: so many rows, or numbers
_BATCH = 512  # rows that are predicted together, so that their kernels stay in the cache


class Link:
    """The weighted mean of every guess, kernel and ridge, with its own weights in each direction.

    A prediction is ``coordinates @ loadings``. `residuals` are the errors in left-out rows, scaled
    so that they equal the centred rows when nothing is predicted.
    """

    def __init__(
        self,
        y: np.ndarray,
        x: np.ndarray,
        coarse: Coarse,
        twins: np.ndarray,
        scale: np.ndarray,
        narrow: bool,
    ) -> None:
        n, self.coarse, self.mean = len(y), coarse, y.mean(axis=0)
        y = y - self.mean
        order = np.argsort(np.einsum("ij,ij->i", y, y))  # so that the order given has no say
        y, x = y[order], x[order]
        scores, uncentred, x = x @ coarse.axes.T, x, x - x.mean(axis=0)
        total = np.vdot(y, y) + np.finfo(float).tiny
        ridges = [Ridge(kernel, scores, coarse.variances) for kernel in KERNELS]
        offered = guesses(y, x, coarse, twins, scale)

        common = _common_directions(y, x, coarse, offered) if narrow else None
        attempts = [_Attempt(guess, y, x, ridges, common) for guess in offered]
        straight = np.array([not ridge.length for ridge in ridges])
        linear = min(attempt.totals[straight].min() for attempt in attempts)
        if not narrow:  # each guess leaves errors in directions of its own, so one must be chosen
            attempts = [min(attempts, key=lambda a: a.guess.handicap * a.totals.min())]
        weights = _weights(attempts, straight, n, _EXACT * total)

        pairs = zip(attempts, weights, strict=True)
        residuals = np.sum([attempt.residuals(ridges, own) for attempt, own in pairs], axis=0)
        residuals -= residuals.mean(axis=0)
        self.residuals = residuals[np.argsort(order)] * (1 - 1 / n)
        self.unexplained = float(np.vdot(self.residuals, self.residuals) / total)
        self._assemble(attempts, ridges, weights, narrow)
        self._origin = self._raw(uncentred).mean(axis=0)
        reach = max(_REACH * total / (linear * (1 - 1 / n) ** 2 + _EXACT * total), 1)
        self._limit = reach * np.linalg.norm(y[-1]) + np.finfo(float).tiny

    def _assemble(
        self, attempts: list["_Attempt"], ridges: list[Ridge], weights: np.ndarray, narrow: bool
    ) -> None:
        """Sum the models into one matrix of slopes, and one of heights for each Matérn kernel."""
        directions, axes = attempts[0].directions, self.coarse.axes
        self._slopes: np.ndarray = np.zeros((len(axes), len(directions)))
        self._bends = []
        for k, ridge in enumerate(ridges):
            if weights[:, k].any():
                pairs = zip(attempts, weights[:, k], strict=True)
                coefficients = np.sum([ridge.coefficients(a.targets, w) for a, w in pairs], axis=0)
                self._slopes += ridge.slopes(coefficients)
                if ridge.length:
                    self._bends.append((ridge, ridge.heights(coefficients)))
        guess, self.loadings = attempts[0].guess.matrix, directions
        self._oblique = bool(not narrow and guess.nnz)
        if narrow:
            pairs = zip(attempts, weights.sum(axis=(1, 2)), strict=True)
            turned = sum(a.guess.matrix @ directions.T * share for a, share in pairs)
            self._slopes += axes @ turned
            guess = turned @ directions
        elif self._oblique:
            self._slopes = np.hstack([self._slopes, np.eye(len(axes))])
            self.loadings = np.vstack([directions, axes @ guess])
        self._direct = axes.T @ self._slopes  # saves a product when there are no bends
        self.floor = self.coarse.missed @ (guess * guess)

    def _raw(self, x: np.ndarray) -> np.ndarray:
        if not self._bends:
            return x @ self._direct
        scores = x @ self.coarse.axes.T
        coordinates = scores @ self._slopes
        for ridge, heights in self._bends:
            coordinates[:, : heights.shape[1]] += ridge.bumps(scores) @ heights
        return coordinates

    def coordinates(self, part: Design) -> Iterator[np.ndarray]:
        """Of the centred predictions for these rows, a bounded number at a time."""
        return (block for block, _ in self._limited(part))

    def _limited(self, part: Design) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """With the factor by which the limit held each row back."""
        # The loadings are orthonormal, unless a guess has added some of its own.
        metric = self.loadings @ self.loadings.T if self._oblique else None
        for block in self.coarse.blocks(part):
            for start in range(0, len(block), _BATCH):
                raw = self._raw(block[start : start + _BATCH]) - self._origin
                squares = np.einsum("ij,ij->i", raw if metric is None else raw @ metric, raw)
                held = np.maximum(np.sqrt(np.abs(squares)), self._limit) / self._limit
                yield raw / held[:, None], held

    def predict(self, part: Design) -> tuple[np.ndarray, Source]:
        """The mean of the centred predictions, and their covariance with the first of them. They
        are never held all at once."""
        count, size = part.size, len(self.loadings)
        total, scatter = np.zeros(size), np.zeros((size, size))
        first: list[tuple[np.ndarray, np.ndarray]] = []
        for block, held in self._limited(part):
            total, scatter = total + block.sum(axis=0), scatter + block.T @ block
            if sum(len(rows) for rows, _ in first) < max(_KEPT_ROWS, _KEPT // max(size, 1)):
                first.append((block, held))
        values, vectors = np.linalg.eigh((scatter - np.outer(total, total) / count) / (count - 1))
        covariance = Factored.of(vectors.T @ self.loadings, np.maximum(values, 0))
        scores, held = map(np.concatenate, zip(*first, strict=True))
        # The better the link, the likelier that it holds beyond the limit too.
        stretches = held ** (max(1 - self.unexplained, 0) ** 2)
        scores -= scores.mean(axis=0)
        source = Source(scores, covariance, count, 1.0, self.loadings, stretches)
        return total / count @ self.loadings, source


class _Attempt:
    """One guess, and the left-out errors of every kernel and ridge in correcting it."""

    def __init__(
        self,
        guess: Guess,
        y: np.ndarray,
        x: np.ndarray,
        ridges: list[Ridge],
        directions: np.ndarray | None,
    ) -> None:
        self.guess, rest = guess, y - x @ guess.matrix
        if directions is None:
            directions = principal_axes(lambda: [rest], (len(y), y.shape[1]), COMPONENTS)[1]
        self.directions, self.targets = directions, rest @ directions.T
        self._outside = (rest - self.targets @ directions) / (1 - 1 / len(y))
        # A fitted guess has seen the rows that the kernels leave out. This is by how much that
        # flatters each model, measured by fitting it again without them.
        self._flattery: np.ndarray = np.ones((len(ridges), 1))
        if guess.trials:
            checked = rest[:, guess.checked]
            self._flattery = np.array([_flattery(r, checked, guess) for r in ridges])
        errors = np.array([_squares(ridge.left_out(self.targets)) for ridge in ridges])
        self.errors = self._flattery[..., None] * errors  # by kernel, ridge and direction
        self.totals = self._flattery * (errors.sum(axis=-1) + np.vdot(self._outside, self._outside))

    def residuals(self, ridges: list[Ridge], weights: np.ndarray) -> np.ndarray:
        inside = np.zeros_like(self.targets)
        for ridge, own in zip(ridges, weights * np.sqrt(self._flattery)[..., None], strict=True):
            if own.any():
                inside += np.einsum("kd,kid->id", own, ridge.left_out(self.targets))
        return inside @ self.directions + self._outside


def _weights(attempts: list[_Attempt], straight: np.ndarray, n: int, least: float) -> np.ndarray:
    """By guess, kernel, ridge and direction. They sum to 1 in each direction."""
    logs = np.log(np.array([attempt.errors for attempt in attempts]) + least)
    if not logs.size:
        return logs
    overall = logs.mean(axis=-1)
    totals = np.log(np.array([attempt.totals for attempt in attempts]) + least)
    # The Matérn kernels cost time, so they must pass Akaike's test for one more parameter.
    if all(n * (s[:, straight].min() - s.min()) < 2 for s in (overall, totals)):
        logs[:, ~straight] = np.inf
    # Gaussian likelihood, of the mean of the log error in one direction and that in all.
    weights = softmax(-n / 2 * (logs + overall[..., None]) / 2, axis=(0, 1, 2))
    weights *= weights.max(axis=(2, 3), keepdims=True) > _NEGLIGIBLE
    return weights / weights.sum(axis=(0, 1, 2))


def _common_directions(
    y: np.ndarray, x: np.ndarray, coarse: Coarse, offered: list[Guess]
) -> np.ndarray:
    """Principal axes of the fine rows plus the closest guess, which all the coarse rows steady."""
    guess = min(offered, key=lambda guess: np.linalg.norm(y - x @ guess.matrix))
    guessed = np.sqrt(coarse.variances)[:, None] * coarse.axes @ guess.matrix
    return np.linalg.eigh(y.T @ y / (len(y) - 1) + guessed.T @ guessed)[1].T


def _flattery(ridge: Ridge, rest: np.ndarray, guess: Guess) -> np.ndarray:
    folds = (ridge.left_out(t, slice(k, None, FOLDS)) for k, t in enumerate(guess.trials))
    honest = sum(_squares(errors).sum(axis=-1) for errors in folds)
    return np.maximum(honest / (_squares(ridge.left_out(rest)).sum(axis=-1) + 1e-300), 1)


def _squares(errors: np.ndarray) -> np.ndarray:
    return np.einsum("kid,kid->kd", errors, errors)
