"""No finite input makes NumPy or LAPACK speak: it gives finite results, or one of our refusals."""

import numpy as np
import pytest
from helpers import DOUBTFUL_ERROR_BARS, OF_ABSURD_DATA, UNCHECKED
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import hard_problems

import mrmf

pytestmark = pytest.mark.usefixtures("few_draws")

RIVALS = "high-fidelity emf emf-truncated lemf blue-euclidean blue-log-euclidean blue-log-cholesky"
SHAPES = [np.array, np.round, np.sign, lambda z: np.exp(5 * z), lambda z: z[np.arange(len(z)) // 2]]
WILD = [0, -9999, 1e20, 9.97e36, 1e100, 1e-200, 1e300]


def tables(rng):
    rank, count = rng.integers(1, 7), rng.integers(1, 4)
    widths = np.resize(rng.choice([1, 2, 5, 30, 70], rng.choice([1, count])), count)
    inputs, noise = rng.choice(SHAPES)(rng.standard_normal((130, rank))), rng.choice([0, 1e-9, 0.3])
    sizes = [rng.choice([3, 4, 8, 40]), *np.sort(rng.choice([41, 130], count - 1))]
    span, maps = rng.choice([0, 0, 8, 8, 60, 150, 300]), {}
    for n, d in zip(sizes, widths, strict=True):
        units = 10 ** rng.uniform(-span, span, rng.choice([1, d])) * (rng.random(d) < 0.9)
        new_map = rng.standard_normal((rank, d)) * units
        mix = maps.setdefault(d, new_map) if rng.random() < 0.6 else new_map
        rows = (inputs[:n] + noise * rng.standard_normal((n, rank))) @ mix + rng.choice([0, 0, 1e6])
        for _ in range(rng.choice([0, 0, 1, 3])):
            at = rng.integers(n), rng.choice([rng.integers(d), slice(None)])
            diverged = rows[at] * 10 ** rng.uniform(2, 30)
            rows[at] = rng.choice(WILD) if rng.random() < 0.5 else diverged
        yield np.nan_to_num(rows)


def results(fit):
    yield from (len(str(fit)), fit.mean, *fit.covariances, *fit.modes(1), fit.precision)
    yield fit.operator @ np.ones(len(fit.covariance))
    if fit.method == "mrmf" and fit.converged:
        yield from (fit.std, fit.error_radius(), fit.standard_errors())
        yield from fit.interval(lambda f: f.std)
        yield fit.simulate(1, 0)


@pytest.mark.filterwarnings(
    f"ignore:{OF_ABSURD_DATA}", "ignore:The (?!mrmf).* estimate is (singular|indefinite)"
)
@settings(max_examples=120)
@given(st.integers(0, 10**6))
def test_widths_ranks_scales_ties_and_wild_values(seed):
    rng = np.random.default_rng(seed)
    method = "mrmf" if rng.random() < 0.7 else str(rng.choice(RIVALS.split()))
    with np.errstate(all="ignore"):
        levels = list(tables(rng))
    try:
        fit = mrmf.estimate(*levels, method=method, screen=rng.random() < 0.6)
        assert all(np.isfinite(result).all() for result in results(fit))
    except ValueError as error:
        assert type(error) is ValueError
        assert any(cure in str(error) for cure in ("Rescale", "'mrmf'", "defaults of"))


@pytest.mark.filterwarnings(
    f"ignore:{UNCHECKED}",
    f"ignore:{DOUBTFUL_ERROR_BARS}",
    "ignore:In the fine runs|One fine run outweighs|The fine runs are constant",
)
@settings(max_examples=20)
@given(
    seed=st.integers(0, 10**6),
    times=st.sampled_from([20, 32, 40]),
    n=st.sampled_from([15, 80, 120]),
    are_chosen=st.booleans(),
    precision=st.sampled_from([np.float32, np.float64]),
)
@example(seed=22, times=32, n=80, are_chosen=True, precision=np.float64)
def test_smooth_and_nearly_dependent_outputs_are_never_refused(
    seed, times, n, are_chosen, precision
):
    hi, lo = map(precision, hard_problems.arrival_curves(np.random.default_rng(seed), 1000, times))
    rows = mrmf.select(lo, n, rng=0) if are_chosen else None
    fit = mrmf.estimate(hi[:n] if rows is None else hi[rows], lo, rows=rows)
    assert fit.converged and np.isfinite(fit.draws(1, rng=0)[0].covariance).all()
