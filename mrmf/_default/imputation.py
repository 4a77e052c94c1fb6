"""Complete the table: predict a level's missing runs from other levels, and take its moments.

The covariance is that of the predictions plus that of the left-out residuals. If further levels
have more rows still, the predictions are themselves a table to complete.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.factored import SQUARE, Factored
from .._data import FEWEST_ROWS, Design
from .._draws import Sample as Source
from .coarse import Tables
from .shrinkage import shrunk
from .surrogate import Link

Pattern = tuple[int, ...]  # the levels that were run on an input
Known = Mapping[Pattern, np.ndarray]  # standardised rows, by pattern

_ALWAYS_NARROW = 20  # so few outputs are regressed whole even with fewer runs than that
LARGEST_TABLE = 2**24  # numbers in a coarse table that is held whole to be completed: 130 MB
# The best of many models always beats the mean a little. Unrelated rows pass this bound on
# -n log(share left unexplained) about once in a hundred.
_CHANCE = 8
_APART = 1e50  # twins whose spreads differ by more are not one output, and their ratios overflow
_STILLEST = 1e6  # the largest factor on a scale, so that its square is still above rounding error
_STILL = 4  # an output has lain still if its twin's spread is this many times that in these runs


class Step(NamedTuple):
    """One link that was tried."""

    levels: tuple[int, ...]
    after: tuple[int, ...]  # the levels whose predictions it completes; none for the runs
    rows: int
    unexplained: float
    used: bool


@dataclass(frozen=True)
class Completion:
    """In standardised outputs."""

    mean: np.ndarray
    covariance: Factored
    residuals: Known  # left out; rows that nothing predicts are their own residuals
    worth: float  # the number of plain runs that would be as accurate
    sources: tuple[Source, ...]  # of its sampling error


def is_clear(unexplained: float, rows: int) -> bool:
    """Whether cutting a left-out error to this share is more than chance."""
    return unexplained < np.exp(-_CHANCE / rows)


def cautious(rows: int) -> float:
    """The factor on a share left unexplained that allows for its being estimated, and the least of
    many."""
    return (rows + 2) / (rows - 2)


class Completer:
    """For one level. Its `rows` are those of its varying `columns`, less `centre`, over `scale`."""

    def __init__(
        self, design: Design, level: int, helpers: Collection[int], tables: Tables
    ) -> None:
        self._design, self._helpers, self._tables = design, helpers, tables
        self.centre, deviations = design.spread(level)
        self.columns = np.flatnonzero(deviations)
        self.twins = {i: design.matches(i, level)[self.columns] for i in helpers}
        for helper, twins in self.twins.items():
            if (twins >= 0).any():
                theirs, ours = tables[helper,].units[twins], deviations[self.columns]
                twins[(theirs / _APART > ours) | ((theirs > 0) & (theirs < ours / _APART))] = -1
        self.narrow = len(self.centre) <= min(max(design.sizes[level] - 1, _ALWAYS_NARROW), SQUARE)
        self.scale = deviations[self.columns] * self._understatement(level, deviations)
        self.rows: dict[Pattern, np.ndarray] = {}
        for pattern in design.having(level).patterns():
            centred = design.exactly(*pattern).rows(level) - self.centre
            self.rows[pattern] = centred[:, self.columns] / self.scale
        self.steps: list[Step] = []

    def restored(self, covariance: Factored) -> Factored:
        """A covariance of the standardised rows, in all the outputs and their own units."""
        positions, scale = np.zeros(len(self.centre), int), np.zeros(len(self.centre))
        positions[self.columns], scale[self.columns] = np.arange(len(self.columns)), self.scale
        return covariance.take(positions, scale)

    def complete(self) -> Completion:
        return self._complete(self.rows, set(self.rows), ())

    def link(self, known: Known, levels: tuple[int, ...]) -> Link:
        coarse, shared = self._tables[levels], _having(known, levels)
        x = np.vstack([b for p in shared for b in coarse.blocks(self._design.exactly(*p))])
        twins = np.array([self.twins[level] for level in levels])
        twins = np.where(twins < 0, -1, twins + coarse.starts[:, None])
        return Link(np.vstack(list(shared.values())), x, coarse, twins, self.scale, self.narrow)

    def _understatement(self, level: int, deviations: np.ndarray) -> np.ndarray:
        """How much more an output varies than these few runs show, if a twin says so. Otherwise an
        output that happened to lie still would dominate every prediction."""
        factor = np.ones(len(self.columns))
        for helper, twins in self.twins.items():
            shared = self._design.having(level, helper)
            if (twins >= 0).any() and shared.size >= FEWEST_ROWS:
                seen = np.maximum(shared.spread(helper)[1][twins], deviations[self.columns])
                overall = np.where(twins >= 0, self._tables[helper,].units[twins], 0)
                factor = np.maximum(factor, overall / seen)
        return np.clip(factor / _STILL, 1, _STILLEST)

    def _complete(self, known: Known, spent: set[Pattern], after: tuple[int, ...]) -> Completion:
        """`spent` collects the patterns that have been counted, so that none counts twice."""
        link = self._choose(known, spent, after)
        if link is None:
            rows = np.vstack(list(known.values()))
            mean = rows.mean(axis=0)
            return _plain(mean, rows - mean, self._shrunk(rows - mean, np.zeros(len(mean))), known)

        levels = link.coarse.levels
        shared = _having(known, levels)
        reached = [*shared, *self._surplus(levels, spent)]
        spent.update(reached)
        part = self._design.among(reached)
        fits_in_memory = part.size * len(self.scale) <= LARGEST_TABLE
        if fits_in_memory and self._candidates(part.patterns(), spent):
            predictions = {
                pattern: np.vstack(list(link.coordinates(part.exactly(*pattern)))) @ link.loadings
                for pattern in reached
            }
            deeper = self._complete(predictions, spent, levels)
            shift, predicted, reach = deeper.mean, deeper.covariance, deeper.worth
            inner = deeper.sources
        else:
            shift, table = link.predict(part)
            predicted, reach, inner = table.covariance, part.size, (table,)
        variances = predicted.diagonal() + link.floor + link.residuals.var(axis=0, ddof=1)
        floor = Factored.of(link.loadings[:0], 0, link.floor)
        unseen, n = self._shrunk(link.residuals, variances) + floor, len(link.residuals)
        fitted = np.vstack(list(shared.values())) - link.residuals - (link.mean + shift)
        source = Source(link.residuals, unseen, n, predictions=fitted, inner=inner)
        residuals, worth = _split(link.residuals, shared), _worth(link, reach)
        linked = Completion(link.mean + shift, predicted + unseen, residuals, worth, (source,))
        rest = {pattern: rows for pattern, rows in known.items() if pattern not in shared}
        return self._pooled(linked, rest, spent, after) if rest else linked

    def _pooled(
        self, linked: Completion, rest: Known, spent: set[Pattern], after: tuple[int, ...]
    ) -> Completion:
        """With the rows that the link could not use, each side weighted by its worth."""
        rows = np.vstack(list(rest.values()))
        if len(rows) >= FEWEST_ROWS:
            other = self._complete(rest, spent, after)
        else:
            centred = rows - linked.mean
            other = _plain(rows.mean(axis=0), centred, Factored.of(centred, 1 / len(rows)), rest)
        share = other.worth / (linked.worth + other.worth)
        return Completion(
            linked.mean + share * (other.mean - linked.mean),
            linked.covariance * (1 - share) + other.covariance * share,
            {**linked.residuals, **other.residuals},
            linked.worth + other.worth,
            (*_scaled(linked.sources, 1 - share), *_scaled(other.sources, share)),
        )

    def _choose(self, known: Known, spent: set[Pattern], after: tuple[int, ...]) -> Link | None:
        """The level that is worth most, joined by others for as long as each clearly adds to it."""
        sizes = {pattern: len(rows) for pattern, rows in known.items()}
        levels: tuple[int, ...] = ()
        best, tried = None, []
        while options := self._candidates(sizes, spent, levels):
            links = [self.link(known, option) for option in options]
            tried += [(k.coarse.levels, len(k.residuals), k.unexplained) for k in links]
            link = max(links, key=lambda k: _worth(k, self._design.size) - len(k.residuals))
            if best and not is_clear(
                link.unexplained / (best.unexplained + 1e-12), len(link.residuals)
            ):
                break
            best, levels = link, link.coarse.levels
        self.steps += [Step(own, after, n, left, own == levels) for own, n, left in tried]
        return best

    def _candidates(
        self, sizes: Mapping[Pattern, int], spent: set[Pattern], chosen: tuple[int, ...] = ()
    ) -> list[tuple[int, ...]]:
        """The ways to add a level that leave rows to learn from, and new rows to predict."""
        options = [(*chosen, helper) for helper in self._helpers if helper not in chosen]
        rows = {o: sum(n for p, n in sizes.items() if set(o) <= set(p)) for o in options}
        return [o for o in options if rows[o] >= FEWEST_ROWS and self._surplus(o, spent)]

    def _surplus(self, levels: tuple[int, ...], spent: set[Pattern]) -> list[Pattern]:
        return [p for p in self._design.having(*levels).patterns() if p not in spent]

    def _shrunk(self, residuals: np.ndarray, variances: np.ndarray) -> Factored:
        whole = {helper: twins for helper, twins in self.twins.items() if (twins >= 0).all()}
        shapes = [self._tables[i,].covariance.take(whole[i], 1 / self.scale) for i in whole]
        return shrunk(residuals, variances, shapes, self.narrow)


def _plain(mean: np.ndarray, centred: np.ndarray, covariance: Factored, known: Known) -> Completion:
    """Of rows that nothing predicts."""
    source = Source(centred, covariance, len(centred))
    return Completion(mean, covariance, _split(centred, known), len(centred), (source,))


def _scaled(sources: tuple[Source, ...], share: float) -> list[Source]:
    return [replace(source, share=share * source.share) for source in sources]


def _worth(link: Link, reach: float) -> float:
    """Multifidelity Monte Carlo's count."""
    n = len(link.residuals)
    common = max(1 - link.unexplained * cautious(n), 0) ** 2
    return 1 / ((1 - common) / n + common / reach)


def _having(known: Known, levels: tuple[int, ...]) -> Known:
    return {pattern: rows for pattern, rows in known.items() if set(levels) <= set(pattern)}


def _split(rows: np.ndarray, like: Known) -> Known:
    ends = np.cumsum([len(part) for part in like.values()])
    return dict(zip(like, np.split(rows, ends[:-1]), strict=True))
