"""The default estimator: complete the table, then regress on the manifold with it as reference."""

from copy import copy
from dataclasses import replace

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer

from .._base.factored import Factored
from .._base.warning import warn
from .._data import Design
from .._draws import Bootstrap
from .._fit import Fit
from .._solvers import run, warned
from .basis import Frame, choose_frame
from .coarse import Tables
from .diagnostics import unrelated_levels, verdicts
from .effective import equivalent_runs
from .imputation import LARGEST_TABLE, Completer, Step
from .penalty import Lean, lean
from .regression import Sample

_Coarse = dict[int, tuple[Factored, float]]  # each coarse level's covariance, and its worth in runs


def estimate_without_pilot(design: Design, solver: str | Optimizer, screen: bool) -> Fit:
    tables = Tables(design)
    coarse = {level: _coarse_covariance(design, level, tables) for level in design.levels[1:]}
    completer, n = Completer(design, 0, design.levels[1:], tables), design.sizes[0]
    others = tuple(covariance for covariance, _ in coarse.values())
    if not len(completer.columns):
        warn(note := "In the fine runs, all columns are constant. The estimate is zero.")
        zero = Factored.of(np.empty((0, design.d)), 0)
        evidence = Bootstrap(zero, np.zeros(design.d), (), 0, n)
        return Fit(
            _covariances=(zero, *others), mean=completer.centre, notes=(note,), _core=evidence
        )

    completion = completer.complete()
    rows = np.vstack(list(completer.rows.values()))
    residuals = np.vstack([completion.residuals[pattern] for pattern in completer.rows])
    frame = choose_frame(design, completer, completion.covariance)
    sample = Sample(
        rows @ frame.read, residuals @ frame.read, frame.restrict(completion.covariance)
    )
    link = next((step for step in completer.steps if step.used), None)
    leaning = _lean(design, completer, frame, sample, link, coarse) if link else None
    shares: dict[str, float] = {}
    regression = sample.alone() if frame.subspace and not coarse else None
    if regression is None:
        regression, shares = sample.regression(link is not None, leaning)
    fit = warned(run(regression, solver))
    covariance = frame.extend(completer, completion.covariance, fit.covariance)

    scale = np.zeros(design.d)
    scale[completer.columns] = completer.scale
    leant = float(leaning.shares.mean()) if leaning else 0.0
    directions = len(sample.completed)
    evidence = Bootstrap(copy(covariance), scale, completion.sources, directions, n, leant)

    def size(centred: np.ndarray) -> float:
        """Narrow data are judged in every direction alike, and wide data by their total."""
        if frame.subspace:
            return sample.share(centred @ frame.read)
        return float(centred.var(axis=0, ddof=1).sum() / completion.covariance.diagonal().sum())

    coarse_runs = coarse[link.levels[0]][1] if link else n
    worth = equivalent_runs(completion.sources, size, leant, coarse_runs)
    notes = verdicts(design, completer.steps)
    for level in unrelated_levels(design, completer.steps) if screen else ():
        warn(
            f"level {level} shows no relation to level 0, so it did not help. That is usually a "
            "slip in the pairing: equal rows must share an input, so no table may be sorted or "
            "filtered alone. If the model really is unrelated, leave it out."
        )
    if frame.oddity:
        warn(frame.oddity)
        notes.append(frame.oddity)
    return replace(
        fit,
        _covariances=(covariance, *others),
        mean=frame.mean(completer, completion.mean),
        reference_weights=shares,
        effective_runs=worth,
        notes=tuple(notes),
        _core=evidence if fit.converged else None,
    )


def _coarse_covariance(design: Design, level: int, tables: Tables) -> tuple[Factored, float]:
    """A coarse level is completed by those that have more runs."""
    size, width = design.sizes[level], design.layouts[level].width
    helpers = [
        i for i in design.levels[1:] if design.sizes[i] > size and design.having(level, i).size
    ]
    if helpers and size * width <= LARGEST_TABLE:
        completer = Completer(design, level, helpers, tables)
        if len(completer.columns):
            completion = completer.complete()
            return completer.restored(completion.covariance), completion.worth
    return tables[level,].covariance, size


def _lean(
    design: Design, completer: Completer, frame: Frame, sample: Sample, link: Step, coarse: _Coarse
) -> Lean | None:
    """On the first linked level that has all of the frame's outputs, if the data are narrow."""
    for level in link.levels:
        covariance, worth = coarse[level]
        if (matrix := frame.twin(completer, level, covariance)) is not None:
            shared = design.having(0, level)
            fine = shared.rows(0)[:, completer.columns]
            twins = shared.rows(level)[:, completer.twins[level]]
            y, x = ((rows - rows[0]) / completer.scale @ frame.read for rows in (fine, twins))
            # A level with few runs of its own is no better than the fine one, and a test on a few
            # of the fine runs cannot overrule the rest.
            trust = max(1 - shared.size / worth, 0) * shared.size / design.sizes[0]
            return lean(sample.completed, matrix, y, x, link.unexplained, trust)
    return None
