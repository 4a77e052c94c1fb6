"""The default estimator: one penalised regression a level, from the most sampled to level 0."""

from dataclasses import replace

from pymanopt.optimizers.optimizer import Optimizer

from ._design import Design
from ._error_bars import ErrorBars
from ._errors import warn
from ._fit import Fit
from ._level import LevelProblem
from ._links import Estimated, Link
from ._pairs import has_enough
from ._solve import run, warned
from ._subspace import kurtosis, spectrum, varying_subspace


def estimate_without_pilot(design: Design, solver: str | Optimizer) -> Fit:
    design.require_same_outputs("The default")
    spectra = [spectrum(design, level) for level in design.levels]
    order = [*sorted(design.levels[1:], key=lambda level: (-spectra[level].size, -level)), 0]
    done: list[Estimated] = []
    links: dict[int, list[Link]] = {}
    bars: dict[int, ErrorBars] = {}
    for level in order:
        own = spectra[level]
        subspace = varying_subspace(own, spectra[order[0]])
        rank, tails = len(subspace.columns), kurtosis(design, level, own)
        helped = any(p.size > own.size and design.having(level, p.level).size for p in done)
        plain = level > 0 and not helped and not own.few and has_enough(own.size - 1, rank)
        if plain or not rank:
            problem, mean, worth = None, own.mean, float(own.size)
            fit = Fit(_covariances=(subspace.restrict(own.covariance),))
        else:
            problem = LevelProblem(design, level, own, subspace, done)
            mean, worth = problem.mean(), problem.worth()
            fit = warned(run(problem.regression(), solver if level == 0 else "trust-regions"))
        links[level] = problem.links if problem else []
        bars[level] = ErrorBars(fit.covariance, subspace, own.size, tails, problem, dict(bars))
        covariance, definite = subspace.extend(fit.covariance), rank == design.d
        done.append(Estimated(level, covariance, mean, worth, problem is None, definite, tails))

    notes = _verdicts(design, links, problem)
    if degenerate := subspace.describe(design.names):
        warn(degenerate)
        notes.append(degenerate)
    shares = problem.shares if problem else {}
    return replace(
        fit,
        _covariances=tuple(done[order.index(level)].covariance for level in design.levels),
        mean=mean,
        reference_weights={name: share / sum(shares.values()) for name, share in shares.items()},
        notes=tuple(notes),
        _uncertainty=bars[0] if fit.converged else None,
    )


def _verdicts(
    design: Design, links: dict[int, list[Link]], problem: LevelProblem | None
) -> list[str]:
    """What each coarse level did for the estimate."""
    notes, reached, queue = {}, {0}, [0]
    for child in queue:
        for link in links[child]:
            level, rows = link.parent.level, len(link.pairs.y)
            if level in reached:
                continue
            reached.add(level)
            if not link.surplus:
                notes[level] = (
                    f"did not help: it has no runs beyond those shared with level {child}."
                )
            elif not link.correlated:
                notes[level] = (
                    f"did not help as a control variate: its {rows} coupled rows show no clear "
                    f"correlation with level {child}. Check that equal rows share an input."
                )
            else:
                queue.append(level)
                notes[level] = (
                    f"explains {1 - link.unexplained:.0%} of the variance of level {child}, on "
                    f"{rows} coupled rows."
                )
    unused = (
        "did not help: it shares too few rows with a finer level, or another level explains more."
    )
    verdicts = [f"Level {level} {notes.get(level, unused)}" for level in design.levels[1:]]
    if problem and problem.frame.name == "rescaled" and (problem.shares or problem.scarce):
        verdicts.append("The coarse outputs seem to be in other units, and were rescaled.")
    if problem and problem.scarce:
        shape = "a diagonal matrix" if problem.frame.units is None else "the coarse covariance"
        verdicts.append(
            f"The fine runs are few for {len(problem.sample)} outputs, so they were pooled with "
            f"{problem.frame.prior.count:.0f} pseudo-rows shaped like {shape}."
        )
    return verdicts
