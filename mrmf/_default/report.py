"""Make the `Fit` that a user gets, with its notes and warnings, from the five steps' records."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from .._base.linalg import TINY, triangle
from .._base.low_rank import LowRank
from .._base.messages import listing, warn
from .._data import Design
from .._draws import Bootstrap, Extremes, equivalent_runs, find_support
from .._fit import LEAST_SHARE, Fit
from .._screening import warn_if_unrelated
from .basis import Basis
from .imputation import Imputed
from .matching import column_sums
from .penalty import CoarseCovariance, Penalty
from .shortfall import find_shortfalls, unchecked_share, unseen_outputs, with_shortfalls
from .standardise import Standardised, Tables
from .strata import Stratum, Trial, all_trials, is_significant
from .unchecked import Unchecked, find_unchecked


def report(
    solved: Fit,
    tables: Tables,
    strata: Sequence[Stratum],
    imputed: Imputed,
    basis: Basis,
    penalties: Sequence[Penalty],
    coarse: Mapping[int, CoarseCovariance],
) -> Fit:
    """The fit in the user's outputs, with its error bars and notes. It also gives any warnings.

    `solved` is the solution of the regression, which is in the basis.
    """
    design, matrices = tables.design, (basis.matrix, solved.covariance)
    unchecked = find_unchecked(design, strata[0], imputed, penalties, matrices)
    doubts = list(filter(None, [unseen_outputs(design, basis.fine, tables), unchecked.warning]))
    for text in doubts:
        warn(text)

    weights = _reference_weights(penalties, imputed)
    covariance, scale = basis.covariance(solved.covariance), np.zeros(design.d)
    scale[basis.fine.columns] = basis.fine.scale
    variances = covariance.diagonal()[basis.fine.columns] / basis.fine.scale**2
    shortfalls = find_shortfalls(design, basis.fine, strata[0], variances)
    runs = equivalent_runs(imputed.samples, design.sizes[0], shortfalls / 2, basis.fine.narrow)
    extremes = _coarse_extremes(design, basis.fine, strata[0])
    is_field = not (basis.fine.narrow or design.layouts[0].is_named_list)
    posterior = Bootstrap(
        estimate=copy(covariance),
        scale=scale,
        samples=tuple(with_shortfalls(sample, shortfalls) for sample in imputed.samples),
        directions=len(solved.covariance),
        runs=design.sizes[0],
        pull=1 - 1 / _total_odds(penalties),
        may_level_off=unchecked.may_level_off,
        doubts=_interval_warnings(unchecked, shortfalls),
        output_tails=True,
        support=find_support(design.rows(0), extremes, is_field),
    )
    by_level = level_notes(design, strata, weights["coarse covariance"])
    return replace(
        solved,
        _covariances=(covariance, *(level.covariance for level in coarse.values())),
        mean=basis.mean(imputed.mean),
        reference_weights=weights if solved.penalty[0] or penalties else {},
        effective_runs=1 / (_after_the_pull(1 / runs, basis, penalties) + unchecked.error),
        notes=tuple(filter(None, [*by_level, basis.note, *doubts])),
        _core=posterior if solved.converged else None,
        _precision_warning=precision_warning(basis, imputed, unchecked),
    )


def _total_odds(penalties: Sequence[Penalty]) -> float:
    """The sum of the references' odds and the data's, which are 1."""
    return 1 + sum(penalty.odds for penalty in penalties)


def _reference_weights(penalties: Sequence[Penalty], imputed: Imputed) -> dict[str, float]:
    """The shares of the imputed table and of each reference in the estimate, which sum to 1."""
    total = _total_odds(penalties)
    weights = {"completed table": 1 / total, "coarse covariance": 0.0}
    weights |= {penalty.name: penalty.odds / total for penalty in penalties}
    if imputed.from_reference:  # the user's reference was also a target of the shrinkage
        weights["reference"] += imputed.from_reference / total
        weights["completed table"] -= imputed.from_reference / total
    return weights


def _after_the_pull(error: float, basis: Basis, penalties: Sequence[Penalty]) -> float:
    """What the references leave of an error, which is the inverse of an effective sample size.

    A reference takes its share of the error away, less the two of the q numbers that go to finding
    that share, as in Morris's empirical Bayes. On a single variance, half of it counts as a loss.
    """
    q, total = triangle(len(basis.matrix)), _total_odds(penalties)
    gain = 0.0
    for penalty in penalties:
        error_of_reference = 1 / penalty.runs + penalty.unseen_bias * error
        gain += penalty.odds / total * max(error - error_of_reference, 0)
    return error - gain * max((q - 2) / q, -1 / 2)


def _coarse_extremes(design: Design, fine: Standardised, stratum: Stratum) -> Extremes:
    """The extremes of each fine output's match, in the first level that predicts the fine runs.

    An interpolated output gets the averages of those of its coarse columns.
    """
    by_output = np.zeros((5, design.d))
    deviations = by_output[4]  # a view
    if stratum.surrogate:
        level = stratum.surrogate.coarse.levels[0]
        coupled, weights = design.having(0, level).rows(level), abs(fine.matches[level].matrix)
        overall = stratum.surrogate.coarse.extremes[:, : design.layouts[level].width]
        by_column = np.array(
            [*overall, coupled.min(axis=0), coupled.max(axis=0), coupled.std(axis=0)]
        )
        by_output[:, fine.columns] = by_column @ weights / (column_sums(weights) + TINY)
        if not fine.matches[level].certain:  # averages keep a sign, but are too rough for a line
            deviations[deviations > 0] = np.inf
    return Extremes(overall=by_output[:2], coupled=by_output[2:4], deviations=deviations)


def constant_fit(design: Design, fine: Standardised, coarse: Mapping[int, CoarseCovariance]) -> Fit:
    """The fit of fine runs that are all equal, whose covariance is zero. It also warns of that."""
    warn(note := "In the fine runs, all columns are constant. The estimate is zero.")
    zero = LowRank.of(np.empty((0, design.d)), 0)
    return Fit(
        _covariances=(zero, *(level.covariance for level in coarse.values())),
        mean=fine.centre,
        notes=(note,),
        _core=Bootstrap(zero, np.zeros(design.d), (), 0, design.sizes[0]),
    )


def level_notes(design: Design, strata: Sequence[Stratum], pull: float) -> list[str]:
    """The notes that say how much each coarse level helped, and which columns it lacks or adds.

    `pull` is the share of the coarse covariance in the estimate.
    """
    trials = list(all_trials(strata))
    notes = [f"Level {level} {_diagnostic(level, trials, pull)}" for level in design.levels[1:]]
    for level in design.levels[1:]:
        fine, coarse = design.layouts[0], design.layouts[level]
        # Two grids are expected to differ; two lists of columns may hide a misspelling.
        if fine.names and coarse.names and fine.names != coarse.names and len(fine.shape) == 1:
            unshared = {
                0: fine.labels(design.matches(level) < 0),
                level: coarse.labels(design.matches(0, of=level) < 0),
            }
            only = [
                f"only level {i} has {listing(names)}" for i, names in unshared.items() if names
            ]
            notes.append(f"Columns of one name are taken as one output; {' and '.join(only)}.")
    return notes


def warn_of_unrelated_levels(design: Design, strata: Sequence[Stratum]) -> None:
    """Warn of levels that had rows enough to show a relation to level 0, and did not."""
    trials = list(all_trials(strata))
    tried = {trial.levels[0] for trial in trials if len(trial.levels) == 1 and not trial.after}
    credited = [trial for trial in trials if trial.used or len(trial.levels) == 1]
    significant = {i for t in credited if is_significant(t.unexplained, t.rows) for i in t.levels}
    for level in sorted(tried - significant):
        warn_if_unrelated(design, level)


def precision_warning(basis: Basis, imputed: Imputed, unchecked: Unchecked) -> str | None:
    """The warning for whoever asks for the precision or the likelihood, or None.

    It says that there is no inverse, or that new runs may lie far outside the estimate in the
    directions of its small variances.
    """
    fine = basis.fine
    if unchecked.warning or fine.near_constant:
        cause = "The fine runs miss much of what the coarse runs show"
    elif imputed.whiteness < 1 / 2:
        cause = f"{len(imputed.rows)} fine runs cannot show how all {len(fine.scale)} outputs vary"
    else:
        return basis.note
    doubt = (
        f"{cause}, so the small variances may be far off, and ordinary runs can look impossible "
        "under the precision or the likelihood. Test only the leading modes, or make more runs."
    )
    return f"{basis.note} {doubt}" if basis.note else doubt


def _interval_warnings(unchecked: Unchecked, shortfalls: np.ndarray) -> tuple[str, ...]:
    """The warning, if any, that the error bars may be too small although they are widened."""
    if unchecked.warning:
        cause = "Much of the variance comes from coarse runs that no fine run has checked"
    elif share := unchecked_share(shortfalls):
        cause = f"{share:.0%} of the outputs move mostly in runs that no fine run has checked"
    else:
        return ()
    return (f"{cause}, so the error bars may be too small. Make more fine runs, by mrmf.select.",)


def _diagnostic(level: int, trials: Sequence[Trial], pull: float) -> str:
    """The note on how well one level predicts, as a sentence that follows "Level <number>"."""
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
        companions = _named([other for other in used.levels if other != level])
        return f"{finding}, and {_share(used)} together with {companions}."
    if not is_significant(trial.unexplained, trial.rows):
        is_reference = used and pull >= LEAST_SHARE
        verdict = "helped only by its covariance" if is_reference else "did not help clearly"
        check = "Check that equal rows share an input."
        return f"{verdict}: it {finding}, which chance could do. {check}"
    return f"{finding}." if used else f"{finding}, but adds nothing to the other levels."


def _share(trial: Trial) -> str:
    """The share of the variance that a trial explains, with enough digits to show what is left."""
    explained = max(1 - trial.unexplained, 0)
    if explained > 0.9999:
        return "over 99.99%"
    return f"{explained:.{(explained > 0.99) + (explained > 0.999)}%}"


def _named(levels: Sequence[int]) -> str:
    """These levels as text, such as "level 1 with 2"."""
    return f"level {' with '.join(map(str, levels))}"
