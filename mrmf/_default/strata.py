"""Step 2, for any number of levels: which levels predict which rows.

With two coupled levels there is one stratum, and it has one surrogate. Otherwise the rows fall into
strata by the levels that they share. If further levels have more runs than a surrogate's own, its
predictions are in turn rows to be predicted, and fall into inner strata.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.linalg import ROUNDING
from .._data import FEWEST_ROWS
from .pooling import control_variate_runs
from .standardise import Group, RowsByGroup, Standardised, Tables
from .surrogate import Surrogate, fit_surrogate, predict

LARGEST_TABLE = 2**24  # numbers in a table that is held whole to be predicted in turn: 130 MB
# The best of many models always beats the mean a little. Unrelated rows pass this bound on
# -n log(share left unexplained) about once in a hundred.
_CRITICAL_VALUE = 8


class Trial(NamedTuple):
    """One surrogate that was fitted, whether or not it was used."""

    levels: tuple[int, ...]
    rows: int
    unexplained: float
    after: tuple[int, ...] = ()  # the levels whose predictions it predicts; none for the runs
    used: bool = False


@dataclass(frozen=True)
class Stratum:
    """Some `rows`, and the `surrogate` that was fitted to them, if any could be."""

    rows: RowsByGroup
    trials: Sequence[Trial] = ()
    surrogate: Surrogate | None = None
    groups: Sequence[Group] = ()  # those that it predicts: the rows' own, and further ones
    inner: Sequence["Stratum"] = ()  # of its centred predictions, if others predict those


def fit_surrogates(fine: Standardised, tables: Tables) -> list[Stratum]:
    unused = frozenset(tables.design.patterns()) - set(fine.rows)
    return _stratify(fine.rows, unused, fine, tables)


def is_significant(unexplained: float, rows: int) -> bool:
    """Whether cutting a leave-one-out error to this share is more than chance."""
    return bool(unexplained < np.exp(-_CRITICAL_VALUE / rows))


def improves(joint: float, alone: float, rows: int) -> bool:
    """Whether levels that leave the share `joint` unexplained significantly beat fewer of them."""
    return is_significant(joint / (alone + ROUNDING), rows)


def all_trials(strata: Sequence[Stratum], after: tuple[int, ...] = ()) -> Iterator[Trial]:
    """Each with its place among the strata."""
    for stratum in strata:
        used = stratum.surrogate.coarse.levels if stratum.surrogate else ()
        yield from (own._replace(after=after, used=own.levels == used) for own in stratum.trials)
        yield from all_trials(stratum.inner, used)


def _predicted_groups(strata: Sequence[Stratum]) -> set[Group]:
    return {g for stratum in strata for g in (*stratum.groups, *_predicted_groups(stratum.inner))}


def _stratify(
    rows: RowsByGroup, unused: frozenset[Group], fine: Standardised, tables: Tables
) -> list[Stratum]:
    """`unused` holds the groups that nothing predicts yet, so that no input counts twice."""
    if not rows:
        return []
    surrogate, trials = _select_levels(rows, unused, fine, tables)
    if surrogate is None:
        return [Stratum(rows, trials)]

    levels, design = set(surrogate.coarse.levels), tables.design
    own = _having(rows, surrogate.coarse.levels)
    groups = [*own, *(g for g in design.patterns() if g in unused and levels <= set(g))]
    unused, inner = unused - set(groups), []
    sizes = design.among(groups).patterns()
    fits_in_memory = sum(sizes.values()) * len(fine.scale) <= LARGEST_TABLE
    if fits_in_memory and _additions((), sizes, unused, fine):
        predictions = {}
        for group in groups:
            batches = [batch.coordinates for batch in predict(surrogate, design.exactly(*group))]
            predictions[group] = np.vstack(batches) @ surrogate.predictor.loadings
        inner = _stratify(predictions, unused, fine, tables)
        unused -= _predicted_groups(inner)

    rest = {group: part for group, part in rows.items() if group not in own}
    first = Stratum(own, trials, surrogate, groups, inner)
    return [first, *_stratify(rest, unused, fine, tables)]


def _select_levels(
    rows: RowsByGroup, unused: frozenset[Group], fine: Standardised, tables: Tables
) -> tuple[Surrogate | None, list[Trial]]:
    """Forward selection: the level that adds most, and others for as long as each improves it."""

    def runs_gained(surrogate: Surrogate) -> float:
        n = len(surrogate.residuals)
        return control_variate_runs(n, surrogate.unexplained, tables.design.size, n) - n

    sizes = {group: len(part) for group, part in rows.items()}
    best: Surrogate | None = None
    trials = []
    while options := _additions(best.coarse.levels if best else (), sizes, unused, fine):
        fits = [fit_surrogate(_having(rows, o), o, fine, tables) for o in options]
        trials += [Trial(fit.coarse.levels, len(fit.residuals), fit.unexplained) for fit in fits]
        leader = max(fits, key=runs_gained)
        if best and not improves(leader.unexplained, best.unexplained, len(leader.residuals)):
            break
        best = leader
    return best, trials


def _additions(
    chosen: tuple[int, ...], sizes: dict[Group, int], unused: frozenset[Group], fine: Standardised
) -> list[tuple[int, ...]]:
    """The ways to add a level that leave rows to learn from, and new rows to predict."""
    found = []
    for levels in ((*chosen, level) for level in fine.matches if level not in chosen):
        coupled = sum(size for group, size in sizes.items() if set(levels) <= set(group))
        if coupled >= FEWEST_ROWS and any(set(levels) <= set(group) for group in unused):
            found.append(levels)
    return found


def _having(rows: RowsByGroup, levels: tuple[int, ...]) -> RowsByGroup:
    return {group: part for group, part in rows.items() if set(levels) <= set(group)}
