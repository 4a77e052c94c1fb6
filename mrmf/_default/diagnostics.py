"""Say in plain words what each coarse level did for the estimate."""

from collections.abc import Sequence
from typing import NamedTuple

from .._base.warning import warn
from .._base.wording import listing
from .._data import Design
from .._screening import show_no_relation
from .strata import Stratum, is_significant, walk


class _Trial(NamedTuple):
    """One surrogate that was fitted, with its place among the strata."""

    levels: tuple[int, ...]
    rows: int
    unexplained: float
    after: tuple[int, ...]  # the levels whose predictions it predicts; none for the runs
    used: bool


def level_notes(design: Design, strata: Sequence[Stratum]) -> list[str]:
    trials = _trials(strata)
    notes = [f"Level {level} {_diagnostic(level, trials)}" for level in design.levels[1:]]
    for level in design.levels[1:]:
        ours, theirs = design.layouts[0], design.layouts[level]
        # Two grids are expected to differ; two lists of columns may hide a misspelling.
        if ours.names and theirs.names and ours.names != theirs.names and len(ours.shape) == 1:
            unshared = {
                0: ours.labels(design.matches(level) < 0),
                level: theirs.labels(design.matches(0, of=level) < 0),
            }
            only = [
                f"only level {i} has {listing(names)}" for i, names in unshared.items() if names
            ]
            notes.append(f"Columns of one name are taken as one output; {' and '.join(only)}.")
    return notes


def warn_of_unrelated_levels(design: Design, strata: Sequence[Stratum]) -> None:
    """Those that had rows enough to show a relation to the fine runs, and showed none."""
    trials = _trials(strata)
    tried = {trial.levels[0] for trial in trials if len(trial.levels) == 1 and not trial.after}
    credited = [trial for trial in trials if trial.used or len(trial.levels) == 1]
    significant = {i for t in credited if is_significant(t.unexplained, t.rows) for i in t.levels}
    for level in sorted(tried - significant):
        if show_no_relation(design, level):
            warn(
                f"level {level} shows no relation to level 0, so it did not help. That is usually "
                "a slip in the pairing: equal rows must share an input, so no table may be sorted "
                "or filtered alone. If the model really is unrelated, leave it out."
            )


def _trials(strata: Sequence[Stratum]) -> list[_Trial]:
    trials = []
    for stratum, after in walk(strata):
        used = stratum.surrogate.coarse.levels if stratum.surrogate else ()
        trials += [_Trial(*trial, after, trial.levels == used) for trial in stratum.trials]
    return trials


def _diagnostic(level: int, trials: Sequence[_Trial]) -> str:
    alone = [trial for trial in trials if trial.levels == (level,)]
    if not alone:
        return (
            "did not help: it has too few rows in common with a finer level, or none beyond them."
        )
    used = next((trial for trial in trials if trial.used and level in trial.levels), None)
    trial = next(trial for trial in alone if not used or trial.after == used.after)
    subject = f"what {_named(trial.after)} predicts" if trial.after else "level 0"
    tested = f"by leave-one-out on {trial.rows:,} rows"
    finding = f"explains {_share(trial)} of the variance of {subject}, {tested}"
    if used and used != trial:
        others = _named([other for other in used.levels if other != level])
        return f"{finding}, and {_share(used)} together with {others}."
    if not is_significant(trial.unexplained, trial.rows):
        return (
            f"did not help clearly: it {finding}, which chance could do. Check that equal rows "
            "share an input."
        )
    return f"{finding}." if used else f"{finding}, but adds nothing to the other levels."


def _share(trial: _Trial) -> str:
    """With enough digits to show what is left."""
    explained = max(1 - trial.unexplained, 0)
    if explained > 0.9999:
        return "over 99.99%"
    return f"{explained:.{(explained > 0.99) + (explained > 0.999)}%}"


def _named(levels: Sequence[int]) -> str:
    return f"level {' with '.join(map(str, levels))}"
