from collections import Counter
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import error, penalised, random_spd, three_matrices
from pymanopt import optimizers

import mrmf
from mrmf import Regression, Status, spd
from mrmf._regression import Noise, TransportedGamma
from mrmf._solvers import agreement, run

CASES = [(4, 6), (4, 20), (9, 15), (9, 60)]


@pytest.mark.parametrize(("d", "n"), CASES)
@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.filterwarnings("ignore:The solvers (disagree|agree, but on a doubtful minimum)")
def test_trust_regions_converges_and_the_square_root_solver_agrees(d, n, fixed):
    noise, _, draws = three_matrices(d, n, draws=20 if d == 4 else 4)
    checks = [
        mrmf.cross_check(penalised(g, noise, fixed={1: g[1][1]} if fixed else None)) for g in draws
    ]
    assert all(check.trust_regions.converged for check in checks)
    assert all(check.agree == (check.distance <= 1e-5) for check in checks)
    assert np.mean([check.agree for check in checks]) >= 0.95


@pytest.mark.parametrize(("d", "n", "draws"), [(4, 6, 60), (9, 15, 40)])
@pytest.mark.parametrize("penalty", [{0: 0.1}, None])
@pytest.mark.filterwarnings("ignore:Level . (collapsed|reached a far minimum)")
def test_an_unpenalised_level_converges_or_reports_its_collapse(d, n, draws, penalty):
    noise, _, data = three_matrices(d, n, draws=draws)
    fits = [mrmf.solve(Regression(groups, noise, penalty=penalty)) for groups in data]
    assert {fit.status for fit in fits} == {Status.CONVERGED, Status.COLLAPSED}
    assert all(np.isfinite(fit.covariances).all() for fit in fits)
    for fit, groups in zip(fits, data, strict=True):
        if fit.converged and not fit.notes:
            assert np.linalg.eigvals(np.linalg.solve(groups[1][1], fit.covariances[1])).min() > 0.1
    collapsed = next(fit for fit in fits if not fit.converged)
    assert "penalty" in collapsed.message
    with pytest.raises(ValueError, match="no error bars"):
        collapsed.error_radius()


@pytest.mark.parametrize("name", ["TrustRegions", "ConjugateGradient", "SteepestDescent"])
def test_any_pymanopt_optimiser(name, capsys):
    noise, _, draws = three_matrices(2, 30)
    regression = Regression(draws[0], noise, penalty={0: 0.1}, fixed={1: draws[0][1][1]})
    expected, optimiser = mrmf.solve(regression), getattr(optimizers, name)(verbosity=0)
    direct = optimiser.run(regression.problem, initial_point=regression.initial_point)
    assert spd.distance(regression.unpack(direct.point)[0], expected.covariance) < 1e-4
    fit = mrmf.solve(regression, optimiser)
    assert (fit.converged, fit.solver) == (True, name)
    assert spd.distance(fit.covariance, expected.covariance) < 1e-5
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["NelderMead", "ParticleSwarm"])
@pytest.mark.filterwarnings("ignore:Stopped after")
def test_optimisers_without_derivatives(name):
    noise, _, draws = three_matrices(1, 30)
    regression = penalised(draws[0], noise)
    fit = mrmf.solve(
        regression,
        getattr(optimizers, name)(max_iterations=40, verbosity=0),
        initial=[[[1.0]], [[1.0]]],
    )
    assert fit.cost < fit.history[0].cost


def test_history_and_summary():
    noise, _, draws = three_matrices(4, 20)
    regression = penalised(draws[0], noise)
    fit = mrmf.solve(regression)
    costs = [step.cost for step in fit.history]
    assert len(costs) == fit.iterations + 1 > 1
    assert (np.diff(costs) < 1e-9).all()
    assert fit.cost == pytest.approx(regression.cost(fit.covariances))
    assert fit.mahalanobis == pytest.approx(regression.mahalanobis(fit.covariances))
    assert fit.gradient_norm < 1e-4 * fit.history[0].gradient_norm
    np.testing.assert_allclose(fit.precision @ fit.covariance, np.eye(4), atol=1e-10)
    np.testing.assert_array_equal(mrmf.solve(regression).covariance, fit.covariance)
    assert "converged" in str(fit)
    assert "0.1 on level 0" in str(fit)


@pytest.mark.parametrize("solver", ["trust-regions", "square-root"])
def test_a_start_at_the_minimiser_takes_no_step(solver):
    noise, means, _ = three_matrices(3, 10)
    fit = mrmf.solve(Regression([{0: means[0], 1: means[1]}, {1: means[1]}], noise), solver)
    assert (fit.converged, fit.iterations) == (True, 0)
    assert fit.cost == pytest.approx(0, abs=1e-20)


def test_an_unfinished_solve_says_so():
    noise, _, draws = three_matrices(4, 6)
    regression = penalised(draws[0], noise)
    with pytest.warns(mrmf.MRMFWarning, match="Raise max_iterations"):
        fit = mrmf.solve(regression, max_iterations=1)
    assert (fit.status, fit.iterations) == (Status.MAX_ITERATIONS, 1)
    with pytest.warns(mrmf.MRMFWarning, match="optimiser's own limits"):
        fit = mrmf.solve(regression, optimizers.SteepestDescent(max_iterations=3, verbosity=0))
    assert fit.status is Status.STALLED
    with pytest.warns(mrmf.MRMFWarning, match="disagree"):
        assert not mrmf.cross_check(regression, tolerance=1e-17).agree
    with pytest.raises(ValueError, match="unknown solver 'newton'"):
        mrmf.solve(regression, "newton")


def test_the_square_root_solver_uses_no_hand_derived_derivative(monkeypatch):
    noise, _, draws = three_matrices(4, 20)
    expected = mrmf.solve(penalised(draws[0], noise))
    for name in ("gradient", "hessian"):
        monkeypatch.delattr(f"mrmf._regression.derivatives.Expansion.{name}")
    assert (
        spd.distance(
            mrmf.solve(penalised(draws[0], noise), "square-root").covariance, expected.covariance
        )
        < 1e-5
    )


def test_error_bars_of_a_regression_cover():
    noise, means, draws = three_matrices(3, 60, draws=300)
    fits = [mrmf.solve(penalised(groups, noise)) for groups in draws[:150]]
    covered = [error(means[0], fit.covariance) <= fit.error_radius(0.9) ** 2 for fit in fits]
    assert 0.8 <= np.mean(covered) <= 0.97
    spread = np.std([fit.covariance for fit in fits], axis=0)
    np.testing.assert_allclose(
        np.mean([fit.standard_errors() for fit in fits], axis=0), spread, rtol=0.25
    )


@pytest.mark.parametrize("level", [0, 1])
def test_a_collapse_names_its_level(level):
    noise, means, draws = three_matrices(3, 10)
    initial = [means[i] * (1e-6 if i == level else 1) for i in (0, 1)]
    with pytest.warns(mrmf.MRMFWarning, match=f"Level {level} collapsed"):
        mrmf.solve(Regression(draws[0], noise), initial=initial)


def test_two_unfinished_solves_do_not_agree(monkeypatch):
    noise, _, draws = three_matrices(4, 6)
    monkeypatch.setattr(agreement, "run", partial(agreement.run, max_iterations=0))
    with pytest.warns(mrmf.MRMFWarning, match="disagree"):
        assert mrmf.cross_check(penalised(draws[0], noise)).distance < 1e-10


def test_the_square_root_solver_does_not_jump_to_a_far_minimum():
    noise, _, draws = three_matrices(4, 6, draws=40)
    groups = draws[28]  # without its bound on a step, L-BFGS ends in another minimum here
    assert mrmf.cross_check(penalised(groups, noise, fixed={1: groups[1][1]})).agree


class Uphill(optimizers.SteepestDescent):
    def run(self, problem, *, initial_point):
        problem.riemannian_gradient(initial_point)
        return SimpleNamespace(point=2 * initial_point)


@pytest.mark.parametrize(
    "optimiser",
    [
        optimizers.ParticleSwarm(verbosity=0),
        optimizers.NelderMead(max_iterations=5, verbosity=0),
        Uphill(),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Stopped after")
def test_no_optimiser_fails_or_ends_above_its_start(optimiser):
    regression = mrmf.estimate(*mrmf.datasets.gaussian(3, 0.1).draw((15, 300), 0)).regression
    fit = mrmf.solve(regression, optimiser)
    assert fit.cost <= fit.history[0].cost
    assert fit.cost == pytest.approx(regression.cost(fit.covariances))


SCALAR = mrmf.NoiseModel.from_replicates([{0: np.exp([-0.2, 0.2]).reshape(2, 1, 1)}])


def test_a_cross_check_warns_of_what_solve_would():
    regression = Regression([{0: [[1.0]]}], SCALAR, penalty={0: 2}, reference={0: [[0.01]]})
    with pytest.warns(mrmf.MRMFWarning, match="agree, but .* far minimum"):
        check = mrmf.cross_check(regression)
    assert "far minimum" in repr(check) and "far minimum" in check.square_root.notes[0]


@pytest.mark.parametrize("solver", ["trust-regions", "square-root"])
def test_a_maximum_or_a_saddle_is_no_minimiser(solver):
    """The residual -m log m is largest at 1 / e."""
    plane = mrmf.NoiseModel.from_covariance(np.eye(2), {(0,): 50})
    hill = Regression([{0: [[1.0]]}], SCALAR, extra_cost=lambda s: -99 * (s[0][0, 0] - 1) ** 2)
    for regression, initial in [
        (Regression([{0: [[1.0]]}], SCALAR), [[[1 / np.e]]]),
        (Regression([{0: np.eye(2)}], plane), [np.diag([1 / np.e, 1])]),
        (hill, None),
    ]:
        with pytest.warns(mrmf.MRMFWarning, match="maximum or a saddle"):
            fit = mrmf.solve(regression, solver, initial=initial, tolerance=1e-4)
        assert fit.status is Status.STALLED


def test_a_solve_at_the_rounding_floor_stops_and_says_so(rng):
    factor = np.linalg.qr(rng.standard_normal((4, 4)))[0] * np.geomspace(1, 1e-6, 4)
    noise = mrmf.NoiseModel.from_covariance(factor @ factor.T, {(0,): 20})
    for rows in rng.standard_normal((4, 20, 4)) @ factor.T:
        regression = Regression([{0: np.cov(rows.T)}], noise, penalty={0: 0.1})
        assert mrmf.solve(regression).converged
        with pytest.warns(mrmf.MRMFWarning, match="Rounding error hides"):
            fit = mrmf.solve(regression, tolerance=0)
        assert fit.status is Status.STALLED and fit.evaluations["cost"] < 30


class Counted(optimizers.TrustRegions):
    def run(self, problem, *, initial_point):
        self.calls = Counter()

        def counted(kind, function):
            return lambda *arguments: self.calls.update([kind]) or function(*arguments)

        stand_in = SimpleNamespace(
            manifold=problem.manifold,
            preconditioner=problem.preconditioner,
            cost=counted("cost", problem.cost),
            riemannian_gradient=counted("gradient", problem.riemannian_gradient),
            riemannian_hessian=counted("hessian", problem.riemannian_hessian),
        )
        return super().run(stand_in, initial_point=initial_point)


def test_evaluations_are_those_that_the_optimiser_asks_for(tmp_path):
    noise, _, draws = three_matrices(4, 20)
    regression = penalised(draws[0], noise)
    fit = mrmf.solve(regression, optimiser := Counted(verbosity=0))
    assert fit.evaluations == optimiser.calls and fit.evaluations["hessian"] > fit.iterations
    fit.save(tmp_path / "fit.npz")
    assert mrmf.Fit.load(tmp_path / "fit.npz").evaluations == fit.evaluations
    checked = run(regression, "square-root")
    assert checked.evaluations["gradient"] > checked.iterations
    assert not checked.evaluations["hessian"]


@pytest.mark.parametrize("solver", ["trust-regions", "square-root"])
def test_an_ill_conditioned_start_is_not_taken_for_a_minimiser(rng, solver):
    """There the inner product of a long step with itself can round to less than zero."""
    groups = [{0: np.eye(6), 1: np.eye(6)}, {1: np.eye(6)}]
    regression = mrmf.combine(groups, [20, 200]).regression
    for _ in range(10):
        axes = np.linalg.qr(rng.standard_normal((6, 6)))[0]
        start = axes * np.exp([15, 15, 3, 0, -15, -15]) @ axes.T
        fit = run(regression, solver, np.array([start + start.T] * 2) / 2, max_iterations=0)
        assert not fit.converged and fit.history[0].newton_step > 1


def test_a_start_is_never_far_above_the_data_themselves(rng):
    """Two residuals that must be all but equal, in axes that disagree."""
    a, b = random_spd(rng, 5, 2)
    turns = np.linalg.qr(rng.standard_normal((4, 5, 5)))[0]
    precision = np.kron(np.eye(2), 1e6 * np.array([[1, -1], [-1, 1]]) + np.diag([0, 1]))
    noise = Noise(TransportedGamma(((0, 1), (0, 1)), turns, precision, np.zeros(4)))
    regression = Regression([{0: a, 1: a}, {0: b, 1: b}], noise)
    assert regression.problem.cost(regression.initial_point) <= 1.000001 * regression.cost([b, b])
