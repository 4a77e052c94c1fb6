"""Run the checks, say what they found, and leave out the coarse runs that cannot be believed."""

import numpy as np

from .._base.warning import warn
from .._base.wording import named
from .._data import FEWEST_ROWS, Design, weighed
from .alignment import find_misalignment
from .batches import find_change
from .choice import were_chosen
from .faults import Fault, find_faults, worst_column
from .repeats import count_distinct, find_run_number
from .runs import Runs

_SYMPTOMS = {
    Fault.FILL: "a fill value",
    Fault.ZERO: "nothing but zeros",
    Fault.OUTLIER: "values far beyond those of the other runs",
}
_OMIT = "set them to NaN and pass nan_policy='omit'"
_IF_CHOSEN = (
    "If the inputs of the fine runs were chosen and not drawn, give their positions in rows=, so "
    "that the default method weighs them."
)


def screened(design: Design, repair: bool = False) -> tuple[Design, list[str]]:
    """The design to use, and the warnings that were raised. Only a `repair` changes the design."""
    levels = [Runs(design, level) for level in design.levels]
    faults = find_faults(levels)
    findings, dropped = [], [np.zeros(runs.size, bool) for runs in levels]
    for runs, own in zip(levels, faults, strict=True):
        for fault in map(Fault, np.unique(own[own > 0])):
            partners = _faulty_partners(levels, faults, runs.level, fault)
            # What both models do on one input may be the physics, and then it is so in every run.
            is_failure = fault == Fault.FILL or not partners.any()
            drop = repair and runs.level > 0 and is_failure and np.sum(own == 0) >= FEWEST_ROWS
            dropped[runs.level] |= drop & (own == fault)
            where = _describe(runs, np.flatnonzero(own == fault), fault)
            findings.append(f"{where} {_outcome(runs.level, fault, partners, bool(drop))}")

    used = weighed(design.without(dropped)) if any(own.any() for own in dropped) else design
    if used is not design:
        levels = [Runs(used, level) for level in design.levels]
    findings += filter(None, (_table_finding(used, runs) for runs in levels))
    findings += filter(None, (_alignment_finding(levels, level) for level in design.levels[1:]))
    for finding in findings:
        warn(finding)
    return used, findings


def without_faults(design: Design) -> Design:
    """A coarse level by itself, less the runs that `screened` would leave out."""
    (faults,) = find_faults([Runs(design, 0)])
    dropped = faults == Fault.FILL
    return design.without([dropped]) if np.sum(~dropped) >= FEWEST_ROWS else design


def _faulty_partners(
    levels: list[Runs], faults: list[np.ndarray], level: int, fault: Fault
) -> np.ndarray:
    """For each run with this fault that has a partner, whether that has one too. The partners of
    the fine level are in the first level that shares those runs; any other's are the fine runs."""
    for other in levels[1:] if level == 0 else levels[:1]:
        own = faults[level][levels[level].shared_with(other.level)] == fault
        if own.any():
            return faults[other.level][other.shared_with(level)][own] > 0
    return np.empty(0, bool)


def _describe(runs: Runs, positions: np.ndarray, fault: Fault) -> str:
    first = int(positions[0])
    column, value = worst_column(runs, first, fault)
    usual = f", where the median is {runs.centre[column]:.3g}" * (fault == Fault.OUTLIER)
    return (
        f"{runs.name(first)} has {_SYMPTOMS[fault]} in {named('row', map(runs.label, positions))}: "
        f"row {runs.label(first)!r}, column {runs.layout.labels([column])[0]!r} is {value:.6g}"
        f"{usual}."
    )


def _outcome(level: int, fault: Fault, partners: np.ndarray, dropped: bool) -> str:
    if dropped:
        return (
            f"Such runs are left out. If they failed, {_OMIT}. If they are in other units, convert "
            "them. If they are real, pass screen=False."
        )
    partner = "coarse partner" if level == 0 else "fine partner"
    if not len(partners):
        evidence = f"It has no {partner} to compare with."
    elif not partners.any():
        evidence = f"Its {partner} is ordinary, so the run probably failed."
    elif fault == Fault.FILL:
        evidence = f"Its {partner} is not ordinary either."
    else:
        evidence = f"Its {partner} is not ordinary either, so this may be the physics."
    return f"{evidence} Such runs are kept, and may dominate the result. If they failed, {_OMIT}."


def _table_finding(design: Design, runs: Runs) -> str | None:
    """At most one, since a run number or repeats would also pass for a change of batch."""
    name = runs.name(0)
    if (column := find_run_number(runs)) is not None:
        return (
            f"{name} has column {runs.layout.labels([column])[0]!r}, which looks like the run "
            "number and not an output. Drop it, or make it the index."
        )
    if distinct := count_distinct(runs, design.sizes[0]):
        return (
            f"{name} has only {distinct:,} distinct runs in {runs.size:,} rows, and the rest are "
            "exact repeats, so the error bars are too small. Was a seed reused, or did a chain "
            "stick? Keep one row for each input, at every level."
        )
    if design.is_chosen:  # only the runs that were not chosen should look alike
        rest = design.among([group for group in design.patterns() if 0 not in group])
        return _batch_finding(Runs(rest, runs.level)) if rest.having(runs.level).size > 1 else None
    if finding := _batch_finding(runs):
        return finding
    if runs.level and were_chosen(runs):
        return (
            f"In {name}, the runs that have a fine partner are plainly not a random sample of the "
            f"rest, so the estimate may be far off. {_IF_CHOSEN}"
        )
    return None


def _batch_finding(runs: Runs) -> str | None:
    if not (len(runs.tested) and (change := find_change(runs))):
        return None
    at, column = change
    most = "" if column is None else f", most in column {runs.layout.labels([column])[0]!r}"
    ends_coupled_runs = runs.level and at <= 2 * len(runs.shared_with(0))
    return (
        f"{runs.name(at)} changes at about row {runs.label(at)!r}{most}: the runs before and "
        "after are not draws from one distribution, so the estimate may be far off. Check that "
        "every batch has the same units, column order and spread of inputs."
        + f" {_IF_CHOSEN}"
        * bool(ends_coupled_runs)
    )


def _alignment_finding(levels: list[Runs], level: int) -> str | None:
    """Against the finest level that shares runs with this one."""
    fine = next((runs for runs in levels[:level] if len(runs.shared_with(level))), None)
    if not fine or not (found := find_misalignment(fine, levels[level])):
        return None
    rows = f"{abs(found.shift)} row{'s' * (abs(found.shift) > 1)}"
    way, short = ("down", fine.level) if found.shift > 0 else ("up", level)
    return (
        f"From about row {fine.label(found.position)!r} on, the runs of level {fine.level} match "
        f"those {rows} further {way} in level {level}, so the pairing has slipped. Was a run "
        f"dropped from level {short} alone? Keep it as a row of NaN and pass nan_policy='omit', "
        "or pair the runs by a pandas index."
    )
