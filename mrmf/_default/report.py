"""From the records of the five steps to the `Fit` that a user gets, with its notes and warnings."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from .._base.linalg import TINY, some_outputs, triangle
from .._base.low_rank import LowRank
from .._base.messages import listing, warn
from .._data import Design
from .._draws import Bootstrap, Extremes, Sample, effective_runs, find_support
from .._fit import LEAST_SHARE, Fit
from .._screening import warn_if_unrelated
from .basis import Basis
from .imputation import Imputed
from .matching import column_sums
from .regression import CoarseCovariance, Penalty
from .standardise import Standardised
from .strata import Stratum, Trial, all_trials, is_significant
from .unchecked import Unchecked, find_unchecked

# An output rests on one run if that makes this share of its variance in the fine runs. Where over
# this share of the outputs do, as on a front, the 90% intervals cover about 60%.
_ONE_RUN, _MANY_OUTPUTS = 0.8, 0.2


def report(
    solved: Fit,
    design: Design,
    strata: Sequence[Stratum],
    imputed: Imputed,
    basis: Basis,
    penalties: Sequence[Penalty],
    coarse: Mapping[int, CoarseCovariance],
) -> Fit:
    """`solved` is in the basis."""
    matrices = basis.matrix, solved.covariance
    unchecked = find_unchecked(design, strata[0], imputed, penalties, matrices)
    doubts = [text for text in (basis.note, unchecked.warning) if text]
    for text in doubts:
        warn(text)

    # Each reference takes its share of the estimate.
    total = 1 + sum(penalty.odds for penalty in penalties)
    weights = {"completed table": 1 / total, "coarse covariance": 0.0}
    weights |= {penalty.name: penalty.odds / total for penalty in penalties}
    if imputed.from_reference:
        weights["reference"] += imputed.from_reference / total
        weights["completed table"] -= imputed.from_reference / total

    covariance, scale = basis.covariance(solved.covariance), np.zeros(design.d)
    scale[basis.fine.columns] = basis.fine.scale
    extremes = _coarse_extremes(design, basis.fine, strata[0])
    is_field = not (basis.fine.narrow or design.layouts[0].is_named_list)
    posterior = Bootstrap(
        estimate=copy(covariance),
        scale=scale,
        samples=imputed.samples,
        directions=len(solved.covariance),
        runs=design.sizes[0],
        pull=1 - 1 / total,
        may_level_off=unchecked.may_level_off,
        doubts=interval_warnings(imputed, unchecked),
        output_tails=True,
        support=find_support(design.rows(0), extremes, is_field),
    )
    return replace(
        solved,
        _covariances=(covariance, *(level.covariance for level in coarse.values())),
        mean=basis.mean(imputed.mean),
        reference_weights=weights if solved.penalty[0] or penalties else {},
        effective_runs=1 / (_sampling_error(imputed, basis, penalties) + unchecked.error),
        notes=(*level_notes(design, strata, weights["coarse covariance"]), *doubts),
        _core=posterior if solved.converged else None,
        _precision_warning=precision_warning(basis.fine, imputed, unchecked),
    )


def _sampling_error(imputed: Imputed, basis: Basis, penalties: Sequence[Penalty]) -> float:
    """Of the whole estimate, as the inverse of an effective sample size.

    A reference takes its share of the error away, less the two of the q numbers that go to finding
    that share, as in Morris's empirical Bayes. On a single variance, half of it counts as a loss.
    """
    error = 1 / effective_runs(imputed.samples, basis.variance, _inflation(imputed, basis))
    q, total = triangle(len(basis.matrix)), 1 + sum(penalty.odds for penalty in penalties)
    gains = (penalty.odds / total * max(error - 1 / penalty.runs, 0) for penalty in penalties)
    return error - sum(gains) * max((q - 2) / q, -1 / 2)


def _inflation(imputed: Imputed, basis: Basis) -> float:
    """The error that the residuals bring, over that of as many Gaussian ones.

    Residuals with heavier tails than the predictions bring more. The product of the two matters
    most, so the ratio of their kurtoses counts by its root. For wide data, the share that the
    targets supplied has no sampling error.
    """
    table: Sample = imputed.samples[0]
    while table.inner:
        table = table.inner[0]
    ours, theirs = (basis.squares(sample) for sample in (imputed.samples[0], table))
    ours, theirs = (np.mean((own / (own.mean() + TINY)) ** 2) for own in (ours, theirs))
    return float(np.sqrt(max(ours / max(theirs, 1), 1)) * (1 - imputed.from_targets))


def _coarse_extremes(design: Design, fine: Standardised, stratum: Stratum) -> Extremes:
    """Of the first level that predicts the fine runs. An interpolated output gets averages."""
    found = np.zeros((5, design.d))
    if stratum.surrogate:
        level = stratum.surrogate.coarse.levels[0]
        coupled, weights = design.having(0, level).rows(level), abs(fine.matches[level].matrix)
        overall = stratum.surrogate.coarse.extremes[:, : design.layouts[level].width]
        own = np.array([*overall, coupled.min(axis=0), coupled.max(axis=0), coupled.std(axis=0)])
        found[:, fine.columns] = own @ weights / (column_sums(weights) + TINY)
        if not fine.matches[level].certain:  # averages keep a sign, but are too rough for a line
            found[4, found[4] > 0] = np.inf
    return Extremes(found[:2], found[2:4], found[4])


def constant_fit(design: Design, fine: Standardised, coarse: Mapping[int, CoarseCovariance]) -> Fit:
    warn(note := "In the fine runs, all columns are constant. The estimate is zero.")
    zero = LowRank.of(np.empty((0, design.d)), 0)
    return Fit(
        _covariances=(zero, *(level.covariance for level in coarse.values())),
        mean=fine.centre,
        notes=(note,),
        _core=Bootstrap(zero, np.zeros(design.d), (), 0, design.sizes[0]),
    )


def level_notes(design: Design, strata: Sequence[Stratum], pull: float) -> list[str]:
    """`pull` is the share of the coarse covariance in the estimate."""
    trials = list(all_trials(strata))
    notes = [f"Level {level} {_diagnostic(level, trials, pull)}" for level in design.levels[1:]]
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
    trials = list(all_trials(strata))
    tried = {trial.levels[0] for trial in trials if len(trial.levels) == 1 and not trial.after}
    credited = [trial for trial in trials if trial.used or len(trial.levels) == 1]
    significant = {i for t in credited if is_significant(t.unexplained, t.rows) for i in t.levels}
    for level in sorted(tried - significant):
        warn_if_unrelated(design, level)


def precision_warning(fine: Standardised, imputed: Imputed, unchecked: Unchecked) -> str | None:
    """Why new runs may lie far outside the estimate in the directions of its small variances."""
    if unchecked.warning or fine.near_constant:
        cause = "The fine runs miss much of what the coarse runs show"
    elif imputed.whiteness < 1 / 2:
        cause = f"{len(imputed.rows)} fine runs cannot show how all {len(fine.scale)} outputs vary"
    else:
        return None
    return (
        f"{cause}, so the small variances may be far off, and ordinary runs can look impossible "
        "under the precision or the likelihood. Test only the leading modes, or make more runs."
    )


def interval_warnings(imputed: Imputed, unchecked: Unchecked) -> tuple[str, ...]:
    """Why the error bars may be too small, beyond what the draws can tell for themselves."""
    sample = imputed.samples[0]
    errors, runs = sample.squared_lengths(), imputed.rows[:, some_outputs(imputed.rows.shape[1])]
    squares = imputed.weights[:, None] * runs**2
    resting = np.mean(squares.max(axis=0) > _ONE_RUN * squares.sum(axis=0))
    if unchecked.warning:
        cause = "Much of the variance comes from coarse runs that no fine run has checked"
    elif sample.inner and errors.max() > errors.sum() / 2:
        cause = "One fine run makes most of the surrogate's error, and others may be worse"
    elif resting > _MANY_OUTPUTS:
        cause = f"In {resting:.0%} of the outputs, one fine run makes nearly all of the variance"
    else:
        return ()
    return (f"{cause}, so the error bars may be too small. Make more fine runs.",)


def _diagnostic(level: int, trials: Sequence[Trial], pull: float) -> str:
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
        is_reference = used and pull >= LEAST_SHARE
        verdict = "helped only by its covariance" if is_reference else "did not help clearly"
        check = "Check that equal rows share an input."
        return f"{verdict}: it {finding}, which chance could do. {check}"
    return f"{finding}." if used else f"{finding}, but adds nothing to the other levels."


def _share(trial: Trial) -> str:
    """With enough digits to show what is left."""
    explained = max(1 - trial.unexplained, 0)
    if explained > 0.9999:
        return "over 99.99%"
    return f"{explained:.{(explained > 0.99) + (explained > 0.999)}%}"


def _named(levels: Sequence[int]) -> str:
    return f"level {' with '.join(map(str, levels))}"
