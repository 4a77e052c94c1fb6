"""What a release offered. Add to these tables with each release; never change or drop an entry."""

import dataclasses
import inspect
from operator import attrgetter

import numpy as np
import pytest
from helpers import UNCHECKED

import mrmf

FIRST_RELEASE = {
    "Calibration.load": lambda path: 0,
    "Calibration.save": lambda self, path: 0,
    "Fit.error_radius": lambda self, probability=0.9: 0,
    "Fit.standard_errors": lambda self: 0,
    "NoiseModel.from_replicates": lambda groups, means=None, *, shrinkage=None: 0,
    "NoiseModel.matrix": lambda self, group: 0,
    "Regression": lambda groups, noise, *, penalty=None, reference=None, fixed=None, extra_cost=None, derivatives=None: 0,
    "Regression.cost": lambda self, covariances: 0,
    "Regression.mahalanobis": lambda self, covariances: 0,
    "Regression.pack": lambda self, covariances: 0,
    "Regression.unpack": lambda self, point: 0,
    "allocate": lambda pilots=None, costs=None, budget=None, *, criterion=None, variances=None, correlations=None, nan_policy="raise": 0,
    "calibrate": lambda *pilots, sizes, rng=None, reference="low-fidelity", fix_coarse=True, replicates=None, penalties=None, trials=32, nan_policy="raise": 0,
    "cross_check": lambda regression, *, tolerance=1e-5: 0,
    "estimate": lambda *samples, groups=None, method="mrmf", solver="trust-regions", gain=None, calibration=None, nan_policy="raise": 0,
    "sample": lambda models, inputs, sizes, *, n_jobs=None, batch_size=None, checkpoint=None, retry_failed=False, progress=True: 0,
    "solve": lambda regression, solver="trust-regions", *, initial=None, tolerance=1e-6, max_iterations=None: 0,
    "spd.distance": lambda a, b: 0,
    "spd.exp": lambda base, tangent: 0,
    "spd.frechet_mean": lambda points, weights=None: 0,
    "spd.geodesic": lambda start, end, t: 0,
    "spd.inner": lambda base, u, v: 0,
    "spd.log": lambda base, point: 0,
    "spd.transport": lambda start, end, tangent: 0,
    "spd.unvectorize": lambda vector: 0,
    "spd.vectorize": lambda matrix: 0,
    "plot.cone": lambda points=None, *, geodesics=None, paths=None, ax=None: 0,
    "plot.convergence": lambda fits, *, quantity="newton_step", against="iteration", ax=None: 0,
    "plot.correlation": lambda fit, *, ax=None: 0,
    "plot.cost_slice": lambda fits, *, ax=None: 0,
    "plot.coupling": lambda design, *, ax=None: 0,
    "plot.ellipses": lambda estimates, samples=None, *, columns=(0, 1), probability=0.9, ax=None: 0,
    "plot.penalty_selection": lambda calibration, *, ax=None: 0,
    "datasets.Example.draw": lambda self, sizes, rng=None: 0,
    "datasets.Example.inputs": lambda self, runs, rng=None: 0,
    "datasets.gaussian": lambda d=4, noise=0.7, rng=0: 0,
    "datasets.heat": lambda cells=(1024, 16): 0,
    "metric_learning.geometric_mean_metric": lambda means, covariances, t=0.1: 0,
    "metric_learning.mean_relative_error": lambda estimate, truth, points: 0,
}  # fmt: skip
SECOND_RELEASE = {
    "Fit.draws": lambda self, count, rng=None: 0,
    "Fit.interval": lambda self, function, probability=0.9: 0,
    "Fit.labelled": lambda self, values, dim="mode": 0,
    "Fit.load": lambda path: 0,
    "Fit.log_likelihood": lambda self, rows: 0,
    "Fit.modes": lambda self, k: 0,
    "Fit.save": lambda self, path: 0,
    "Fit.simulate": lambda self, count, rng=None: 0,
    "NoiseModel.from_replicates": lambda groups, means=None, *, geometry="affine-invariant": 0,
    "calibrate": lambda *pilots, sizes, rule="accurate": 0,
    "estimate": lambda *samples, screen=True: 0,
    "sample": lambda models, inputs, sizes, *, vectorized=True, timeout=None, executor=None: 0,
    "plot.modes": lambda fit, k=3, *, ax=None: 0,
    "plot.std": lambda fit, probability=0.9, *, ax=None: 0,
    "datasets.plume": lambda cells=(32, 8): 0,
}
THIRD_RELEASE = {
    "estimate": lambda *samples, reference=None, rows=None, run_dim=None: 0,
    "Fit.modes": lambda self, k, weights=None: 0,
    "Fit.simulate": lambda self, count, rng=None, *, gaussian=True: 0,
    "select": lambda lo, n, *, after=(), rng=None, run_dim=None: 0,
}
FOURTH_RELEASE = {
    "allocate": lambda pilots=None, costs=None, budget=None, *, accuracy=None, run_dim=None: 0,
    "calibrate": lambda *pilots, sizes, run_dim=None: 0,
    "Fit.log_likelihood": lambda self, rows, *, run_dim=None: 0,
    "combine": lambda groups, runs, *, solver="trust-regions": 0,
    "NoiseModel.from_covariance": lambda joint, sizes: 0,
    "plot.performance_profile": lambda costs, *, ax=None: 0,
    "spd.from_tangent": lambda base, vectors: 0,
    "spd.to_tangent": lambda base, points: 0,
}
FIFTH_RELEASE = {
    "datasets.regressions": lambda count, d=4, runs=20, condition=None, rng=None: 0,
    "geodesic_regression": lambda x, hi, lo=None, solver="trust-regions": 0,
    "GeodesicFit.interval": lambda self, function, probability=0.9: 0,
    "GeodesicFit.predict": lambda self, x: 0,
    "plot.trend": lambda fit, *, entries=None, covariate=0, probability=0.9, ax=None: 0,
    "race": lambda problems, solvers, tolerance=1e-6, max_iterations=None: 0,
}
RELEASES = FIRST_RELEASE, SECOND_RELEASE, THIRD_RELEASE, FOURTH_RELEASE, FIFTH_RELEASE
METHODS = (
    "mrmf high-fidelity low-fidelity emf emf-truncated lemf blue-euclidean blue-log-euclidean "
    "blue-log-cholesky"
)
ATTRIBUTES = {
    "fit": "covariances mean names groups method solver status message history cost mahalanobis "
    "gradient_norm regression reference_weights gain notes covariance precision sizes converged "
    "iterations penalty reference std operator effective_runs evaluations",
    "iterate": "cost gradient_norm newton_step seconds point",
    "regression": "groups noise penalty reference fixed problem initial_point names",
    "noise": "levels dimension means shrinkage geometry names",
    "calibration": "groups noise penalty reference fix_coarse penalties mahalanobis "
    "mahalanobis_error names dimension sizes target",
    "check": "trust_regions square_root distance agree",
    "plan": "sizes order cost budget gain criterion accuracy",
    "example": "models costs parameters mean covariance",
    "race": "evaluations seconds traces",
    "trace": "solver point status message history evaluations preconditioner_calls error",
    "trend": "intercept slopes centre r_squared gain status message converged problem "
    "initial_point",
}
EXAMPLE = mrmf.datasets.gaussian(3, 0.001)


@pytest.mark.parametrize(
    ("name", "released"), [entry for release in RELEASES for entry in release.items()]
)
def test_a_signature_only_gains_optional_arguments(name, released):
    then = inspect.signature(released).parameters
    now = inspect.signature(attrgetter(name)(mrmf)).parameters
    for position, (key, old) in enumerate(then.items()):
        assert (now[key].kind, now[key].default) == (old.kind, old.default)
        assert old.kind is old.KEYWORD_ONLY or list(now)[position] == key
    assert all(now[key].default is not inspect.Parameter.empty for key in now.keys() - then.keys())


def test_results_keep_their_types_and_attributes():
    fit = mrmf.estimate(*EXAMPLE.draw((20, 200), 0))
    calibration = mrmf.calibrate(
        *EXAMPLE.draw((2000, 2000), 0), sizes=(20, 200), rng=0, penalties=[1], trials=2
    )
    race = mrmf.race(mrmf.datasets.regressions(1, rng=0), {"ours": "trust-regions"})
    results = {
        "race": (race, mrmf.Race),
        "trace": (race.traces["ours"][0], mrmf.Trace),
        "trend": (mrmf.geodesic_regression(None, fit.covariances), mrmf.GeodesicFit),
        "fit": (fit, mrmf.Fit),
        "iterate": (fit.history[0], tuple),
        "regression": (fit.regression, mrmf.Regression),
        "noise": (calibration.noise, mrmf.NoiseModel),
        "calibration": (calibration, mrmf.Calibration),
        "check": (mrmf.cross_check(fit.regression), mrmf.CrossCheck),
        "plan": (mrmf.allocate(costs=[1, 0.1], budget=20, correlations=[1, 0.9]), mrmf.Plan),
        "example": (EXAMPLE, mrmf.datasets.Example),
    }
    for key, (result, kind) in results.items():
        assert isinstance(result, kind)
        assert [name for name in ATTRIBUTES[key].split() if not hasattr(result, name)] == []
    statuses = "converged max-iterations stalled collapsed indefinite singular"
    for value in statuses.split():
        assert mrmf.Status[value.upper().replace("-", "_")].value == value
    assert issubclass(mrmf.MRMFWarning, UserWarning)


@pytest.mark.parametrize("method", METHODS.split())
def test_shapes_of_every_method(method):
    hi, lo = EXAMPLE.draw((20, 200), 0)
    for columns, d in ((slice(None), 3), (0, 1)):
        fit = mrmf.estimate(hi[:, columns], lo[:, columns], method=method)
        assert type(fit.covariances) is tuple
        assert [matrix.shape for matrix in fit.covariances] == [(d, d)] * 2
        assert (fit.covariance.shape, fit.precision.shape, fit.mean.shape) == ((d, d), (d, d), (d,))
        assert (fit.sizes, fit.groups) == ((20, 200), {(0, 1): 20, (1,): 180})


@pytest.mark.filterwarnings("ignore:With .* fine runs")
@pytest.mark.parametrize("n", [4, 10, 11, 40])
@pytest.mark.filterwarnings(f"ignore:{UNCHECKED}")
def test_the_regression_of_narrow_data_is_in_the_outputs_themselves(n):
    fit = mrmf.estimate(*mrmf.datasets.heat().draw((n, 300), 0))
    assert fit.reference[0].shape == fit.standard_errors().shape == (10, 10)
    assert isinstance(fit.error_radius(), float)
    assert np.linalg.eigvalsh(fit.covariance)[0] > 0
    assert fit.regression.cost(fit.covariances) == pytest.approx(fit.cost)
    assert mrmf.spd.distance(mrmf.solve(fit.regression).covariance, fit.covariance) < 1e-6


def test_a_fit_is_built_from_covariances():
    fit = mrmf.Fit(covariances=(np.diag([4.0, 9]),), names=("lift", "drag"), mean=np.zeros(2))
    assert fit.std.tolist() == [2, 3]
    assert "lift 2, drag 3" in str(fit)
    assert dataclasses.replace(fit, covariances=(np.eye(3),)).precision.shape == (3, 3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.covariances = ()
    with pytest.raises(ValueError, match="tuple of square matrices"):
        mrmf.Fit(covariances=np.eye(2))


def test_the_covariances_of_an_estimate_are_replaced():
    fit = mrmf.estimate(*EXAMPLE.draw((20, 200), 0))
    larger = dataclasses.replace(fit, covariances=tuple(4 * c for c in fit.covariances))
    assert np.array_equal(larger.std, 2 * fit.std)
    assert np.array_equal(larger.covariances[1], 4 * fit.covariances[1])
    assert (larger.sizes, larger.error_radius()) == (fit.sizes, fit.error_radius())
    assert mrmf.Fit(covariances=fit.covariances, regression=fit.regression).penalty == fit.penalty


@pytest.mark.filterwarnings("ignore:No run has a value")
def test_a_replaced_field_keeps_its_shape_and_its_empty_cells():
    hi, lo = mrmf.datasets.plume((6, 3)).draw((20, 60), 0)
    hi[:, 0, 0] = np.nan
    fit = mrmf.estimate(hi, lo, nan_policy="omit")
    larger = dataclasses.replace(fit, covariances=(4 * fit.covariance,))
    np.testing.assert_allclose(larger.std, 2 * fit.std)
    assert larger.modes(1)[0] == pytest.approx(4 * fit.modes(1)[0])
