import pickle

import autograd.numpy as anp
import numpy as np
import pytest
from helpers import cov, random_spd, random_symmetric
from numpy.testing import assert_allclose
from pymanopt.optimizers import ConjugateGradient
from riemann import distance, mean, tangentspace
from scipy.linalg import sqrtm

import mrmf
from mrmf import NoiseModel, Regression, spd
from mrmf._regression import geometry

BURES = "bures-wasserstein"


def covariances(d, n, count, seed=0, noise=0.1):
    """Stacks of coupled fine and coarse covariances, and of further coarse ones."""
    example, rng = mrmf.datasets.gaussian(d, noise), np.random.default_rng(seed)
    hi, lo = (rows.reshape(count, n, d) for rows in example.draw((count * n,) * 2, rng))
    more = example.draw((0, 10 * count * n), rng)[1].reshape(count, -1, d)
    return cov(hi), cov(lo), cov(more)


def posed(d=3, n=20, name=BURES, scale=1.0, draw=0, **options):
    a, b, c = (scale * stack for stack in covariances(d, n, 404))
    noise = NoiseModel.from_replicates([{0: a[4:], 1: b[4:]}, {1: c[4:]}], geometry=name)
    reference = dict.fromkeys((0, 1), c[draw])
    return Regression(
        [{0: a[draw], 1: b[draw]}, {1: c[draw]}], noise, reference=reference, **options
    )


def test_the_noise_is_the_mean_outer_product_of_pyriemanns_logarithms():
    a, b, _ = covariances(3, 8, 600)
    noise = NoiseModel.from_replicates([{0: a, 1: b}], geometry=BURES)
    for centre, stack in zip(noise.means, (a, b), strict=True):
        assert_allclose(centre, mean.mean_wasserstein(stack, tol=1e-13, maxiter=500), rtol=1e-7)
    logs = map(tangentspace.log_map_wasserstein, (a, b), noise.means)
    logs = np.hstack([spd.vectorize(log) for log in logs])
    assert_allclose(noise.matrix(0), logs.T @ logs / 600, rtol=1e-8, atol=1e-12)
    assert noise.geometry == BURES
    assert BURES in repr(noise)
    assert NoiseModel.from_replicates([{0: a}]).geometry == "affine-invariant"


def test_the_cost_is_the_formula(rng):
    regression, sigma = posed(penalty={0: 0.7, 1: 3}), random_spd(rng, 3, 2)
    expected = 0
    for index, group in enumerate(regression.groups):
        roots = {level: sqrtm(sigma[level] @ datum).real for level, datum in group.items()}
        r = np.hstack([spd.vectorize(x + x.T - 2 * sigma[level]) for level, x in roots.items()])
        expected += r @ np.linalg.solve(regression.noise.matrix(index), r)
    assert regression.mahalanobis(sigma) == pytest.approx(expected)
    for level, weight in regression.penalty.items():
        apart = distance.distance_wasserstein(sigma[level], regression.reference[level])
        expected += weight * apart**2
    assert regression.cost(sigma) == pytest.approx(expected)
    assert regression.problem.cost(regression.pack(sigma)) == pytest.approx(expected)


@pytest.mark.parametrize("where", ["start", "datum", "identity"])
def test_derivatives_match_finite_differences_also_at_repeated_eigenvalues(where, rng):
    regression = posed(penalty={0: 0.7, 1: 3})
    if where == "identity":
        groups = [{0: np.eye(3), 1: np.eye(3)}, {1: 2 * np.eye(3)}]
        regression = Regression(groups, regression.noise, penalty={0: 0.7})
    x = regression.initial_point if where == "start" else np.array([np.eye(3)] * 2)
    problem, u, h = regression.problem, random_symmetric(rng, x.shape), 1e-4
    behind, here, ahead = (problem.cost(spd.exp(x, t * u)) for t in (-h, 0, h))
    slope = spd.inner(x, problem.riemannian_gradient(x), u).sum()
    bend = spd.inner(x, problem.riemannian_hessian(x, u), u).sum()
    assert slope == pytest.approx((ahead - behind) / (2 * h), rel=1e-4, abs=1e-3)
    assert bend == pytest.approx((ahead - 2 * here + behind) / h**2, rel=1e-5)


def test_one_dimension_has_a_closed_form():
    """The residual 2 sqrt(sigma s) - 2 sigma is set to its control variate's: a quadratic."""
    a, b, c = (stack.ravel() for stack in covariances(1, 12, 500, noise=0.003))
    stacks = {0: a.reshape(-1, 1, 1), 1: b.reshape(-1, 1, 1)}
    noise = NoiseModel.from_replicates([stacks], geometry=BURES)
    assert noise.means[0].item() == pytest.approx(np.mean(np.sqrt(a)) ** 2)
    gamma = noise.matrix(0)
    for i in np.flatnonzero(b < 2 * c)[:4]:
        wanted = gamma[0, 1] / gamma[1, 1] * 2 * (np.sqrt(c[i] * b[i]) - c[i])
        expected = ((np.sqrt(a[i]) + np.sqrt(a[i] - 2 * wanted)) / 2) ** 2
        regression = Regression([{0: [[a[i]]], 1: [[b[i]]]}], noise, fixed={1: [[c[i]]]})
        for solver in ("trust-regions", "square-root"):
            fit = mrmf.solve(regression, solver)
            assert fit.covariance.item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "options", [{"penalty": {0: 0.1, 1: 20}}, {"penalty": {0: 1e4}}, {"fixed": {1: 2 * np.eye(3)}}]
)
@pytest.mark.filterwarnings("ignore:The solvers agree, but")
def test_the_solvers_agree(options):
    regression = posed(**options)
    check = mrmf.cross_check(pickle.loads(pickle.dumps(regression)))
    fit = check.trust_regions
    assert check.agree and fit.iterations < 20
    assert fit.mahalanobis == pytest.approx(regression.mahalanobis(fit.covariances))
    assert fit.cost == pytest.approx(regression.cost(fit.covariances))


def test_it_is_a_problem_for_any_optimiser_and_takes_an_extra_cost():
    regression = posed(d=2, penalty={0: 0.1, 1: 20})
    optimiser = ConjugateGradient("PolakRibiere", verbosity=0, max_iterations=30)
    point = optimiser.run(regression.problem, initial_point=regression.initial_point).point
    assert spd.distance(regression.unpack(point)[0], mrmf.solve(regression).covariance) < 1e-4
    held = posed(d=2, extra_cost=lambda sigma: 1e7 * (anp.trace(sigma[0]) - 0.5) ** 2)
    assert np.trace(mrmf.solve(held).covariance) == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("solver", ["trust-regions", "square-root"])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_common_unit_changes_only_the_weights(scale, solver):
    plain, scaled = (
        mrmf.solve(posed(scale=s, penalty={0: 5 / s, 1: 20 / s}), solver) for s in (1, scale)
    )
    assert_allclose(scaled.covariance / scale, plain.covariance, rtol=1e-4)
    assert abs(scaled.iterations - plain.iterations) <= 2


def test_error_bars_are_near_those_of_the_papers_geometry():
    """With many runs, every geometry has the same Gaussian limit."""
    radii = [mrmf.solve(posed(2, 200, name)).error_radius() for name in (BURES, "affine-invariant")]
    assert radii[0] == pytest.approx(radii[1], rel=0.1)


def test_the_summary_names_it_also_after_loading(tmp_path):
    mrmf.solve(posed(penalty={0: 0.1, 1: 10})).save(tmp_path / "fit.npz")
    assert BURES in str(mrmf.Fit.load(tmp_path / "fit.npz"))


def test_three_functions_make_a_new_geometry(monkeypatch):
    """The Euclidean one, whose regression is generalised least squares."""
    flat = geometry.Geometry(
        lambda a, b: b - a, lambda a, b: anp.sum((a - b) ** 2, axis=(-2, -1)), lambda s: s.mean(0)
    )
    monkeypatch.setitem(geometry.GEOMETRIES, "flat", flat)
    regression = posed(name="flat", n=50, penalty={0: 2}, fixed={1: np.eye(3)})
    precision = np.linalg.inv(regression.noise.matrix(0))[:6]
    data = spd.vectorize([regression.groups[0][0], regression.groups[0][1] - np.eye(3)]).ravel()
    right = precision @ data + 2 * spd.vectorize(regression.reference[0])
    expected = spd.unvectorize(np.linalg.solve(precision[:, :6] + 2 * np.eye(6), right))
    assert_allclose(mrmf.solve(regression).covariance, expected, rtol=1e-5)


def test_bad_requests():
    stack, units = covariances(2, 20, 50)[0], np.diag([1, 1e9])
    with pytest.raises(ValueError, match="geometry.*bures-wasserstein"):
        NoiseModel.from_replicates([{0: stack}], geometry="bures")
    with pytest.raises(ValueError, match="condition number.*common scale"):
        NoiseModel.from_replicates([{0: units @ stack @ units}], geometry=BURES)
    with pytest.raises(ValueError, match="no analytic derivatives"):
        posed(derivatives="analytic")
