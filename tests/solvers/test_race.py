"""Plain functions as optimisers, and races on any manifold."""

import pickle
import sys
import time

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from pymanopt import manifolds, optimizers
from support.lbfgs import lbfgs

import mrmf
from mrmf import NoiseModel, Regression, Status, spd
from mrmf._regression.geometry import GEOMETRIES

PROBLEMS = mrmf.datasets.regressions(3, d=3, runs=30, rng=0)


def half_steps(problem, point, callback):
    """It changes its point in place, looks at points that it refuses, and catches all it can."""
    while True:
        try:
            problem.riemannian_gradient(1e-5 * point)
            step = problem.preconditioner(point, problem.riemannian_gradient(point))
            point[...] = problem.manifold.retraction(point, -step / 2)
            callback(point)
        except Exception:
            pytest.fail("The callback's end of the run was caught.")


def test_only_the_points_that_a_function_accepts_are_steps():
    fit, expected = mrmf.solve(PROBLEMS[0], half_steps), mrmf.solve(PROBLEMS[0])
    assert (fit.converged, fit.solver) == (True, "half_steps")
    assert fit.evaluations == {"cost": 0, "gradient": 2 * fit.iterations, "hessian": 0}
    assert (np.diff([step.cost for step in fit.history]) < 1e-9).all()
    assert_allclose(fit.history[0].point, PROBLEMS[0].initial_point)
    assert spd.distance(fit.covariance, expected.covariance) < 1e-5


def test_every_front_door_takes_a_function():
    hi, lo = mrmf.datasets.gaussian(3, 0.1).draw((20, 300), 0)
    groups = [{0: np.cov(hi.T), 1: np.cov(lo[:20].T)}, {1: np.cov(lo[20:].T)}]
    for call, data in [(mrmf.estimate, (hi, lo)), (mrmf.combine, (groups, [20, 280]))]:
        assert spd.distance(call(*data, solver=lbfgs).covariance, call(*data).covariance) < 1e-5
    for wrong in (optimizers.ConjugateGradient, lambda point: point, None):
        with pytest.raises(ValueError, match="or a function of"):
            mrmf.solve(PROBLEMS[0], wrong)


@pytest.mark.parametrize("name", ["function", "SteepestDescent", "NelderMead", "ParticleSwarm"])
def test_max_iterations_binds_every_optimiser(name):
    solver = half_steps if name == "function" else getattr(optimizers, name)(verbosity=0)
    with pytest.warns(mrmf.MRMFWarning, match="Raise max_iterations"):
        fit = mrmf.solve(PROBLEMS[0], solver, initial=[50 * np.eye(3)] * 2, max_iterations=2)
    assert fit.status is Status.MAX_ITERATIONS and fit.iterations in (2, 3)  # and back to the best


def test_an_optimisers_error_reaches_the_caller_of_solve_and_costs_a_race_one_run():
    def fragile(problem, start, callback):
        if np.array_equal(start, PROBLEMS[1].initial_point):
            callback(1.01 * start)
            raise ValueError("a slip of mine")
        return lbfgs(problem, start, callback)

    with pytest.raises(ValueError, match="a slip of mine"):
        mrmf.solve(PROBLEMS[1], fragile)
    with pytest.warns(mrmf.MRMFWarning, match="'mine' crashed on 1 of 3.*a slip") as caught:
        race = mrmf.race(PROBLEMS, {"mine": fragile, "paper": "square-root"})
    assert len(caught) == 1 and isinstance(race.traces["mine"][1].error, ValueError)
    assert np.isinf(race.evaluations["mine"]).tolist() == [False, True, False]
    assert race.evaluations["paper"][0] == sum(
        mrmf.solve(PROBLEMS[0], "square-root").evaluations.values()
    )
    assert "2 of 3" in str(race) and "preconditioner" in str(race)
    assert race.traces["mine"][0].preconditioner_calls > 0
    assert pickle.loads(pickle.dumps(race)).seconds.keys() == {"mine", "paper"}


@pytest.mark.parametrize("scale", [1, 1e4])
def test_converging_to_a_higher_minimum_is_a_failure(scale):
    line = manifolds.Euclidean(1)
    wells = pymanopt.function.autograd(line)(lambda x: scale * anp.sum((x**2 - 1) ** 2 + x / 1e3))
    solvers = {"near": "trust-regions", "also near": lbfgs}
    problems = [(pymanopt.Problem(line, wells), np.array([1.1]))]
    assert np.isfinite(list(mrmf.race(problems, solvers, 1e-2).seconds.values())).all()
    race = mrmf.race(problems, solvers | {"far": lambda p, x, callback: lbfgs(p, -x, callback)})
    assert {traces[0].status for traces in race.traces.values()} == {Status.CONVERGED}
    assert np.isfinite(list(race.seconds.values())).ravel().tolist() == [False, False, True]


def test_a_point_may_be_a_list(rng):
    product = manifolds.Product([manifolds.Sphere(6), manifolds.Stiefel(6, 2)])
    matrix = np.diag(np.arange(1.0, 7))

    @pymanopt.function.autograd(product)
    def cost(x, axes):
        return x @ matrix @ x + anp.trace(axes.T @ matrix @ axes @ np.diag([2.0, 1]))

    start = [np.ones(6) / 6**0.5, np.linalg.qr(rng.standard_normal((6, 2)))[0]]
    solvers = {"ours": "trust-regions", "mine": lbfgs}
    race = mrmf.race([(pymanopt.Problem(product, cost), start)], solvers)
    for name, (trace,) in race.traces.items():
        assert trace.history[-1].cost == pytest.approx(1 + 2 * 1 + 2)
        assert np.isfinite(race.evaluations[name][0])
    traces = {name: runs[0] for name, runs in race.traces.items()}
    ax = mrmf.plot.convergence(traces, quantity="cost_above_least", against="evaluations")
    assert ax.get_yscale() == "log"
    assert ax.lines[0].get_ydata()[0] == pytest.approx(cost(*start) - 5)


def test_the_seconds_leave_out_the_monitoring(monkeypatch):
    """On a clock that each gradient moves on by one second."""
    clock, line = [0.0], manifolds.Euclidean(1)
    function = pymanopt.function.numpy(line)

    def gradient(x):
        clock[0] += 1
        return 2 * x

    def halving(problem, x, callback):
        while True:
            callback(x := x - problem.riemannian_gradient(x) / 4)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    problem = pymanopt.Problem(
        line, function(lambda x: x @ x), euclidean_gradient=function(gradient)
    )
    race = mrmf.race([(problem, np.ones(1))], {"mine": halving})
    assert race.seconds["mine"] == race.evaluations["mine"] == 21


def test_a_long_race_shows_its_progress(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("mrmf._base.progress._PATIENCE", 0)
    mrmf.race(PROBLEMS, {"ours": "trust-regions"})
    assert "race" in capsys.readouterr().err


def test_bad_races():
    built_in, sphere = {"ours": "trust-regions"}, manifolds.Sphere(2)
    no_gradient = (
        pymanopt.Problem(sphere, pymanopt.function.numpy(sphere)(lambda x: x[0])),
        np.eye(2)[0],
    )
    for arguments, message in [
        ((PROBLEMS, ["trust-regions"]), "dict from label"),
        ((PROBLEMS[0], built_in), "must be a list"),
        (([PROBLEMS[0].problem], built_in), r"problems\[0\] must be a Regression, or a pair"),
        (([no_gradient], built_in), "has a gradient"),
        (([no_gradient], {"paper": "square-root"}), "needs a Regression"),
        ((PROBLEMS, built_in, -1), "tolerance"),
    ]:
        with pytest.raises(ValueError, match=message):
            mrmf.race(*arguments)


def test_the_regressions_have_the_condition_that_is_asked_for():
    (regression,) = mrmf.datasets.regressions(1, d=3, runs=8, condition=1e4, rng=0)
    assert np.linalg.cond(regression.noise.means[0]) == pytest.approx(1e4)
    with pytest.raises(ValueError, match="runs must be an integer of at least 4"):
        mrmf.datasets.regressions(1, d=3, runs=3)


def test_the_initial_point_is_the_default_start():
    for initial in (point := PROBLEMS[0].initial_point, PROBLEMS[0].unpack(point)):
        assert_allclose(mrmf.solve(PROBLEMS[0], initial=initial).history[0].point, point)


@pytest.mark.parametrize("derivatives", ["analytic", "autograd"])
def test_the_euclidean_derivatives_are_those_of_finite_differences(rng, derivatives):
    given = PROBLEMS[0]
    regression = Regression(given.groups, given.noise, penalty={0: 1}, derivatives=derivatives)
    problem, point = regression.problem, regression.initial_point
    step = 1e-5 * spd.unvectorize(rng.standard_normal((2, 6)))
    change = problem.cost(point + step) - problem.cost(point - step)
    assert change == pytest.approx(2 * np.vdot(problem.euclidean_gradient(point), step), rel=1e-5)
    change = problem.euclidean_gradient(point + step) - problem.euclidean_gradient(point - step)
    assert_allclose(change, 2 * problem.euclidean_hessian(point, step), atol=1e-7)


def test_conjugate_gradient_leaves_a_start_that_is_close():
    solver, start = optimizers.ConjugateGradient(verbosity=0), mrmf.solve(PROBLEMS[0]).covariances
    fit = mrmf.solve(PROBLEMS[0], solver, initial=[1.00002 * matrix for matrix in start])
    assert fit.converged and fit.iterations


def test_a_swarm_works_on_the_problem_itself():
    swarm = optimizers.ParticleSwarm(max_iterations=60, population_size=12, verbosity=0)
    assert mrmf.solve(PROBLEMS[0]).cost < swarm.run(PROBLEMS[0].problem).cost < np.inf


@pytest.mark.parametrize("levels", [1, 2])
def test_an_extra_cost_gives_the_error_bars_of_the_same_penalty(levels):
    joint = np.array([[1, 0.8], [0.8, 1]])[:levels, :levels]
    groups = [dict.fromkeys(range(levels), [[1.0]])]
    noise, last = NoiseModel.from_covariance(joint, {tuple(range(levels)): 21}), levels - 1
    penalised = Regression(groups, noise, penalty={last: 300})
    extra = Regression(groups, noise, extra_cost=lambda s: 300 * anp.log(s[last][0, 0]) ** 2)
    radii = [mrmf.solve(regression).error_radius() for regression in (penalised, extra)]
    assert radii[1] == pytest.approx(radii[0], rel=1e-6)


@pytest.mark.parametrize("geometry", ["affine-invariant", "bures-wasserstein"])
def test_the_turn_of_a_geometry_is_where_its_residual_is_largest(geometry):
    variances = np.linspace(0.01, 1, 1000)[:, None, None]
    residuals = GEOMETRIES[geometry].log(variances, np.ones_like(variances)).ravel()
    assert variances.flat[residuals.argmax()] == pytest.approx(GEOMETRIES[geometry].turn, abs=1e-3)
