"""Error bars for geodesic regression, by a wild bootstrap of the linearised fit.

A draw multiplies each row's residual by a standard normal number, and fits those products. So the
rows must be independent, but may differ in their scatter. With coarse matrices the estimate has two
errors: that of the fine residuals less their control variates, and the gain times that of the
coarse fit. A row has the same multiplier in both.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import exprel, ndtri, stdtrit

from .._base.linalg import congruence, transpose, unvec, vec
from .._base.messages import warn
from .curve import Curve, design_matrix
from .steps import UnpenalisedFit

_ACCURACY = 0.01  # of a draw, beside which the chance of drawing it matters far more
_MOST_LEVERAGE = 0.999  # above it the fit passes through the row, whose residual is then rounding
_FEW = 5  # degrees of freedom, below which the residuals say little of the noise


class WildBootstrap:
    """The draws of one fit. Their seeds are fixed, so an interval is the same each time."""

    def __init__(
        self,
        covariates: np.ndarray,
        effective_rows: float,
        unpenalised: UnpenalisedFit,
        curve: Curve,
    ) -> None:
        self._unpenalised, self._curve = unpenalised, curve
        self._place = covariates[: len(unpenalised.errors)].mean(axis=0)
        self._covariates, self._effective_rows = covariates - self._place, effective_rows
        self._steps: dict[int, np.ndarray] = {}  # by the number of draws

    def degrees_of_freedom(self) -> float:
        """The degrees of freedom of Student's t, with a warning if the rows are too few. They are
        0 if the fit passes through every matrix."""
        n, p = len(self._unpenalised.errors), self._covariates.shape[1]
        if n == p + 1:
            warn(
                f"There are too few fine matrices for error bars: the fit passes through all {n}, "
                "so the interval is infinite. Use more matrices, or fewer covariates."
            )
            return 0
        if n - p - 1 < _FEW:
            warn(
                f"With {n} fine matrices there are too few for reliable error bars, so the "
                f"interval is only rough. Use at least {p + 1 + _FEW}, or fewer covariates."
            )
        elif self._effective_rows < 2:
            warn(
                "A slope rests mostly on one fine matrix, whose covariates are unlike the others'. "
                "That is too few for error bars, so the interval may be far too narrow. Add fine "
                "matrices near that one, or leave out that covariate."
            )
        return max(min(self._unpenalised.freedom, self._effective_rows - 1), 1)

    def curves(self, count: int, probability: float, freedom: float) -> Iterator[Curve]:
        """Yield `count` draws, widened from the normal's quantile to Student's at this probability.

        The penalty lowers the error on average, but can bias a single entry. So every other draw
        lies around the unpenalised fit, and the rest around the estimate.
        """
        if count not in self._steps:
            self._steps[count] = self._draw_steps(count)
        upper = (1 + probability) / 2
        widening = stdtrit(freedom, upper) / ndtri(upper)
        for i, step in enumerate(self._steps[count]):
            centre = self._unpenalised.curve if i % 2 else self._curve
            yield centre.moved(widening * step, self._place)

    def _draw_steps(self, count: int) -> np.ndarray:
        """The errors of the intercept and the slopes, of shape (count, p + 1, d, d)."""
        fit = self._unpenalised
        n, p = len(fit.errors), self._covariates.shape[1]
        # The errors are inflated for the degrees of freedom that the gain and the rotation took.
        errors = fit.errors * np.sqrt((n - 1 - p) / fit.freedom)
        steps = _LinearisedFit(self._covariates[:n], fit.curve.slopes).draws(errors, count)
        if fit.controls is not None and fit.coarse_slopes is not None:
            steps += _LinearisedFit(self._covariates, fit.coarse_slopes).draws(fit.controls, count)
        return steps


def effective_rows(centred_covariates: np.ndarray) -> float:
    """The number of rows behind the variance of the worst-determined coefficient.

    A coefficient is a sum of a_i y_i over the rows. By Satterthwaite's rule, its variance is known
    as well as that of (sum a^2)^2 / sum a^4 rows of equal weight.
    """
    scaled = centred_covariates / np.ptp(centred_covariates, axis=0)
    squares = np.linalg.pinv(design_matrix(scaled)) ** 2
    return float(np.min(squares.sum(axis=1) ** 2 / np.sum(squares**2, axis=1)))


class _LinearisedFit:
    """Least squares for a small change of a curve that has these slopes.

    Let W = V diag(w) V' be a row's tangent, and h = (w_a - w_b) / 2. In the basis V, a change of
    the intercept moves entry (a, b) of that row's whitened fit cosh(h) times as far. A change of W
    moves it sinh(h) / h times as far. These are Jacobi's fields: geodesics that start close drift
    apart. Together they make the Jacobian J.
    """

    def __init__(self, covariates: np.ndarray, slopes: np.ndarray) -> None:
        self._covariates = covariates
        w, self._vectors = np.linalg.eigh(np.tensordot(covariates, slopes, 1))
        h = (w[:, :, None] - w[:, None, :]) / 2
        self._by_intercept = np.cosh(h)
        self._by_tangent = (exprel(h) + exprel(-h)) / 2  # sinh(h) / h, in a form that is safe at 0

    def draws(self, residuals: np.ndarray, count: int) -> np.ndarray:
        """Fit the randomly multiplied residuals e, which gives (J'J)^-1 J' e for each draw."""
        design = design_matrix(self._covariates)
        leverages = np.minimum(np.sum(np.linalg.qr(design)[0] ** 2, axis=1), _MOST_LEVERAGE)
        errors = residuals / (1 - leverages)[:, None, None]  # as if each row had been left out
        of_intercept, of_tangent = self._adjoint(congruence(transpose(self._vectors), errors))
        scores = vec(of_tangent)[:, None] * design[:, :, None]
        scores[:, 0] = vec(of_intercept)
        scores = scores.reshape(len(design), -1)

        # Each draw has a stream of its own, so its first multipliers are the same at both levels.
        streams = (np.random.default_rng([0, draw]) for draw in range(count))
        sums = np.array([stream.standard_normal(len(design)) @ scores for stream in streams])
        # The sums span no more dimensions than the scores do, so only a basis needs solving for.
        left, sizes, basis = np.linalg.svd(sums, full_matrices=False)
        rank = min(count, *scores.shape)
        inverse_gram = np.linalg.inv(design.T @ design)
        solved = [self._solve(vector, inverse_gram) for vector in basis[:rank]]
        return np.tensordot((left * sizes)[:, :rank], solved, 1)

    def _solve(self, target: np.ndarray, inverse_gram: np.ndarray) -> np.ndarray:
        """Solve the normal equations J'J step = target, by conjugate gradients.

        On a flat manifold the design's inverse Gram matrix would solve them, so it preconditions.
        """
        rows, shape = len(inverse_gram), (len(target), len(target))

        def normal_product(flat: np.ndarray) -> np.ndarray:
            step = unvec(flat.reshape(rows, -1))
            tangents = np.tensordot(self._covariates, step[1:], 1)
            change = self._by_intercept * congruence(transpose(self._vectors), step[0])
            change += self._by_tangent * congruence(transpose(self._vectors), tangents)
            of_intercept, of_tangent = self._adjoint(change)
            of_slopes = np.tensordot(self._covariates.T, of_tangent, 1)
            return vec(np.concatenate([[of_intercept.sum(axis=0)], of_slopes])).ravel()

        def flat_solution(flat: np.ndarray) -> np.ndarray:
            return (inverse_gram @ flat.reshape(rows, -1)).ravel()

        solution, has_failed = cg(
            LinearOperator(shape, normal_product, dtype=float),
            target,
            M=LinearOperator(shape, flat_solution, dtype=float),
            rtol=_ACCURACY / self._by_intercept.max(),
        )
        if has_failed:
            warn("The trend is so steep that its error bars did not converge. They are only rough.")
        return unvec(solution.reshape(rows, -1))

    def _adjoint(self, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Apply J' to each row's change in its basis V, giving parts for the intercept and W."""
        return (
            congruence(self._vectors, self._by_intercept * changes),
            congruence(self._vectors, self._by_tangent * changes),
        )
