"""Candidates for the reference of a level's penalty, and the weight that each deserves."""

import numpy as np

from . import _linalg, _wishart
from ._frame import Frame
from ._linalg import congruence, eigh_spd, factor_pair, logm, symmetrize, triangle
from ._links import Link
from ._pairs import flip_ratios
from ._transported import Control, Evidence

CANDIDATES = (
    "coarse covariance",
    "coarse plus discrepancy",
    "coarse less noise",
    "pooled with pseudo-rows",
)

FEATURES = (
    "constant",
    "own test",
    "alike",
    "detail",
    "noise",
    "kurtosis",
    "unexplained",
    "unknowns",
    "pull",
    "crowding",
)

# The log odds of each candidate (a row) against the unpenalised estimate are linear in the features
# (the columns). experiments/reference_weights.py fits them, on simulated problems only.
LOG_ODDS = {  # by whether the fine rows are scarce
    False: np.array(
        [
            [2.6, -2.1, -0.2, -0.2, -1.2, -0.2, 0.7, -0.5, -1.6, 2.7],
            [1.1, -1.5, 0.5, -1.4, 1.0, -0.9, -1.5, 0.9, -2.5, 2.7],
            [-0.3, -1.3, -1.2, 1.7, -1.0, -3.2, 2.8, 0.2, -1.4, -0.9],
            [1.7, -0.7, -2.2, 0.4, 0.3, -0.4, -0.6, 0.2, 0.3, 2.6],
        ]
    ),
    True: np.array(
        [
            [-5.0, 0.1, -5.7, 4.2, 0.4, -1.1, -1.6, -3.3, 0.0, 4.1],
            [-3.0, -0.5, -0.6, -5.6, 4.0, -1.5, -1.0, 2.0, 0.0, -0.6],
            [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
            [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
        ]
    ),
}

_LARGEST_WEIGHT = 0.999  # the data always keep a say
_NEGLIGIBLE = 1e-3
_RISK_WITH_FEW_OUTPUTS = {1: 0.8, 2: 0.4}


class Candidates:
    """The references that a link offers, each built only if it is given any weight."""

    def __init__(
        self, link: Link, frame: Frame, unpenalised: np.ndarray, pooled: np.ndarray, scarce: bool
    ) -> None:
        """`scarce` says that the data of the regression already include the pseudo-rows."""
        self._link, self._frame, self.scarce = link, frame, scarce
        self._unpenalised, self._pooled = unpenalised, pooled
        pairs = link.pairs
        units = pairs.units if frame.common is None else np.full(len(pairs.units), frame.common)
        self._coarse = pairs.target * units * units[:, None]
        self._varying = (pairs.target - pairs.fill) * units * units[:, None]
        self._x = pairs.x * units

    def features(self) -> np.ndarray:
        """One row of `FEATURES` for each candidate. docs/mathematics.md defines them."""
        link, pairs, prior = self._link, self._link.pairs, self._frame.prior
        d = len(self._coarse)
        whiteners = factor_pair(np.array([self._coarse, self._unpenalised]))[1]
        ridge = congruence(whiteners[0], prior.scale * prior.target) * (pairs.canonical is None)
        ratios = flip_ratios(pairs.y @ whiteners[0].T, self._x @ whiteners[0].T, ridge)
        # How far the pseudo-rows pull the estimate, in standard errors of the fine rows alone.
        pull = np.log(eigh_spd(congruence(whiteners[1], self._pooled))[0])
        pull = pull * np.sqrt(max(pairs.dof / link.share - d + 1, 1) / 2)
        tests = [*(np.cbrt(ratios) - 1) * np.sqrt(triangle(d)), np.abs(pull).max() / np.sqrt(d)]
        shared = [
            *np.log(ratios + 0.1),
            np.log(min(link.parent.kurtosis, 5)),
            link.unexplained,
            np.log(min(triangle(d), 100) / 10),
            np.log1p(pull @ pull / triangle(d)),
            min(d / pairs.dof, 2),
        ]
        return np.array([[1, test, *shared] for test in tests])

    def trust(self) -> np.ndarray:
        """A cap on each candidate's weight."""
        link, frame = self._link, self._frame
        if frame.units is None and not link.correlated:  # the parent has nothing to offer
            return np.zeros(len(CANDIDATES))
        # A parent with few rows of its own is no better than the data. A test on a few of the
        # level's rows, or in units that were fitted to them, cannot overrule the rest.
        tested = link.surplus * link.share**2 * (frame.common is not None)
        # With one or two outputs there is no Stein effect: shrinkage can lose as much as it gains,
        # unless the control variate has left some slack.
        tested *= 1 - _RISK_WITH_FEW_OUTPUTS.get(len(self._coarse), 0) * (1 - link.explained) ** 2
        paired, whole = tested * link.belief, not link.pairs.fill.any()
        return np.array(
            [
                tested * whole,
                paired * (whole or not self.scarce),
                paired * whole * (link.pairs.canonical is not None),
                link.surplus * (not self.scarce),
            ]
        )

    def matrix(self, index: int) -> np.ndarray:
        pairs = self._link.pairs
        if index == 0:
            return self._coarse
        if index == 3:
            return self._pooled
        discrepancy = (pairs.y - self._x).T @ (pairs.y - self._x) / pairs.dof
        if index == 1:
            return self._varying + discrepancy
        # The control-variate estimate, had the sample noise been uncorrelated with the fine rows.
        noisy = pairs.yy + discrepancy
        if pairs.canonical is None:
            return self._coarse
        gain = (factor_pair(noisy)[1] @ np.linalg.cholesky(pairs.yy)).T
        bias = _wishart.bias(pairs.dof, len(gain))
        return Evidence(
            pairs.yy, bias, pairs.dof, (Control(noisy, self._coarse, gain, bias, pairs.dof),)
        ).minimiser()


def weights(features: np.ndarray, trust: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """The weight of each candidate; the rest, up to 1, stays with the data."""
    logits = np.sum(log_odds * features, axis=-1) - 1e6 * (trust == 0)
    peak = np.maximum(logits.max(axis=-1, keepdims=True), 0)
    odds = np.exp(logits - peak)
    return _LARGEST_WEIGHT * trust * odds / (odds.sum(axis=-1, keepdims=True) + np.exp(-peak))


def blend(
    candidates: Candidates, unpenalised: np.ndarray
) -> tuple[np.ndarray, dict[str, float]] | None:
    """The weighted mean of the candidates, taken at the unpenalised estimate, and their weights."""
    shares = weights(candidates.features(), candidates.trust(), LOG_ODDS[candidates.scarce])
    used = np.flatnonzero(shares > _NEGLIGIBLE)
    if not used.size:
        return None
    factor, whitener = factor_pair(unpenalised)
    logs = logm(congruence(whitener, np.array([candidates.matrix(int(i)) for i in used])))
    mean = np.tensordot(shares[used] / shares[used].sum(), logs, 1)
    return symmetrize(congruence(factor, _linalg.apply(np.exp, mean))), {
        CANDIDATES[i]: float(shares[i]) for i in used
    }
