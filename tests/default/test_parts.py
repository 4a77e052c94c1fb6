"""The default's smaller rules, each on a problem whose error is past the bound without it."""

from functools import cache

import numpy as np
import pytest
from helpers import cov, warned
from support import awkward_problems, common, random_problems, wide_problems

import mrmf


def tables(problem):
    if isinstance(problem, int):
        return random_problems.problem(problem)[1:]
    if problem in wide_problems.NAMES:
        return wide_problems.tables(problem)
    return (table[:4000] for table in awkward_problems.tables()[problem])


@cache
def mean_errors(problem, n, are_chosen):
    (hi, lo), rng, trial_errors = tables(problem), np.random.default_rng(0), []
    truth, floored = cov(hi), common.standardised_errors(cov(hi))
    for _ in range(12):
        drawn = np.append(rng.choice(len(hi), n, replace=False), rng.integers(len(hi), size=30 * n))
        rows = mrmf.select(lo[drawn], n, rng=0) if are_chosen else None
        fine = hi[drawn[:n] if rows is None else drawn[rows]]
        fit = warned(fine, lo[drawn], rows=rows, screen=False)[0]
        small, large = floored(fit.covariance)
        if isinstance(problem, int):
            small = common.intrinsic_error(truth, fit.covariance)
        trial_errors.append([small, large])
    return dict(zip(("intrinsic", "Frobenius"), np.mean(trial_errors, axis=0), strict=True))


# The problem, its fine runs, whether those are chosen, the kind of error, and its bound.
RULES = {
    "the handicap of slopes for each output": ("rare events", 30, False, "intrinsic", 70.3),
    "weights for each direction": ("missing bins", 30, False, "Frobenius", 27.8),
    "weights that the directions share": (30007, 64, False, "intrinsic", 0.423),
    "one pseudo-row for rows that span": (30008, 12, False, "intrinsic", 0.614),
    "n pseudo-rows for rows that do not": (30007, 10, False, "intrinsic", 4.43),
    "averaging the trends of narrow data": (30009, 16, False, "intrinsic", 0.0553),
    "the optimism of fitted neighbours": ("missing bins", 30, False, "intrinsic", 6.25),
    "growing no faster than the coarse row": ("moving front", 10, False, "Frobenius", 681.0),
    "the reach of a straight line": ("adsorption", 10, False, "Frobenius", 1.7),
    "leaving faint components unwhitened": ("moving front", 30, False, "Frobenius", 195.0),
    "the excess error against the coarse covariance": (30003, 10, False, "intrinsic", 0.917),
    "scaling a bias by its ratio to chance": (30007, 64, False, "intrinsic", 0.477),
    "the Frobenius norm of the permutation test": ("bounded", 10, False, "Frobenius", 1.52),
    "its intrinsic norm": (30007, 64, False, "intrinsic", 0.993),
    "the coarse covariance as a target": (30010, 32, False, "intrinsic", 0.551),
    "halving the control variate": (30007, 64, False, "intrinsic", 0.375),
    "the pseudo-row of a match's spread": ("adsorption", 10, False, "Frobenius", 0.856),
    "measuring a correction from the closest trend": (30008, 12, False, "intrinsic", 0.625),
    "no weights if the choice does not show": ("useless", 30, True, "Frobenius", 0.73),
    "the small-sample correction": (30000, 5, False, "intrinsic", 0.0139),
    "tapering the neighbours": ("moving front", 30, False, "intrinsic", 27.2),
}


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_prevents_its_failure(rule):
    *case, kind, bound = RULES[rule]
    assert mean_errors(*case)[kind] < bound
