"""Run the checks, say what they found, and leave out the coarse runs that cannot be believed."""

import numpy as np

from .._base.messages import named, warn
from .._data import Design
from .._weighting import weighed
from .alignment import slip_finding
from .batches import batch_finding, gap_finding
from .faults import Fault, find_faults
from .independence import dependence_finding, repeat_finding
from .runs import Runs
from .verdicts import judge


def screened(design: Design, repair: bool = False) -> tuple[Design, list[str]]:
    """The design to use, and the warnings that were raised. Only a `repair` changes the design."""
    levels = [Runs(design, level) for level in design.levels]
    faults = find_faults(levels)
    findings = [gap_finding(design, level) for level in design.levels]
    dropped = []  # a mask for each level
    for level in design.levels:
        is_dropped, verdicts = judge(levels, faults, level, may_drop=repair and level > 0)
        dropped.append(is_dropped)
        findings += verdicts

    if any(mask.any() for mask in dropped):
        design = weighed(design.without(dropped))
        levels = [Runs(design, level) for level in design.levels]
    findings += _table_findings(design, levels)
    for coarse in levels[1:]:  # each against the finest level that shares runs with it
        finer = [runs for runs in levels[: coarse.level] if len(runs.shared_with(coarse.level))]
        findings += [slip_finding(fine, coarse) for fine in finer[:1]]

    messages = list(filter(None, findings))
    for finding in messages:
        warn(finding)
    return design, messages


def without_faults(design: Design, settled: np.ndarray) -> Design:
    """The design of one coarse level, less the runs that `screened` would leave out.

    It warns of those that may be real, unless their rows are `settled` by a fine run.
    """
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


def _table_findings(design: Design, levels: list[Runs]) -> list[str | None]:
    """The warnings about whole tables: of repeats, or else dependence, or else batches.

    Each kind would also pass for those after it, so only the first that shows is reported.
    """
    if any(repeats := [repeat_finding(runs, design.sizes[0]) for runs in levels]):
        return repeats
    if dependence := dependence_finding(max(levels, key=lambda runs: runs.size)):
        return [dependence]
    if design.is_chosen:  # only the runs that were not chosen should look alike
        rest = design.among([group for group in design.patterns() if 0 not in group])
        levels = [Runs(rest, level) for level in design.levels if rest.having(level).size > 1]
    return [batch_finding(runs) for runs in levels]
