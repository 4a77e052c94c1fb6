import numpy as np
import pytest
from helpers import FALSE_ALARMS, UNCHECKED, default, mean_errors, warned
from hypothesis import given
from hypothesis import strategies as st

import mrmf
from mrmf import allocate, datasets

EXAMPLE = datasets.gaussian(4, [0.1, 0.5, 1.0])
PILOT = EXAMPLE.draw([60] * 4, 0)


def test_reproduces_the_authors_allocation():
    variances, correlations = (
        (37.0716, 42.2260, 66.8437, 106.6158),
        (1, 0.936981, 0.744716, 0.589671),
    )
    plan = allocate(
        costs=[1, 1e-2, 1e-3, 1e-4], budget=15, variances=variances, correlations=correlations
    )
    assert plan.sizes == (12, 199, 505, 2073)
    assert plan.cost == pytest.approx(14.7023)
    assert all(word in str(plan) for word in ("199", "14.7", "gain"))


def test_euclidean_rule_from_a_pilot_approaches_the_gaussian_closed_form():
    example = datasets.gaussian(4, 0.7)
    hi, lo = (
        np.trace(s) ** 2 + np.sum(s**2)
        for s in (example.covariance, example.covariance + 0.7 * np.eye(4))
    )
    exact = allocate(costs=[1, 0.01], budget=500, correlations=[1, np.sqrt(hi / lo)])
    found = allocate(example.draw((20_000,) * 2, 0), [1, 0.01], 500, criterion="euclidean")
    assert found.sizes == pytest.approx(exact.sizes, rel=0.05)


@given(st.integers(0, 10**6), st.sampled_from(["intrinsic", "euclidean"]))
def test_never_exceeds_the_budget(seed, criterion):
    rng = np.random.default_rng(seed)
    costs = np.append(1, 10 ** rng.uniform(-4, 0.3, 3)).round(4) * 0.1
    budget = costs[0] * 3 * (1 + rng.choice([0, 0.2, 3, 100]))
    plan = allocate(PILOT, costs, budget, criterion=criterion)
    assert plan.cost == pytest.approx(np.dot(plan.sizes, costs))
    assert np.dot(plan.sizes, costs) <= budget
    used = [plan.sizes[model] for model in plan.order]
    assert used == sorted(used)
    assert used[0] >= 3
    assert all(type(size) is int for size in plan.sizes)
    assert plan.gain >= 1


@pytest.mark.parametrize("criterion", ["intrinsic", "euclidean"])
def test_orders_the_models_and_drops_those_that_do_not_pay(rng, criterion):
    example = datasets.gaussian(3, [0.2, 0.001])
    hi, rough, good = example.draw([300] * 3, 0)
    junk = rng.standard_normal(hi.shape)
    plan = allocate([hi, rough, junk, good], [1, 1e-4, 0.01, 0.05], 50, criterion=criterion)
    assert plan.order == (0, 3, 1)
    assert plan.sizes[2] == 0
    assert "Dropped" in str(plan)
    alone = allocate([hi, rough], [1, 0.9], 50, criterion=criterion)
    assert (alone.sizes, alone.gain) == ((50, 0), 1)
    assert "fine model alone is the best buy" in str(alone)


def test_any_plan_feeds_sample_and_estimate():
    for sizes in [(10, 0, 0, 0), (10, 500, 0, 40)]:
        samples = mrmf.sample(
            EXAMPLE.models, EXAMPLE.inputs(500, 0), sizes, n_jobs=1, progress=False
        )
        assert mrmf.estimate(*samples).sizes == tuple(size for size in sizes if size)


@pytest.mark.parametrize("example", [datasets.gaussian(), datasets.heat()])
@pytest.mark.filterwarnings(f"ignore:{FALSE_ALARMS}")
def test_default_plan_is_near_the_best_of_a_sweep(example):
    plan = allocate(example.draw((100, 100), 0), example.costs, 40)
    splits = [plan.sizes, *((n, int((40 - n) / example.costs[1])) for n in (12, 20, 28, 36))]
    planned, *swept = (mean_errors(example, sizes, [default], trials=15)[0] for sizes in splits)
    assert planned < 1.05 * min(swept)


@pytest.mark.filterwarnings(f"ignore:{UNCHECKED}")
def test_plans_for_fields_on_two_grids():
    example = datasets.plume((12, 4))
    plan = allocate(example.draw((15, 15), 0), example.costs, 50)

    def error(n, m):
        fits = (mrmf.estimate(*example.draw((n, m), seed), screen=False) for seed in range(8))
        return np.mean([np.sum((fit.covariance - example.covariance) ** 2) for fit in fits])

    swept = [error(n, int((50 - n) / example.costs[1])) for n in (8, 16, 30, 45)]
    assert error(*plan.sizes) < 1.3 * min(swept)
    with pytest.raises(ValueError, match="'euclidean' needs the same outputs"):
        allocate(example.draw((15, 15), 0), example.costs, 50, criterion="euclidean")


def test_models_that_help_only_together_get_the_same_runs(rng):
    a, b = rng.standard_normal((2, 60, 2))
    hi = a @ rng.standard_normal((2, 3)) + b @ rng.standard_normal((2, 3))
    plan = allocate([hi + 0.05 * rng.standard_normal(hi.shape), a, b], [1, 0.01, 0.01], 60)
    assert plan.sizes[1] == plan.sizes[2] > 10 * plan.sizes[0]


def test_a_pilot_in_wild_units_is_planned_for():
    hi, lo = datasets.heat().draw((40, 40), 0)
    assert allocate([hi, lo * np.geomspace(1e-9, 1e9, 10)], [1, 0.01], 60).sizes[1] > 500


def test_edges():
    assert allocate(costs=[1, 0.01], budget=10, correlations=[1, 1]).sizes == (3, 700)
    assert allocate([PILOT[0], PILOT[0]], [1, 0.01], 10).sizes == (6, 400)
    with pytest.raises(ValueError, match="least budget that works is 6"):
        allocate(PILOT[:2], [2, 0.01], 5)
    for costs in ([1, 0], [-1, 1], [1, np.inf]):
        with pytest.raises(ValueError, match="costs"):
            allocate(PILOT[:2], costs, 50)
    with pytest.raises(ValueError, match="one array for each"):
        allocate(PILOT, [1, 0.1], 50)
    with pytest.raises(ValueError, match="correlations must be"):
        allocate(costs=[1, 0.1], budget=50, correlations=[1, 1.2])


def test_a_coarse_model_in_the_same_units_promises_more(rng):
    hi, noise = rng.standard_normal((2, 100, 3))
    lo = 0.8 * hi + 0.6 * noise
    alike, scaled = (allocate([hi, lo * unit], [1, 0.01], 40).gain for unit in (1, 10))
    assert alike > 1.3 * scaled


@pytest.mark.parametrize("example", [datasets.gaussian(4, 0.05), datasets.heat((64, 16))])
def test_a_plan_for_an_accuracy_reaches_it_with_a_margin(example):
    truth, reached = np.sqrt(example.covariance.diagonal()), []
    for pilot in range(4):
        plan = allocate(example.draw((30, 1000), pilot), [1, 0.01], accuracy=0.03)
        assert 0.029 < plan.accuracy <= 0.03 and plan.budget == plan.cost
        fits = (warned(*example.draw(plan.sizes, [pilot, seed]))[0] for seed in range(15))
        reached += [fit.std / truth - 1 for fit in fits]
    assert 0.03 / 2 < np.median(np.sqrt(np.mean(np.square(reached), axis=0))) < 0.03


def test_the_accuracy_of_any_plan(rng):
    """For Gaussian runs alone, a standard deviation has the relative error 1 / sqrt(2 n)."""
    pilots = rng.standard_normal((2, 2000, 3))
    alone = allocate(pilots, [1, 0.1], accuracy=0.02)
    assert alone.sizes[1] == 0 and 1 < alone.sizes[0] * 2 * 0.02**2 < 1.5
    pilots = datasets.gaussian(4, 0.05).draw((30, 300), 0)
    cheapest = allocate(pilots, [1, 0.01], accuracy=0.02)
    assert "typical std. dev.: 2%" in str(cheapest)
    for criterion in ("intrinsic", "euclidean"):
        other = allocate(pilots, [1, 0.01], cheapest.cost, criterion=criterion)
        assert 0.999 * cheapest.accuracy <= other.accuracy < 0.03
    assert allocate(costs=[1, 0.01], budget=100, correlations=[1, 0.8]).accuracy is None
    for options in ({"accuracy": 2}, {"accuracy": 1e-12}, {"accuracy": 0.02, "budget": 9}, {}):
        with pytest.raises(ValueError, match="accuracy"):
            allocate(pilots, [1, 0.01], **options)


@pytest.mark.parametrize("criterion", ["euclidean", "intrinsic", "relative"])
def test_a_constant_pilot_promises_no_accuracy(rng, criterion):
    pilots = np.ones((30, 3)), rng.standard_normal((100, 3))
    with pytest.raises(ValueError, match="constant"):
        allocate(pilots, [1, 0.01], accuracy=0.02, criterion=criterion)


def test_a_plan_allows_for_the_bias_that_a_pilot_of_wide_data_shows(rng):
    """The coarse model loses most of three common modes, by a different factor in each output."""
    loadings, kept = rng.standard_normal((3, 80)) / 2, rng.uniform(0, 0.8, 80)

    def draw(n, count):
        common, white = rng.standard_normal((count, 3)) @ loadings, rng.standard_normal((count, 80))
        return (common + white)[:n], kept * common + white

    truth, errors = np.sqrt(1 + np.sum(loadings**2, axis=0)), []
    for _ in range(4):
        plan = allocate(draw(30, 600), [1, 0.01], accuracy=0.04)
        errors.append(mrmf.estimate(*draw(*plan.sizes), screen=False).std / truth - 1)
    assert np.median(np.sqrt(np.mean(np.square(errors), axis=0))) < 0.04
