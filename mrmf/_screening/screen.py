"""Run the checks, say what they found, and leave out the coarse runs that cannot be believed."""

import numpy as np

from .._base.messages import named, warn
from .._data import Design
from .._weighting import weighed
from .alignment import find_misalignment
from .batches import find_bias, find_change, were_chosen
from .faults import Fault, find_faults
from .independence import count_distinct, find_dependence, find_run_number
from .runs import Runs
from .verdicts import judge

_IF_CHOSEN = (
    "If the inputs of the fine runs were chosen and not drawn, give their positions in rows=, so "
    "that the default method weighs them."
)


def screened(design: Design, repair: bool = False) -> tuple[Design, list[str]]:
    """The design to use, and the warnings that were raised. Only a `repair` changes the design."""
    levels = [Runs(design, level) for level in design.levels]
    faults = find_faults(levels)
    findings = list(filter(None, (_bias_finding(design, level) for level in design.levels)))
    dropped = []
    for level in design.levels:
        own, found = judge(levels, faults, level, may_drop=repair and level > 0)
        dropped.append(own)
        findings += found

    if any(own.any() for own in dropped):
        design = weighed(design.without(dropped))
        levels = [Runs(design, level) for level in design.levels]
    findings += _table_findings(design, levels)
    findings += filter(None, (_alignment_finding(levels, level) for level in design.levels[1:]))
    for finding in findings:
        warn(finding)
    return design, findings


def without_faults(design: Design, settled: np.ndarray) -> Design:
    """A coarse level by itself, less the runs that `screened` would leave out. It warns of those
    that may be real, unless their rows are `settled` by a fine run."""
    runs = Runs(design, 0)
    faults = find_faults([runs])
    dropped = judge([runs], faults, 0, may_drop=True)[0]
    may_be_real = dropped & (faults[0] != Fault.FILL) & ~np.isin(runs.table_rows, settled)
    if doubtful := np.flatnonzero(may_be_real).tolist():
        warn(
            f"{runs.name(0)} is far out or all zeros in {named('row', map(runs.label, doubtful))}. "
            "Such runs look like failures, and are not chosen. If they may be real, add some of "
            "their positions to those that get a fine run."
        )
    return design.without([dropped])


def _table_findings(design: Design, levels: list[Runs]) -> list[str]:
    """Each kind would also pass for those after it, so only the first that shows is reported."""
    if findings := list(filter(None, (_repeat_finding(design, runs) for runs in levels))):
        return findings
    if finding := _dependence_finding(max(levels, key=lambda runs: runs.size)):
        return [finding]
    if design.is_chosen:  # only the runs that were not chosen should look alike
        rest = design.among([group for group in design.patterns() if 0 not in group])
        levels = [Runs(rest, level) for level in design.levels if rest.having(level).size > 1]
    return list(filter(None, (_batch_finding(runs) or _choice_finding(runs) for runs in levels)))


def _bias_finding(design: Design, level: int) -> str | None:
    if not (bias := find_bias(design, level)):
        return None
    return (
        f"The {bias.dropped:,} runs of {bias.name} that were left out for missing entries differ "
        f"from the rest, most in column {design.layouts[level].labels([bias.column])[0]!r}, so the "
        "estimate is biased. If an entry is missing for a reason, as on a dry day, fill it in, or "
        "drop its column."
    )


def _repeat_finding(design: Design, runs: Runs) -> str | None:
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
    return None


def _dependence_finding(runs: Runs) -> str | None:
    if not (found := find_dependence(runs)):
        return None
    return (
        f"The rows of {runs.name(0)} depend on each other, as in a time series, a chain, a "
        f"Saltelli design or a sorted table: their autocorrelation is {found.correlation:.2f}. So "
        "the estimate may be far off, and the error bars are too small. Keep about one row in "
        f"{found.lag} at every level, and spread the fine runs over the whole table, as "
        "mrmf.select does."
    )


def _choice_finding(runs: Runs) -> str | None:
    if not (runs.level and were_chosen(runs)):
        return None
    return (
        f"In {runs.name(0)}, the runs that have a fine partner are plainly not a random sample of "
        f"the rest, so the estimate may be far off. {_IF_CHOSEN}"
    )


def _batch_finding(runs: Runs) -> str | None:
    if not (change := find_change(runs)):
        return None
    at, column = change
    most = "" if column is None else f", most in column {runs.layout.labels([column])[0]!r}"
    may_be_chosen = runs.level and (at <= 2 * len(runs.shared_with(0)) or were_chosen(runs))
    return (
        f"{runs.name(at)} changes at about row {runs.label(at)!r}{most}: the runs before and "
        "after are not draws from one distribution, so the estimate may be far off. Check that "
        "every batch has the same units, column order and spread of inputs."
        + f" {_IF_CHOSEN}"
        * bool(may_be_chosen)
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
