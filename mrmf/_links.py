"""Choose the coarser levels that help to estimate a level, and make control variates of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from . import _linalg, _wishart
from ._coupling import FEWEST_ROWS
from ._design import Design
from ._linalg import compose, factor_pair
from ._pairs import Pairs
from ._subspace import Spectrum, Subspace
from ._transported import Control
from ._wishart import Prior

_SIGNIFICANT = 1e-3
# A correlation that chance could explain adds more noise than it removes, so the gain is damped by
# (1 - p-value) to this power.
_DOUBT = 5


@dataclass(frozen=True)
class Estimated:
    """A level that is done, as the finer levels see it."""

    level: int
    covariance: np.ndarray
    mean: np.ndarray
    size: float  # the plain rows that the estimate is worth
    pooled: bool  # whether it is a plain sample covariance, with that one's bias
    definite: bool
    kurtosis: float


@dataclass(frozen=True)
class Link:
    """The rows that a level shares with a finished one, in the level's varying columns."""

    parent: Estimated
    pairs: Pairs
    shift: np.ndarray  # the parent's mean, less its mean on these rows
    share: float  # the fraction of the level's rows that these are

    @property
    def surplus(self) -> float:
        """The share of the parent's information that comes from other rows."""
        return max(1 - len(self.pairs.y) / self.parent.size, 0.0)

    @cached_property
    def _correlation(self) -> tuple[float, float]:
        pairs = self.pairs
        aligned, _, p_aligned = pairs.agreement(pairs.units)
        if pairs.canonical is None:
            plain, _, p_plain = pairs.agreement(np.ones_like(pairs.units))
            return 1 - max(plain**2, aligned**2), min(p_plain, p_aligned)
        return pairs.canonical[0], min(pairs.canonical[1], p_aligned)

    @property
    def unexplained(self) -> float:
        return self._correlation[0]

    @property
    def correlated(self) -> bool:
        return self._correlation[1] < _SIGNIFICANT

    @property
    def explained(self) -> float:
        """The share of the variance of the level's sample covariance that is common to both."""
        return self.share * (1 - self.unexplained) ** 2

    @property
    def belief(self) -> float:
        """From 0 to 1: how sure the correlation is."""
        return (1 - self._correlation[1]) ** _DOUBT

    def tempered(self, gain: np.ndarray) -> np.ndarray:
        """Sample canonical correlations are too high, the more so the less the parent explains."""
        factor = _linalg.apply(
            lambda squares: np.abs(squares) ** (self.unexplained / 2), gain @ gain.T
        )
        return self.belief * factor @ gain

    def control(
        self, datum: np.ndarray, dof: float, prior: Prior | None, units: np.ndarray | None
    ) -> Control:
        """The control variate for a level whose covariance is `datum`.

        With a `prior`, both levels get its pseudo-rows. If its target is the parent's covariance
        in the given `units`, the pseudo-rows are correlated as the real ones are.
        """
        pairs, d = self.pairs, len(datum)
        yy, xx, yx, coupled = pairs.yy, pairs.xx, pairs.yx, float(pairs.dof)
        if prior is not None:
            coupled += prior.count
            correlation, ratio = (
                0.0,
                self._spread(pairs.xx, pairs.target) / self._spread(pairs.yy, prior.target),
            )
            if units is not None:
                correlation = pairs.agreement(units)[0]
                yx = yx + prior.scale / pairs.dof * correlation * np.sqrt(ratio) * units[
                    :, None
                ] * (pairs.target - pairs.fill)
            yy = prior.pooled(yy, pairs.dof)
            xx = (pairs.dof * xx + ratio * prior.scale * pairs.target) / coupled
            yx = yx * pairs.dof / coupled
        factors, whiteners = factor_pair(np.array([yy, xx]))
        gain = whiteners[0] @ yx @ whiteners[1].T
        gain = self.tempered(gain) if prior is None else self.belief * gain
        if self.share < 1:  # transport to the covariance of all the level's rows
            left, _, right = np.linalg.svd(factor_pair(datum)[1] @ factors[0])
            gain = np.sqrt(min(coupled / dof, 1)) * left @ right @ gain
        bias = _wishart.bias(coupled, d)
        if self.parent.pooled:
            bias -= _wishart.bias(max(self.parent.size - 1, d), d)
        return Control(xx, pairs.target, gain, bias, coupled)

    @staticmethod
    def _spread(covariance: np.ndarray, target: np.ndarray) -> float:
        whitener = factor_pair(target)[1]
        return float(np.vdot(whitener @ covariance, whitener)) or float(len(target))


def choose_links(
    design: Design, level: int, own: Spectrum, subspace: Subspace, parents: list[Estimated]
) -> list[Link]:
    """For the level's rows, the parent that explains most; then the same for the rows left over."""
    links: list[Link] = []
    remaining = design.having(level)
    while True:
        options = [
            _link(shared, level, own, subspace, parent)
            for parent in parents
            if (shared := remaining.having(parent.level)).size >= FEWEST_ROWS
        ]
        if not options:
            return links
        links.append(max(options, key=lambda link: link.explained * link.surplus))
        remaining = remaining.lacking(links[-1].parent.level)


def filled_target(
    parent: Estimated, own: Spectrum, subspace: Subspace
) -> tuple[np.ndarray, np.ndarray]:
    """The parent's covariance in the level's columns, made definite, and what was added to it.

    A reduced-order model varies in fewer directions than the fine one. The others are filled with
    the fine variance that is found there.
    """
    target = subspace.restrict(parent.covariance)
    if parent.definite:
        return target, np.zeros_like(target)
    scale, own_scale = np.sqrt(target.diagonal()), own.scale[subspace.columns]
    flat = scale <= 1e-14 * np.abs(parent.mean[subspace.columns])
    scale = np.where(flat, own_scale, scale)
    values, vectors = np.linalg.eigh(target / scale / scale[:, None])
    null = vectors[:, values <= 1e-12 * max(values[-1], 1)]
    standardised = null / own_scale[:, None]
    found = np.einsum("ia,ia->a", standardised, subspace.restrict(own.covariance) @ standardised)
    variance = max(float(found.mean()), 1e-8) if found.size else 0.0
    fill = compose(scale[:, None] * null, np.full(null.shape[1], variance))
    return target + fill, fill


def _link(shared: Design, level: int, own: Spectrum, subspace: Subspace, parent: Estimated) -> Link:
    y, x = (shared.rows(i)[:, subspace.columns] for i in (level, parent.level))
    y_mean, x_mean = (rows[0] + (rows - rows[0]).mean(axis=0) for rows in (y, x))
    pairs = Pairs(y - y_mean, x - x_mean, *filled_target(parent, own, subspace))
    return Link(parent, pairs, parent.mean[subspace.columns] - x_mean, len(y) / own.size)
