import pickle

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymanopt.optimizers import ConjugateGradient
from scipy.linalg import expm
from scipy.optimize import least_squares
from series import sandwich, series, symmetric

import mrmf
from mrmf import geodesic_regression, spd
from mrmf._geodesic.cost import GeodesicCost
from mrmf._geodesic.problem import GeodesicProblem
from mrmf._regression.primitives import logm


def taylor_expm(a):
    result = term = anp.eye(a.shape[-1])
    for k in range(1, 12):
        term = term @ a / (16 * k)
        result = result + term
    for _ in range(4):
        result = result @ result
    return result


def formula(cost, point):
    b = logm(point)
    whiteners = taylor_expm(-anp.tensordot(cost.covariates, b[1:], 1) / 2) @ taylor_expm(-b[0] / 2)
    residuals = logm(whiteners @ cost.matrices @ anp.swapaxes(whiteners, 1, 2))
    squares = anp.sum(cost.weights[:, None, None] * (residuals - cost.controls) ** 2)
    penalty = cost.slope_penalty * anp.sum((b[1:] - cost.reference_slopes) ** 2)
    return (squares + penalty) / len(cost.matrices)


@pytest.mark.parametrize("spread", [0, 1e-9, 1e-6, 0.7])
def test_the_derivatives_are_those_of_autograd(rng, spread):
    """A spread of 0 puts the point at the identity, where every eigenvalue repeats."""
    z, matrices, weights = rng.normal(size=(6, 2)), expm(symmetric(rng, 6, 3)), rng.random(6)
    cost = GeodesicCost(z, matrices, weights, symmetric(rng, 6, 3), 2.0, symmetric(rng, 2, 3))
    problem = GeodesicProblem(cost)
    point, direction = expm(spread * symmetric(rng, 3, 3)), symmetric(rng, 3, 3)
    gradient = autograd.grad(lambda x: formula(cost, x))
    hessian = autograd.grad(lambda x: anp.sum(gradient(x) * direction))(point)

    assert problem.cost(point) == pytest.approx(formula(cost, point))
    assert_allclose(problem.euclidean_gradient(point), gradient(point), atol=1e-8)
    assert_allclose(problem.euclidean_hessian(point, direction), hessian, atol=1e-6)


@pytest.mark.parametrize("p", [0, 2])
def test_the_riemannian_derivatives_are_those_along_a_geodesic(rng, p):
    x, hi, lo, _ = series(rng, p=2, noise=0.8)
    fit = geodesic_regression(x if p else None, hi[:12], lo)
    problem, shape = fit.problem, fit.initial_point.shape
    point, direction = expm(symmetric(rng, *shape[:-1]) / 2), symmetric(rng, *shape[:-1])
    before, at, after = (problem.cost(spd.exp(point, t * direction)) for t in (-1e-4, 0, 1e-4))
    gradient = problem.riemannian_gradient(point)
    hessian = problem.riemannian_hessian(point, direction)
    assert spd.inner(point, gradient, direction).sum() == pytest.approx((after - before) / 2e-4)
    curvature = (after - 2 * at + before) / 1e-8
    assert spd.inner(point, hessian, direction).sum() == pytest.approx(curvature, rel=1e-5)


@pytest.mark.parametrize("p, noise", [(1, 0.3), (2, 0.3), (1, 2.0)])
def test_the_minimum_is_that_of_scipy(rng, p, noise):
    x, hi, _, _ = series(rng, rows=12, d=2, p=p, slope=1, noise=noise)

    def curve(numbers):
        logs = spd.unvectorize(numbers.reshape(p + 1, 3))
        return sandwich(expm(logs[0] / 2), expm(np.tensordot(x, logs[1:], 1)))

    best = least_squares(
        lambda v: spd.to_tangent(curve(v), hi).ravel(), np.zeros(3 * p + 3), ftol=1e-14, xtol=1e-14
    )
    fit = geodesic_regression(x, hi)
    assert spd.distance(fit.predict(x), curve(best.x)).max() < 1e-5
    total = np.sum(spd.distance(spd.frechet_mean(hi), hi) ** 2)
    assert fit.r_squared == pytest.approx(1 - 2 * best.cost / total)


def test_for_numbers_it_is_linear_regression_of_the_logarithms(rng):
    x, y = rng.uniform(280, 300, 20), rng.lognormal(size=20)
    fit, (slope, level) = geodesic_regression(x, y[:, None, None]), np.polyfit(x, np.log(y), 1)
    assert_allclose(fit.predict([250, 290]).ravel(), np.exp(level + slope * np.array([250, 290])))
    assert fit.slopes.item() / fit.intercept.item() == pytest.approx(slope)


def test_the_attributes_give_the_prediction(rng):
    x, hi, lo, _ = series(rng, p=2)
    x = x * [10, 0.1] + [293, -4]
    for fit in geodesic_regression(x, hi), geodesic_regression(x, hi[:12], lo):
        assert_allclose(fit.centre, x.mean(axis=0))
        tangents = np.tensordot(x - fit.centre, fit.slopes, 1)
        assert_allclose(fit.predict(x), spd.exp(fit.intercept, tangents))


def test_no_covariate_gives_the_frechet_mean(rng):
    hi = series(rng, noise=1.5).hi
    fit = geodesic_regression(None, hi)
    assert_allclose(fit.intercept, spd.frechet_mean(hi))
    assert fit.slopes.shape == (0, 3, 3) and fit.predict([1, 2]).shape == (2, 3, 3)
    assert_allclose(geodesic_regression(None, hi[:1]).predict(None), hi[:1])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("slope, noise", [(0.5, 3), (4, 0.3)])
def test_it_converges_on_widely_scattered_matrices_and_steep_trends(seed, slope, noise):
    x, hi, _, truth = series(np.random.default_rng(seed), 15, d=4, slope=slope, noise=noise)
    fit = geodesic_regression(x, hi)
    assert fit.converged
    assert np.sum(spd.distance(fit.predict(x), hi) ** 2) < np.sum(spd.distance(truth, hi) ** 2)


@pytest.mark.parametrize("paired", [None, 12])
def test_units_and_origins_have_no_say(rng, paired):
    x, hi, lo, _ = series(rng, p=2, bias=0.1)
    units, new_x = np.diag([1e-60, 1, 1e45]), x @ [[1e9, 1e-7], [0, 3e-7]] + [2e12, 0]

    def predictions(x, hi, lo):
        return geodesic_regression(x, hi[:paired], lo if paired else None).predict(x)

    found = predictions(new_x, sandwich(units, hi), sandwich(units, lo))
    assert spd.distance(found, sandwich(units, predictions(x, hi, lo))).max() < 1e-7


@pytest.mark.parametrize("paired", [8, None])
def test_matrices_on_a_geodesic_are_fitted_exactly(rng, paired):
    x, hi, lo, truth = series(rng, p=2, slope=1, noise=0, bias=0.3)
    fit = geodesic_regression(x, hi[:paired], lo if paired else None)
    assert spd.distance(fit.predict(x), truth).max() < 1e-5
    assert fit.r_squared == pytest.approx(1)


def test_identical_matrices_have_no_slope():
    stack = np.array([[[2.0, 1], [1, 3]]] * 30)
    fit = geodesic_regression(np.arange(30) % 7, stack[:10], stack)
    assert_allclose(fit.predict([0, 9]), stack[:2])
    assert (fit.r_squared, fit.gain) == (0, 0)
    assert_allclose(fit.interval(lambda f: f.intercept), stack[:2])


def test_its_problem_enters_a_race_and_takes_other_solvers(rng):
    x, hi, lo, _ = series(rng, noise=0.6)
    fits = geodesic_regression(x, hi), geodesic_regression(x, hi[:12], lo)
    solvers = {"trust-regions": "trust-regions", "CG": ConjugateGradient(verbosity=0)}
    problems = [(fit.problem, fit.initial_point) for fit in (*fits, geodesic_regression(None, hi))]
    race = mrmf.race(problems, solvers)
    assert np.isfinite([race.evaluations[name] for name in solvers]).all()
    other = geodesic_regression(x, hi[:12], lo, solver=solvers["CG"])
    assert spd.distance(other.predict(x), fits[1].predict(x)).max() < 1e-5


def test_a_solver_that_gives_up_is_not_passed_off_as_converged(rng):
    x, hi, _, _ = series(rng)
    with pytest.warns(mrmf.MRMFWarning, match="did not converge.*trust-regions"):
        fit = geodesic_regression(x, hi, solver=lambda problem, start, callback: start)
    assert not fit.converged and "stalled" in str(fit)
    with pytest.warns(mrmf.MRMFWarning, match="did not converge"):
        fit.interval(lambda f: f.intercept)


def test_the_error_of_a_users_solver_is_not_laid_to_the_data(rng):
    def singular(problem, start, callback):
        return np.linalg.inv(0 * start)

    with pytest.raises(ValueError, match=r"Singular matrix\. Use solver='trust-regions'"):
        geodesic_regression(*series(rng)[:2], solver=singular)


def test_a_trend_too_steep_for_floating_point_is_never_passed_off(rng):
    x = np.linspace(-1, 1, 20)
    hi = np.eye(2) * np.exp(np.outer(x, [1, -1]) + rng.normal(0, 0.1, (20, 2)))[:, None]
    far = np.append(x, np.linspace(1e3, 1e4, 20))
    with (
        pytest.warns(mrmf.MRMFWarning, match="one side"),
        pytest.raises(ValueError, match="orders"),
    ):
        geodesic_regression(far, hi, np.concatenate([hi, hi]))


def test_a_fit_pickles_and_leaves_its_inputs_alone(rng):
    data = series(rng)
    for array in data:
        array.flags.writeable = False
    fit = geodesic_regression(data.x, data.hi[:15], data.lo)
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy) == str(fit) and "15 fine and 40 coarse" in str(fit)
    assert_allclose(copy.interval(lambda f: f.slopes), fit.interval(lambda f: f.slopes))
    assert copy.problem.cost(copy.initial_point) == fit.problem.cost(fit.initial_point)
