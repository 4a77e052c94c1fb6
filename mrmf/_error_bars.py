"""Error bars for the pilot-free estimator, computed on request.

The jackknife and Gaussian theory give the variance of the unpenalised estimate. Shrinkage removes
part of it, and the sampling error of the coarse levels is added. The constants were set by
simulation; experiments/error_bars.py measures the coverage that they give.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from . import _linalg, _wishart, spd
from ._errors import warn
from ._laplace import radius
from ._level import LevelProblem
from ._linalg import congruence, factor_pair, logm, symmetrize, triangle
from ._links import Link
from ._references import CANDIDATES
from ._subspace import Subspace
from ._transported import Control, Evidence

_FOLDS = 48
# The jackknife overstates the variance of a matrix logarithm. For Gaussian rows the true variance
# is its value times (1 - d / n) to about this power.
_OVERSTATEMENT = 1.4
_JACKKNIFE_SHARE = (
    0.6  # alone it is too erratic, so it is averaged with the Gaussian value, in logs
)
# Moving a fraction t of the way to the coarse level keeps 1 - 0.9 t^1.4 of the variance. A known
# gap between the levels would keep 1 - t, but the gap is estimated too.
_REMOVABLE, _CAUTION = 0.9, 1.4
_DOUBT = 0.055  # half the relative variance of the mean square itself


class _Errors(NamedTuple):
    """Mean squared errors: intrinsic, and of each entry relative to its two standard deviations."""

    total: float
    entries: np.ndarray


class ErrorBars:
    """For one level. `problem` is None if the estimate is a plain sample covariance."""

    def __init__(
        self,
        covariance: np.ndarray,
        subspace: Subspace,
        size: int,
        kurtosis: float,
        problem: LevelProblem | None,
        parents: Mapping[int, "ErrorBars"],
    ) -> None:
        self._covariance, self._subspace, self._problem = covariance.copy(), subspace, problem
        self._size, self._parents = size, parents
        links = problem.links if problem else []
        self._kurtosis = max([kurtosis, *(link.parent.kurtosis for link in links)])

    def _warn_if_rough(self) -> None:
        if self._size <= len(self._covariance):
            warn(
                f"With {self._size} fine runs for {len(self._covariance)} outputs, the error bars "
                "rest on the pseudo-rows and may be far too small. They need about four runs an "
                "output."
            )

    def radius(self, probability: float) -> float:
        self._warn_if_rough()
        dof = 1 / (min(self._kurtosis / max(triangle(len(self._covariance)), 1), 1) + _DOUBT)
        return radius(self._errors.total, dof, probability)

    def standard_errors(self) -> np.ndarray:
        self._warn_if_rough()
        return np.sqrt(self._errors.entries) * self._scales

    @cached_property
    def _scales(self) -> np.ndarray:
        deviations = np.sqrt(self._subspace.extend(self._covariance).diagonal())
        return np.outer(deviations, deviations)

    def _relative(self, matrices: np.ndarray) -> np.ndarray:
        return np.divide(
            matrices, self._scales, out=np.zeros_like(matrices), where=self._scales > 0
        )

    def _isotropic(self, total: float) -> _Errors:
        """An error with no preferred direction."""
        correlation, d = (
            self._relative(self._subspace.extend(self._covariance)),
            len(self._covariance),
        )
        return _Errors(total, total / max(d * (d + 1), 1) * (1 + correlation**2))

    @cached_property
    def _errors(self) -> _Errors:
        problem, d = self._problem, len(self._covariance)
        if problem is None:
            # A sample lacks the rarest rows, so it underestimates heavy tails: they count twice.
            tails = self._kurtosis * min(self._kurtosis, 5)
            return self._isotropic(tails * _wishart.mean_square(self._size - 1, d))
        plain = self._kurtosis * _wishart.mean_square(problem.evidence.dof, d)
        if not problem.links:
            return self._isotropic(plain)

        first, moved = problem.links[0], self._moved(problem)
        # With few unknowns the gap is hardly measured at all, so less is removable.
        kept = 1 - min(_REMOVABLE, 1 - 0.7 / triangle(d)) * moved**_CAUTION
        kept *= np.clip(4 * d / self._size, 1, 4) ** 0.7  # few rows also hide how far off they are
        unexplained = max(1 - sum(link.explained for link in problem.links), 1e-12)
        folds = None if problem.scarce else self._jackknife(first)
        if folds is None:
            parts = [(kept * unexplained ** (0.5 if problem.scarce else 1), self._isotropic(plain))]
        else:
            measured = max(first.share**2 * folds.total + (1 - first.share) * plain, 1e-300)
            scale = kept * (plain * unexplained / measured) ** (1 - _JACKKNIFE_SHARE)
            parts = [
                (scale * first.share**2, folds),
                (scale * (1 - first.share), self._isotropic(plain)),
            ]
        for link in problem.links:
            reliance = link.explained * link.share + (link is first) * moved * (1 - link.explained)
            parts.append((reliance, self._parents[link.parent.level]._errors))
        return _Errors(
            sum(w * part.total for w, part in parts),
            np.sum([w * part.entries for w, part in parts], axis=0),
        )

    def _moved(self, problem: LevelProblem) -> float:
        """How far the penalty moved the estimate, as a fraction of the way to the coarse level,
        or to that level plus the discrepancy."""
        assert problem.candidates is not None
        moved, gap = spd.distance(
            problem.unpenalised, [self._covariance, problem.candidates.matrix(0)]
        )
        return max(
            float(min(moved / gap, 1)) if gap else 0.0, 0.85 * problem.shares.get(CANDIDATES[1], 0)
        )

    def _jackknife(self, link: Link) -> _Errors | None:
        """Variances of the control-variate estimate on the link's rows; None if too few."""
        pairs = link.pairs
        (n, d), rows = pairs.y.shape, np.hstack([pairs.y, pairs.x])
        folds = np.array_split(np.arange(n), min(n, max(_FOLDS * 50 // max(d, 50), 8)))
        if pairs.canonical is None or n - len(folds[0]) < d + 2:
            return None
        scatter, estimates = rows.T @ rows, []
        try:
            for fold in folds:
                dof, total = n - len(fold) - 1, rows[fold].sum(axis=0)
                joint = (
                    scatter - rows[fold].T @ rows[fold] - np.outer(total, total) / (dof + 1)
                ) / dof
                yy, xx, bias = joint[:d, :d], joint[d:, d:] + pairs.fill, _wishart.bias(dof, d)
                gain = link.tempered(factor_pair(yy)[1] @ joint[:d, d:] @ factor_pair(xx)[1].T)
                estimates.append(
                    Evidence(
                        yy, bias, dof, (Control(xx, pairs.target, gain, bias, dof),)
                    ).minimiser()
                )
            factor, whitener = factor_pair(np.mean(estimates, axis=0))
            logs = logm(congruence(whitener, np.array(estimates)))
        except np.linalg.LinAlgError:  # one fold held all the variance of some direction
            return None
        changes = (logs - logs.mean(axis=0)) * np.sqrt(
            (1 - 1 / len(folds)) * (1 - d / n) ** _OVERSTATEMENT
        )
        # Carried in parallel to the estimate, whose shape the entries have.
        carrier = (
            self._subspace.basis
            @ factor
            @ _linalg.apply(np.sqrt, congruence(whitener, self._covariance))
        )
        entries = np.sum(self._relative(congruence(carrier, changes)) ** 2, axis=0)
        return _Errors(float(np.sum(changes**2)), symmetrize(entries))
