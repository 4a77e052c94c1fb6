"""Decide what becomes of each faulty run, and say so.

A fine run is never left out. A coarse one is if it has a fill value, or if neither its fine partner
nor a regime of other runs bears it out.
"""

from collections.abc import Sequence

import numpy as np

from .._base.linalg import TINY, evenly
from .._base.messages import listing
from .._data import FEWEST_ROWS
from .faults import Fault, worst_column
from .runs import Runs, thinned

_SYMPTOMS = {
    Fault.FILL: "a fill value",
    Fault.ZERO: "nothing but zeros",
    Fault.OUTLIER: "values far beyond those of the other runs",
}
_OMIT = "set them to NaN and pass nan_policy='omit'"
_LEFT_OUT = (
    f"Such runs are left out. If they failed, {_OMIT}. If they are in other units, convert them. "
    "If they are real, pass screen=False."
)
_FEWEST_ALIKE = 3  # the fewest runs that make a regime
_ALIKE = 0.5  # two runs agree if they lie this share of their distance from the median apart
# Each run that agrees doubles how much larger than all other runs a regime may be, up to this.
_ABSURD = 1000
# Rows that were never written agree perfectly, so zeros must also be more than this share of the
# runs, or more than this many.
_RARE_SHARE, _RARE_COUNT = 0.01, 10
_COMPARED = 200  # of many such runs, each is compared with this many


def judge(
    levels: Sequence[Runs], faults: Sequence[np.ndarray], level: int, may_drop: bool
) -> tuple[np.ndarray, list[str]]:
    """Which runs of one level to leave out, and the warnings about it."""
    runs, kinds = levels[level], faults[level]
    dropped = np.zeros(runs.size, bool)
    findings: list[str] = []
    if not kinds.any():
        return dropped, findings
    may_drop = may_drop and np.sum(kinds == Fault.NONE) >= FEWEST_ROWS
    has_company = in_a_regime(runs, kinds)
    borne_out, denied = _partners(levels, faults, level)
    if level == 0:
        kinds = np.where(_like_the_coarse(levels, faults), Fault.NONE, kinds)

    for fault in map(Fault, np.unique(kinds[kinds != Fault.NONE])):
        # A regime stays. It gets a warning if no partner bears it out.
        regime = (kinds == fault) & has_company
        if _partners_deny(regime, borne_out, denied):
            regime[:] = False
        if regime.any() and not borne_out[regime].any() and len(levels) > 1:
            findings.append(f"{_describe(runs, regime, fault)} {_unchecked(runs, kinds, regime)}")

        # The other faulty runs are left out if they may be, unless a partner bears one out.
        isolated = (kinds == fault) & ~regime
        if not isolated.any():
            continue
        may_be_real = fault != Fault.FILL and borne_out[isolated].any()
        if may_drop and not may_be_real:
            dropped |= isolated
            outcome = _LEFT_OUT
        else:
            outcome = _kept(level, fault, borne_out[isolated].any(), denied[isolated].any())
        findings.append(f"{_describe(runs, isolated, fault)} {outcome}")
    return dropped, findings


def _partners_deny(regime: np.ndarray, borne_out: np.ndarray, denied: np.ndarray) -> bool:
    """Whether so many of a regime's runs have ordinary partners that it is no regime.

    Two models may part at the edge of a regime, so one ordinary partner proves nothing.
    """
    return bool(np.sum(regime & denied) > 1 + 2 * np.sum(regime & borne_out))


def _partners(
    levels: Sequence[Runs], faults: Sequence[np.ndarray], level: int
) -> tuple[np.ndarray, np.ndarray]:
    """Two masks: the runs that their partners bear out, and those that their partners deny.

    A run is borne out if it has a faulty partner, and denied if its partners are all ordinary. The
    partners of a coarse level are the fine runs.
    """
    runs = levels[level]
    borne_out, coupled = np.zeros((2, runs.size), bool)
    for partner in levels[1:] if level == 0 else levels[:1]:
        shared = runs.shared_with(partner.level)
        coupled[shared] = True
        borne_out[shared] |= faults[partner.level][partner.shared_with(level)] > 0
    return borne_out, coupled & ~borne_out


def _like_the_coarse(levels: Sequence[Runs], faults: Sequence[np.ndarray]) -> np.ndarray:
    """Marks the fine runs that do what a coarse model really does.

    Those are the runs whose partner is in a regime, and zeros if that model has them too.
    """
    fine, marked = levels[0], np.zeros(levels[0].size, bool)
    for coarse in levels[1:]:
        regime = in_a_regime(coarse, faults[coarse.level])
        marked[fine.shared_with(coarse.level)] |= regime[coarse.shared_with(0)]
        if (coarse.zeros & (regime | (faults[coarse.level] == Fault.NONE))).any():
            marked |= fine.zeros
    return marked & (faults[0] != Fault.FILL)


def _describe(runs: Runs, marked: np.ndarray, fault: Fault) -> str:
    """The sentence that names the marked runs, and shows the fault of the first."""
    positions = np.flatnonzero(marked).tolist()
    first = positions[0]
    column, value = worst_column(runs, first, fault)
    usual = f", where the median is {runs.centre[column]:.3g}" * (fault == Fault.OUTLIER)
    rows = f" in rows {listing(map(runs.label, positions))}" * (len(positions) > 1)
    return (
        f"{runs.name(first)} has {_SYMPTOMS[fault]}{rows}: row {runs.label(first)!r}, column "
        f"{runs.layout.labels([column])[0]!r} is {value:.6g}{usual}."
    )


def _unchecked(runs: Runs, faults: np.ndarray, members: np.ndarray) -> str:
    """The rest of the warning about a regime that no partner bears out."""
    regime = np.flatnonzero(members)
    change = _change_without(runs, regime, np.flatnonzero(faults == Fault.NONE))
    size = (
        f"Without them, this level's standard deviations would be up to {max(change, 0):.0%} "
        "smaller."
    )
    if not runs.level:
        return (
            f"They agree with each other, but their coarse partners are ordinary. {size} If they "
            f"failed, {_OMIT}."
        )
    uncoupled = np.setdiff1d(regime, runs.shared_with(0))
    label = runs.label(uncoupled[0] if len(uncoupled) else regime[0])
    return (
        f"They agree with each other, so they are kept, but no fine run has borne them out. {size} "
        f"Run the fine model on the input of row {label!r}, and pass all the positions in rows=. "
        f"If they failed, {_OMIT}."
    )


def _change_without(runs: Runs, regime: np.ndarray, ordinary: np.ndarray) -> float:
    """The largest share by which a standard deviation would fall without the regime's runs."""
    inside = runs.take(thinned(regime), runs.spaced)
    outside = runs.take(thinned(ordinary), runs.spaced)
    unit = np.abs(inside).max(axis=0) + np.abs(outside).max(axis=0) + TINY
    inside, outside = inside / unit, outside / unit  # so that no square overflows

    # The law of total variance, for a mixture of the two.
    share = len(regime) / (len(regime) + len(ordinary))
    within = (1 - share) * outside.var(axis=0) + share * inside.var(axis=0)
    between = share * (1 - share) * (inside.mean(axis=0) - outside.mean(axis=0)) ** 2
    return float(1 - np.sqrt((outside.var(axis=0) + TINY) / (within + between + TINY)).min())


def _kept(level: int, fault: Fault, is_borne_out: bool, is_denied: bool) -> str:
    """The rest of the warning about faulty runs that are kept: what their partners say."""
    partner = "coarse partner" if level == 0 else "fine partner"
    if is_borne_out:
        physics = ", so this may be the physics" * (fault != Fault.FILL)
        evidence = f"Its {partner} is not ordinary either{physics}."
    elif is_denied:
        evidence = f"Its {partner} is ordinary, so the run probably failed."
    else:
        evidence = f"It has no {partner} to compare with."
    return f"{evidence} Such runs are kept, and may dominate the result. If they failed, {_OMIT}."


def in_a_regime(runs: Runs, faults: np.ndarray) -> np.ndarray:
    """Marks the zeros and the outliers that have company. A fill value never counts.

    A failure is isolated or absurd, while a regime is a group of runs that agree with each other.
    """
    marked = np.zeros(runs.size, bool)
    zeros, outliers = (np.flatnonzero(faults == fault) for fault in (Fault.ZERO, Fault.OUTLIER))
    if len(zeros) >= _FEWEST_ALIKE and len(zeros) > min(_RARE_SHARE * runs.size, _RARE_COUNT):
        marked[zeros] = np.ptp(runs.table_rows[zeros]) >= len(zeros)  # not one unbroken stretch
    if len(outliers) >= _FEWEST_ALIKE:
        marked[outliers] = _have_company(runs, outliers, faults)
    return marked


def _have_company(runs: Runs, outliers: np.ndarray, faults: np.ndarray) -> np.ndarray:
    """Marks the outliers that lie near a core of others which agree and are not absurd."""
    rows = runs.take(outliers)
    points = runs.deviations(rows) / runs.upper_decile
    lengths, compared = np.linalg.norm(points, axis=1), evenly(len(points), _COMPARED)
    squares = lengths[:, None] ** 2 + lengths[compared] ** 2 - 2 * points @ points[compared].T
    # The distance between two outliers, as a share of the nearer one's distance from the median.
    apart = np.sqrt(np.abs(squares)) / (np.minimum(lengths[:, None], lengths[compared]) + TINY)
    counts = np.sum(apart < _ALIKE, axis=1) * len(points) / len(compared)

    # Where some runs have plainly failed, a few more may have failed alike.
    needed = min(_FEWEST_ALIKE + np.sum(counts < _FEWEST_ALIKE), _RARE_COUNT)
    is_moderate = _are_moderate(runs, rows, counts, faults) | (points == 0)
    is_core = (counts >= needed) & is_moderate.all(axis=1)
    return (is_core[compared] & (apart < 2 * _ALIKE)).any(axis=1)  # with the regime's own tails


def _are_moderate(
    runs: Runs, rows: np.ndarray, counts: np.ndarray, faults: np.ndarray
) -> np.ndarray:
    """Marks the entries of outliers that are not absurd, given the `counts` of runs that agree."""
    ordinary = thinned(np.flatnonzero(faults == Fault.NONE), _COMPARED)
    largest = np.abs(runs.take(ordinary)).max(axis=0, initial=0)
    largest = np.maximum(largest, np.median(largest))  # an output may be all but zero until then
    allowed = np.minimum(2 ** np.minimum(counts, _ABSURD), _ABSURD)
    return np.abs(rows) / allowed[:, None] <= largest
