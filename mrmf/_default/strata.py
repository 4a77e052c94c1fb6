"""Step 2, for any number of levels. Decide which levels predict which rows.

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
    rows: int  # the number that it was fitted to
    unexplained: float  # the share of their variance that it leaves
    after: tuple[int, ...] = ()  # the levels whose predictions it predicts; none for the runs
    used: bool = False


@dataclass(frozen=True)
class Stratum:
    """Rows that the same levels predict, and the surrogate that was fitted to them, if any was."""

    rows: RowsByGroup
    trials: Sequence[Trial] = ()
    surrogate: Surrogate | None = None
    groups: Sequence[Group] = ()  # those that it predicts: the rows' own, and further ones
    inner: Sequence["Stratum"] = ()  # of its centred predictions, if others predict those


def fit_surrogates(fine: Standardised, tables: Tables) -> list[Stratum]:
    """Split a level's rows into strata, the most useful first, and fit a surrogate to each."""
    unused = frozenset(tables.design.patterns()) - set(fine.rows)
    return _stratify(fine.rows, unused, fine, tables)


def is_significant(unexplained: float, rows: int) -> bool:
    """Whether cutting a leave-one-out error to this share is more than chance."""
    return bool(unexplained < np.exp(-_CRITICAL_VALUE / rows))


def improves(joint: float, alone: float, rows: int) -> bool:
    """Whether levels that leave the share `joint` unexplained significantly beat fewer of them."""
    return is_significant(joint / (alone + ROUNDING), rows)


def all_trials(strata: Sequence[Stratum], after: tuple[int, ...] = ()) -> Iterator[Trial]:
    """Yield every trial of the strata and of their inner ones, with `after` and `used` set."""
    for stratum in strata:
        used = stratum.surrogate.coarse.levels if stratum.surrogate else ()
        yield from (
            trial._replace(after=after, used=trial.levels == used) for trial in stratum.trials
        )
        yield from all_trials(stratum.inner, used)


def _predicted_groups(strata: Sequence[Stratum]) -> set[Group]:
    """The groups that any surrogate of these strata predicts, at any depth."""
    return {g for stratum in strata for g in (*stratum.groups, *_predicted_groups(stratum.inner))}


def _stratify(
    rows: RowsByGroup, unused: frozenset[Group], fine: Standardised, tables: Tables
) -> list[Stratum]:
    """The stratum of the levels that best predict these rows, and then those of the rows left.

    `unused` holds the groups that nothing predicts yet, so that no input counts twice.
    """
    if not rows:
        return []
    surrogate, trials = _select_levels(rows, unused, fine, tables)
    if surrogate is None:
        return [Stratum(rows, trials)]

    levels, design = set(surrogate.coarse.levels), tables.design
    coupled = _having(rows, surrogate.coarse.levels)
    groups = [*coupled, *(g for g in design.patterns() if g in unused and levels <= set(g))]
    unused, inner = unused - set(groups), []

    # If a further level has runs that this surrogate cannot reach, it predicts the predictions.
    sizes = design.among(groups).patterns()
    fits_in_memory = sum(sizes.values()) * len(fine.scale) <= LARGEST_TABLE
    if fits_in_memory and _additions((), sizes, unused, fine):
        predictions = {}
        for group in groups:
            batches = [batch.coordinates for batch in predict(surrogate, design.exactly(*group))]
            predictions[group] = np.vstack(batches) @ surrogate.predictor.loadings
        inner = _stratify(predictions, unused, fine, tables)
        unused -= _predicted_groups(inner)

    remaining = {group: part for group, part in rows.items() if group not in coupled}
    first = Stratum(coupled, trials, surrogate, groups, inner)
    return [first, *_stratify(remaining, unused, fine, tables)]


def _select_levels(
    rows: RowsByGroup, unused: frozenset[Group], fine: Standardised, tables: Tables
) -> tuple[Surrogate | None, list[Trial]]:
    """The best surrogate of these rows, if there is any, and a record of all that were tried.

    The levels come from forward selection: the one that adds most, and others for as long as each
    improves the surrogate significantly.
    """

    def runs_gained(surrogate: Surrogate) -> float:
        n = len(surrogate.residuals)
        return control_variate_runs(n, surrogate.unexplained, tables.design.size, n) - n

    sizes = {group: len(part) for group, part in rows.items()}
    best: Surrogate | None = None
    trials = []
    while options := _additions(best.coarse.levels if best else (), sizes, unused, fine):
        fits = [fit_surrogate(_having(rows, levels), levels, fine, tables) for levels in options]
        trials += [Trial(fit.coarse.levels, len(fit.residuals), fit.unexplained) for fit in fits]
        leader = max(fits, key=runs_gained)
        if best and not improves(leader.unexplained, best.unexplained, len(leader.residuals)):
            break
        best = leader
    return best, trials


def _additions(
    chosen: tuple[int, ...], sizes: dict[Group, int], unused: frozenset[Group], fine: Standardised
) -> list[tuple[int, ...]]:
    """The ways to add a level to the `chosen` ones that leave rows to learn from and to predict."""
    additions = []
    for levels in ((*chosen, level) for level in fine.matches if level not in chosen):
        coupled = sum(size for group, size in sizes.items() if set(levels) <= set(group))
        if coupled >= FEWEST_ROWS and any(set(levels) <= set(group) for group in unused):
            additions.append(levels)
    return additions


def _having(rows: RowsByGroup, levels: tuple[int, ...]) -> RowsByGroup:
    """The rows of those groups that have all these levels."""
    return {group: part for group, part in rows.items() if set(levels) <= set(group)}
