"""Decide what becomes of each faulty run, and say so.

A fine run is never left out. A coarse one is if it has a fill value, or if neither its fine partner
nor a regime of other runs bears it out.
"""

from collections.abc import Sequence

import numpy as np

from .._base.linalg import TINY, evenly
from .._base.messages import named
from .._data import FEWEST_ROWS
from .faults import Fault, worst_column
from .regimes import in_a_regime
from .runs import SAMPLE, Runs

_SYMPTOMS = {
    Fault.FILL: "a fill value",
    Fault.ZERO: "nothing but zeros",
    Fault.OUTLIER: "values far beyond those of the other runs",
}
_OMIT = "set them to NaN and pass nan_policy='omit'"


def judge(
    levels: Sequence[Runs], faults: Sequence[np.ndarray], level: int, may_drop: bool
) -> tuple[np.ndarray, list[str]]:
    """Which runs of one level to leave out, and the warnings about it."""
    runs, own = levels[level], faults[level]
    dropped = np.zeros(runs.size, bool)
    findings: list[str] = []
    if not own.any():
        return dropped, findings
    may_drop = may_drop and np.sum(own == Fault.NONE) >= FEWEST_ROWS
    regime, (alike, unlike) = in_a_regime(runs, own), _partners(levels, faults, level)
    if level == 0:
        own = np.where(_like_the_coarse(levels, faults), Fault.NONE, own)
    for fault in map(Fault, np.unique(own[own > 0])):
        members, others = (own == fault) & regime, (own == fault) & ~regime
        # Two models may part at the edge of a regime, so one ordinary partner proves nothing.
        if np.sum(members & unlike) > 1 + 2 * np.sum(members & alike):
            members, others = members & False, others | members
        if members.any() and not (members & alike).any() and len(levels) > 1:
            findings.append(f"{_describe(runs, members, fault)} {_unchecked(runs, own, members)}")
        if not others.any():
            continue
        is_borne_out = fault != Fault.FILL and (others & alike).any()
        if may_drop and not is_borne_out:
            dropped |= others
            outcome = (
                f"Such runs are left out. If they failed, {_OMIT}. If they are in other units, "
                "convert them. If they are real, pass screen=False."
            )
        else:
            outcome = _kept(level, fault, alike[others].any(), unlike[others].any())
        findings.append(f"{_describe(runs, others, fault)} {outcome}")
    return dropped, findings


def _partners(
    levels: Sequence[Runs], faults: Sequence[np.ndarray], level: int
) -> tuple[np.ndarray, np.ndarray]:
    """Marks the runs that have a faulty partner, and those whose partners are all ordinary. The
    partners of a coarse level are the fine runs."""
    runs = levels[level]
    alike, coupled = np.zeros((2, runs.size), bool)
    for other in levels[1:] if level == 0 else levels[:1]:
        shared = runs.shared_with(other.level)
        coupled[shared] = True
        alike[shared] |= faults[other.level][other.shared_with(level)] > 0
    return alike, coupled & ~alike


def _like_the_coarse(levels: Sequence[Runs], faults: Sequence[np.ndarray]) -> np.ndarray:
    """Marks the fine runs that do what a coarse model really does: those whose partner is in a
    regime, and zeros if that model has them too."""
    fine, marked = levels[0], np.zeros(levels[0].size, bool)
    for coarse in levels[1:]:
        regime = in_a_regime(coarse, faults[coarse.level])
        marked[fine.shared_with(coarse.level)] |= regime[coarse.shared_with(0)]
        if (coarse.zeros & (regime | (faults[coarse.level] == Fault.NONE))).any():
            marked |= fine.zeros
    return marked & (faults[0] != Fault.FILL)


def _describe(runs: Runs, marked: np.ndarray, fault: Fault) -> str:
    positions = np.flatnonzero(marked).tolist()
    first = positions[0]
    column, value = worst_column(runs, first, fault)
    usual = f", where the median is {runs.centre[column]:.3g}" * (fault == Fault.OUTLIER)
    return (
        f"{runs.name(first)} has {_SYMPTOMS[fault]} in {named('row', map(runs.label, positions))}: "
        f"row {runs.label(first)!r}, column {runs.layout.labels([column])[0]!r} is {value:.6g}"
        f"{usual}."
    )


def _unchecked(runs: Runs, faults: np.ndarray, members: np.ndarray) -> str:
    """Of a regime that no partner bears out."""
    rest, own = np.flatnonzero(faults == Fault.NONE), np.flatnonzero(members)
    ordinary, rows = (
        runs.take(some[evenly(len(some), SAMPLE)], runs.spaced) for some in (rest, own)
    )
    unit = np.abs(rows).max(axis=0) + np.abs(ordinary).max(axis=0) + TINY
    ordinary, rows, share = ordinary / unit, rows / unit, len(own) / (len(own) + len(rest))
    between = share * (1 - share) * (rows.mean(axis=0) - ordinary.mean(axis=0)) ** 2
    whole = (1 - share) * ordinary.var(axis=0) + share * rows.var(axis=0) + between
    change = 1 - np.sqrt((ordinary.var(axis=0) + TINY) / (whole + TINY)).min()
    size = (
        f"Without them, this level's standard deviations would be up to {max(change, 0):.0%} "
        "smaller."
    )
    if not runs.level:
        return (
            f"They agree with each other, but their coarse partners are ordinary. {size} If they "
            f"failed, {_OMIT}."
        )
    uncoupled = np.setdiff1d(own, runs.shared_with(0))
    label = runs.label(uncoupled[0] if len(uncoupled) else own[0])
    return (
        f"They agree with each other, so they are kept, but no fine run has borne them out. {size} "
        f"Run the fine model on the input of row {label!r}, and pass all the positions in rows=. "
        f"If they failed, {_OMIT}."
    )


def _kept(level: int, fault: Fault, is_alike: bool, is_unlike: bool) -> str:
    partner = "coarse partner" if level == 0 else "fine partner"
    if is_alike:
        physics = ", so this may be the physics" * (fault != Fault.FILL)
        evidence = f"Its {partner} is not ordinary either{physics}."
    elif is_unlike:
        evidence = f"Its {partner} is ordinary, so the run probably failed."
    else:
        evidence = f"It has no {partner} to compare with."
    return f"{evidence} Such runs are kept, and may dominate the result. If they failed, {_OMIT}."
