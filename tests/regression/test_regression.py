"""The cost, its derivatives, and the paper's results about it."""

import pickle
from inspect import signature

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from helpers import cov, error, naive_log, penalised, random_spd, random_symmetric, three_matrices
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, sqrtm
from scipy.special import lambertw

import mrmf
from mrmf import NoiseModel, Regression, spd

FOUR_LEVELS = [(0, 1), (1, 2), (1, 2, 3), (3,)]  # the paper's table of coupling groups


def four_level_draws(rng, count):
    example, groups = mrmf.datasets.gaussian(2, [0.1, 0.5, 1.0]), []
    for levels, n in zip(FOUR_LEVELS, (15, 60, 120, 400), strict=True):
        rows = example.draw([count * n] * 4, rng)
        groups.append({level: cov(rows[level].reshape(count, n, 2)) for level in levels})
    return example, groups


def pick(groups, i):
    return [{level: stack[i] for level, stack in group.items()} for group in groups]


def stacked_logs(groups, matrices):
    return np.concatenate(
        [spd.vectorize(naive_log(matrices[i], g[i])) for g in groups for i in sorted(g)]
    )


def test_cost_is_the_papers_formula_on_its_four_level_table(rng):
    _, replicates = four_level_draws(rng, 300)
    noise, groups = NoiseModel.from_replicates(replicates), pick(replicates, 0)
    matrices, reference = random_spd(rng, 2, 4), random_spd(rng, 2)
    regression = Regression(
        groups,
        noise,
        penalty={0: 0.3, 2: 2, 3: 5},
        reference={2: reference},
        fixed={3: matrices[3]},
    )
    logs = stacked_logs(groups, matrices)
    expected = logs @ np.linalg.solve(block_diag(*map(noise.matrix, range(4))), logs)
    assert_allclose(regression.mahalanobis(matrices), expected)
    expected += (
        0.3 * error(np.eye(2), matrices[0])
        + 2 * error(reference, matrices[2])
        + 5 * error(np.eye(2), matrices[3])
    )
    assert_allclose(regression.cost(matrices), expected)
    assert_allclose(regression.problem.cost(regression.pack(matrices)), expected)
    assert_allclose(regression.unpack(regression.pack(matrices)), matrices)


def test_four_levels_beat_the_fine_datum(rng):
    example, replicates = four_level_draws(rng, 530)
    noise = NoiseModel.from_replicates(pick(replicates, slice(500)))
    regressions = [
        Regression(pick(replicates, i), noise, penalty={0: 0.1}) for i in range(500, 530)
    ]
    regressed = np.mean([error(example.covariance, mrmf.solve(r).covariance) for r in regressions])
    assert regressed < np.mean([error(example.covariance, r.groups[0][0]) for r in regressions])
    assert mrmf.cross_check(regressions[0]).agree


def test_basis_independence(rng):
    """The distance is the same with the inner and outer products of any tangent space."""
    noise, _, draws = three_matrices(3, 10)
    matrices = random_spd(rng, 3, 2)
    inverses = [np.linalg.inv(matrices[level]) for level in (0, 1, 1)]
    metric = block_diag(*(spd.vectorize(w @ spd.unvectorize(np.eye(6)) @ w) for w in inverses))
    gamma = block_diag(noise.matrix(0), noise.matrix(1)) @ metric
    logs = stacked_logs(draws[0], matrices)
    assert_allclose(
        Regression(draws[0], noise).mahalanobis(matrices),
        logs @ metric @ np.linalg.solve(gamma, logs),
    )


@pytest.mark.parametrize("units", [1.0, np.array([[1e-9], [1.0], [1e9]])])
def test_affine_invariance(rng, units):
    a, b, c = random_spd(rng, 3, 3, 200)
    maps, reference = units * rng.standard_normal((2, 3, 3)), random_spd(rng, 3)

    def solved(maps):
        groups = [
            {0: maps[0] @ a @ maps[0].T, 1: maps[1] @ b @ maps[1].T},
            {1: maps[1] @ c @ maps[1].T},
        ]
        references = {level: m @ reference @ m.T for level, m in enumerate(maps)}
        noise = NoiseModel.from_replicates(groups)
        return mrmf.solve(
            Regression(pick(groups, 0), noise, penalty={0: 2, 1: 2}, reference=references)
        )

    plain, mapped = solved([np.eye(3)] * 2), solved(maps)
    assert_allclose(mapped.cost, plain.cost)
    assert spd.distance(mapped.covariance, maps[0] @ plain.covariance @ maps[0].T) < 1e-5


@pytest.mark.parametrize("d", [1, 4])
@pytest.mark.parametrize("solver", ["trust-regions", "square-root"])
def test_control_variate_equation_has_its_lambert_w_root(d, solver):
    noise, means, draws = three_matrices(d, 40)
    q, gamma = d * (d + 1) // 2, noise.matrix(0)
    for groups in draws[:4]:
        coarse = spd.vectorize(naive_log(means[1], groups[0][1]))
        root = sqrtm(groups[0][0])
        target = spd.unvectorize(gamma[:q, q:] @ np.linalg.solve(gamma[q:, q:], coarse))
        x, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, target).T))
        assert x.max() < 1 / np.e
        expected = root @ (vectors * np.exp(lambertw(-x).real)) @ vectors.T @ root
        regression = Regression(groups, noise, fixed={1: means[1]})
        fit = mrmf.solve(regression, solver, initial=[groups[0][0], means[1]])
        assert spd.distance(fit.covariance, expected) < 1e-5


def test_mean_minimum_is_the_dimension_of_the_manifold():
    noise, means, draws = three_matrices(3, 60, draws=300)
    pair = NoiseModel.from_replicates([{i: [g[0][i] for g in draws] for i in (0, 1)}], means)
    minima = [mrmf.solve(Regression(g[:1], pair, fixed={1: means[1]})).mahalanobis for g in draws]
    assert np.mean(minima) == pytest.approx(6, rel=0.01)
    general = [mrmf.solve(Regression(g, noise)).mahalanobis for g in draws]
    assert np.mean(general) == pytest.approx(6, abs=3 * np.std(general) / np.sqrt(300))


def variants(derivatives):
    noise, means, draws = three_matrices(3, 10)
    pilot_free = mrmf.estimate(*mrmf.datasets.gaussian(3).draw((10, 200), 0)).regression
    return [
        penalised(draws[0], noise, derivatives=derivatives),
        Regression(draws[1], noise, fixed={1: means[1]}, derivatives=derivatives),
        penalised(three_matrices(1, 10)[2][0], three_matrices(1, 10)[0], derivatives=derivatives),
        Regression(pilot_free.groups, pilot_free.noise, penalty={0: 3}, derivatives=derivatives),
    ]


@pytest.mark.parametrize("derivatives", ["analytic", "autograd"])
def test_the_solvers_form_of_the_cost_is_the_plain_one(rng, derivatives):
    hi, lo = mrmf.datasets.gaussian(3).draw((10, 200), 0)
    defaults = [mrmf.estimate(hi).regression, mrmf.estimate(hi, lo).regression]  # bias; fixed level
    for regression in variants(derivatives) + defaults:
        start = regression.initial_point
        point = spd.exp(start, 0.3 * random_symmetric(rng, start.shape))
        assert_allclose(regression.problem.cost(point), regression.cost(regression.unpack(point)))


@pytest.mark.parametrize("derivatives", ["analytic", "autograd"])
def test_taylor_remainders(rng, derivatives):
    for regression in variants(derivatives):
        problem, shape = regression.problem, regression.initial_point.shape
        x = spd.exp(regression.initial_point, 0.1 * random_symmetric(rng, shape))
        u = spd.transport(np.eye(shape[-1]), x, random_symmetric(rng, shape))
        slope = np.sum(spd.inner(x, problem.riemannian_gradient(x), u))
        bend = np.sum(spd.inner(x, problem.riemannian_hessian(x, u), u))
        steps = np.array([1e-3, 1e-4])
        first = (
            np.array([problem.cost(spd.exp(x, t * u)) for t in steps])
            - problem.cost(x)
            - steps * slope
        )
        second = first - steps**2 * bend / 2
        assert np.log10(first[0] / first[1]) == pytest.approx(2, abs=0.05)
        assert np.log10(second[0] / second[1]) == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-7, 1e-5, 1e-3, 1])
def test_both_routes_agree_at_and_near_repeated_eigenvalues(rng, gap):
    for analytic, reference in zip(variants("analytic"), variants("autograd"), strict=True):
        shape = analytic.initial_point.shape
        x, u = (
            spd.exp(np.eye(shape[-1]), gap * random_symmetric(rng, shape)),
            random_symmetric(rng, shape),
        )
        for name, arguments in (
            ("cost", (x,)),
            ("riemannian_gradient", (x,)),
            ("riemannian_hessian", (x, u)),
        ):
            found, expected = (getattr(r.problem, name)(*arguments) for r in (analytic, reference))
            assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max(), equal_nan=False)


def test_problem_is_pymanopts_own_kind(rng):
    noise, _, draws = three_matrices(3, 10)
    regression = penalised(draws[0], noise)
    problem, x = regression.problem, regression.initial_point
    stock = pymanopt.manifolds.SymmetricPositiveDefinite(3, k=2)
    u, v = random_symmetric(rng, (2, 2, 3, 3))
    assert isinstance(problem, pymanopt.Problem)
    assert_allclose(problem.manifold.inner_product(x, u, v), stock.inner_product(x, u, v))
    short = 0.9 * u / stock.norm(x, u)
    assert_allclose(problem.manifold.retraction(x, short), stock.retraction(x, short))
    assert_allclose(problem.manifold.retraction(x, -3 * x), (10**0.5 - 3) * x)  # stock's is 2.5 x
    assert_allclose(
        *(stock.inner_product(x, a, problem.preconditioner(x, b)) for a, b in ((u, v), (v, u)))
    )
    cost = problem.cost(x)
    x *= 2  # a point changed in place must not hit a stale cache
    assert problem.cost(x) != cost
    assert pickle.loads(pickle.dumps(regression)).problem.cost(x) == problem.cost(x)


def test_extra_cost_moves_the_minimiser():
    noise, _, draws = three_matrices(3, 10)
    regression = penalised(draws[0], noise, extra_cost=lambda m: 1e3 * (anp.trace(m[0]) - 5) ** 2)
    check = mrmf.cross_check(regression)
    assert check.agree
    assert np.trace(check.trust_regions.covariance) == pytest.approx(5, abs=0.01)
    assert_allclose(regression.cost(check.trust_regions.covariances), check.trust_regions.cost)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": {0: -1}}, r"penalty\[0\].*negative"),
        ({"penalty": {0: np.nan}}, r"penalty\[0\].*finite"),
        ({"penalty": {2: 1}}, "penalty names level 2, which has no data"),
        ({"penalty": 0.1}, "penalty must be a dict"),
        ({"reference": {1: np.eye(2)}}, r"reference\[1\].*3 x 3"),
        ({"fixed": {1: -np.eye(3)}}, r"fixed\[1\].*not positive definite"),
        ({"fixed": {0: np.eye(3), 1: np.eye(3)}}, "nothing to estimate"),
        ({"derivatives": "symbolic"}, "unknown derivatives"),
        ({"extra_cost": lambda m: m[0]}, "extra_cost"),
        ({"groups": [{0: np.eye(3), 1: np.eye(3)}]}, "noise was made for 2"),
        ({"groups": [{0: np.eye(3), 1: np.eye(3)}, {0: np.eye(3)}]}, r"groups\[1\] has levels"),
        (
            {"groups": [{0: np.eye(3), 1: np.eye(3)}, {1: np.tri(3)}]},
            "group 1, level 1.*not symmetric",
        ),
        ({"noise": np.eye(18)}, "noise must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    noise, _, draws = three_matrices(3, 10)
    with pytest.raises(ValueError, match=message):
        Regression(**{"groups": draws[0], "noise": noise, **options})


def test_the_preconditioner_inverts_the_hessian_where_the_residuals_vanish(rng):
    noise, means, _ = three_matrices(3, 10)
    regression = Regression([means, {1: means[1]}], noise, penalty={0: 30, 1: 5}, reference=means)
    problem, x = regression.problem, regression.pack([means[0], means[1]])
    u = random_symmetric(rng, x.shape)
    assert_allclose(problem.preconditioner(x, problem.riemannian_hessian(x, u)), u, atol=1e-6)


def test_the_manifolds_transport_keeps_lengths(rng):
    noise, _, draws = three_matrices(3, 10)
    manifold = penalised(draws[0], noise).problem.manifold
    (a, b), u = random_spd(rng, 3, 2, 2), random_symmetric(rng, (2, 3, 3))
    assert manifold.norm(b, manifold.transport(a, b, u)) == pytest.approx(manifold.norm(a, u))


def test_an_extra_cost_may_be_an_array_with_no_axes_and_must_be_differentiable():
    noise, _, draws = three_matrices(3, 10)
    costs = (lambda m: anp.tensordot(m[0], np.eye(3)), lambda m: anp.trace(m[0]))
    with pytest.warns(mrmf.MRMFWarning, match="was learnt at"):  # this cost outweighs the data
        assert_allclose(*(mrmf.solve(penalised(draws[0], noise, extra_cost=c)).cost for c in costs))
    for cost in (lambda m: float(m[0][0, 0]), lambda m: np.linalg.slogdet(m[0])[1]):
        with pytest.raises(ValueError, match="autograd cannot differentiate extra_cost"):
            penalised(draws[0], noise, extra_cost=cost)


def test_the_manifold_keeps_pymanopts_argument_names():
    noise, _, draws = three_matrices(3, 10)
    manifold = penalised(draws[0], noise).problem.manifold
    stock = pymanopt.manifolds.SymmetricPositiveDefinite(3)
    for name in ("inner_product", "norm", "projection", "retraction", "transport", "pair_mean"):
        found, expected = (list(signature(getattr(m, name)).parameters) for m in (manifold, stock))
        assert found == expected
