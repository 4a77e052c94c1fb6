"""Each script runs with --quick, and what it wrote is checked. No time is asserted."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import benchmark_estimate
import geometries
import numpy as np
import pandas as pd
import pytest
import reference_weights
from distributed import LocalCluster
from helpers import random_spd
from matplotlib.image import imread
from numpy.testing import assert_allclose
from riemann import distance
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from support import common, random_problems, rivals, sources, sqg_solver, wide_problems
from support.streams import stream

import mrmf

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, fewer_draws):
    """In this process, which has the imports and the tables already."""

    def run(script, table=None, figures=0):
        path = str(ROOT / "experiments" / f"{script}.py")
        monkeypatch.setattr(sys, "argv", [path, "--quick", "--jobs", "1", "--out", str(tmp_path)])
        monkeypatch.chdir(tmp_path)
        runpy.run_path(path, run_name="__main__")
        assert "100%" in capsys.readouterr().err
        assert [imread(path).std() > 0.05 for path in tmp_path.glob("*.png")] == [True] * figures
        return pd.read_csv(tmp_path / f"{table or script}.csv")

    return run


def test_sqg_solver_matches_pyqg_jax():
    """The reference is from pyqg-jax 0.8.1, in double precision."""
    fields = sqg_solver.buoyancy(np.array([[1, 0.003, 0, 0.08, 4]]), 64, 4, 0.005, np.float64)
    expected = [
        8.398e-05,
        -6.4614e-04,
        -5.1794e-04,
        -0.155615,
        -0.897809,
        -0.304515,
        2.9785e-04,
        -2.0925e-04,
        -1.57316e-03,
    ]
    assert_allclose(sqg_solver.sensors(fields)[0], expected, atol=1e-6)


def test_the_committed_table_comes_from_the_solver():
    assert sources.SQG_TABLE.stat().st_size < 2e6
    with np.load(sources.SQG_TABLE) as table:
        assert (table["hi0"].shape, table["lo1"].shape) == ((2400, 9), (16000, 9))
        assert all(np.isfinite(table[name]).all() for name in table.files)
        assert_allclose(
            table["hi1"][:1], sqg_solver.observe(sqg_solver.parameters(1, 1), 128), atol=2e-3
        )
        assert_allclose(
            table["lo0"][:5], sqg_solver.observe(sqg_solver.parameters(0, 5), 16), atol=1e-3
        )


def test_no_sqg_trial_sees_a_pilot_row(rng):
    source = sources.source("sqg class 0")
    for pilot, drawn in zip(source.pilot, source.draw(1400, 10_000, rng), strict=True):
        assert not set(map(bytes, pilot)) & set(map(bytes, drawn))


def test_sqg_generate_on_a_dask_scheduler(tmp_path):
    command = [sys.executable, ROOT / "experiments/sqg_generate.py", "--quick", "--out", tmp_path]
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        command += ["--scheduler", cluster.scheduler_address]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0 and "100%" in result.stderr, result.stderr
    with np.load(tmp_path / "sqg.npz") as table:
        assert_allclose(
            table["hi1"], sqg_solver.observe(sqg_solver.parameters(1, 4), 32), atol=1e-4
        )


def test_sqg_metric_learning(run):
    table = run("sqg_metric_learning", figures=3).set_index("method")
    assert table.loc["pilot-free default", "metric intrinsic ratio"] < 0.5
    assert table.loc["pilot-free default", "relative error ratio"] < 0.7
    assert table.loc["EMF", "either failed"] > 0


def test_sqg_resolution(run):
    differences = run("sqg_resolution").pivot(index="class", columns="grid").iloc[:, -3:].to_numpy()
    assert (np.diff(differences) < 0).all()


def test_penalty_selection(run):
    for d, table in run("penalty_selection", figures=1).groupby("d"):
        assert table.query("chosen == 1")["error"].item() < 1.2 * table["error"].min()
        assert table["mahalanobis"].iloc[0] == pytest.approx(d * (d + 1) / 2, rel=0.6)
        assert table["error"].iloc[-1] > 2 * table["error"].min()


def test_gaussian_example(run, tmp_path):
    errors = run("gaussian_example", table="gaussian_errors", figures=3).pivot(
        index="budget", columns="method"
    )["median intrinsic"]
    assert (errors["paper's MRMF"] < errors["high-fidelity"]).all()
    assert (errors["our rule"] < errors["high-fidelity"]).all()
    settings = pd.read_csv(tmp_path / "gaussian_diagnostics.csv")
    assert (settings["fine runs"] + settings["coarse runs"] / 100 <= settings["budget"]).all()


def test_geometries(run):
    """With 60 runs the noise is small, so the five regressions have nearly one Euclidean error."""
    table = run("geometries").query("problem == 'all'").set_index("estimator")
    five = table.loc[[*geometries.CURVED, *geometries.FLAT], "euclidean"]
    assert five.max() < min(1, 2 * five.min())
    assert table.loc["low-fidelity", "affine-invariant"] > 5


def test_the_five_errors_are_pyriemanns(rng):
    names = ("riemann", "wasserstein", "euclid", "logeuclid", "logchol")
    a, b = random_spd(rng, 3, 2)
    expected = [getattr(distance, f"distance_{name}")(a, b) ** 2 for name in names]
    assert_allclose(geometries.errors(a, b), expected)


def test_tails(run):
    errors = run("tails").set_index("method")["error of the quantile"]
    assert errors["mrmf"] < min(errors["fine runs alone"], errors["mrmf, Gaussian"])


def test_solver_agreement(run):
    table = run("solver_agreement")
    assert (table["converged"] + table["collapsed"] == table["draws"]).all()
    assert table["agree"].mean() >= 2.7


def test_solver_comparison(run, tmp_path):
    table = run("solver_comparison", figures=2).groupby("solver").max(numeric_only=True)
    assert set(pd.read_csv(tmp_path / "solver_summary.csv")["value"]) == {2}  # the base case once
    assert len(table) == 7
    assert not pd.read_csv(tmp_path / "solver_grassmann.csv")["failure rate"][:2].any()
    large = pd.read_csv(tmp_path / "solver_large.csv").set_index("solver")
    assert large.loc["square-root, analytic", "largest distance to trust-regions"] < 1e-4
    assert table.loc["trust-regions", "failure rate"] == 0
    assert table.loc["trust-regions, autograd", "largest distance to trust-regions"] < 1e-5
    assert (
        table.loc["trust-regions", "median steps"] < table.loc["steepest descent", "median steps"]
    )


def test_accuracy(run, tmp_path):
    ratios = run("accuracy", figures=2).pivot(index="method", columns="problem")["intrinsic ratio"]
    assert {"LedoitWolf", "pilot's own covariance"} < set(ratios.index)
    assert ratios.loc["mrmf", "heat"] < 0.5
    wide = pd.read_csv(tmp_path / "accuracy_wide.csv").set_index("method")["Frobenius ratio"]
    assert wide["mrmf"] < min(wide["Anderson"], 0.5)
    of_mrmf, alone = pd.read_csv(tmp_path / "accuracy_three_models.csv")["intrinsic error"]
    assert of_mrmf < alone


def test_headline(run):
    table = run("headline").pivot(index="method", columns="problem")
    assert table.notna().all(axis=None)  # every rival on every problem
    assert table.loc["mrmf", ["intrinsic ratio", "Frobenius ratio"]].max() < 0.5


def test_matrices(run, tmp_path):
    ratios = run("matrices").set_index("method")["intrinsic ratio"]
    assert ratios[["combine", "mrmf", "LEMF"]].max() < 0.5
    assert pd.read_csv(tmp_path / "matrices_coverage.csv")["standard deviations"].min() > 0.6


def test_benchmark_noise(run, tmp_path):
    assert run("benchmark_noise")["largest distance"].max() < 1e-5
    assert pd.read_csv(tmp_path / "benchmark_closed_form.csv")["converged"].all()
    assert pd.read_csv(tmp_path / "benchmark_calibrate.csv")["d"].tolist() == [3]


def test_error_bars(run):
    narrow = run("error_bars").iloc[0]
    assert narrow.filter(like="coverage").min() >= 0.8
    assert 0.5 < narrow["stated / simulated worth"] < 2


def test_robustness(run):
    table = run("robustness")
    assert (table.query("case == 'few runs'")["ratio"] < 1).all()
    assert table["ratio"].median() < 0.7


def test_allocation(run):
    """The quick sweep has a split on either side of the best. The manual's claim is of the full
    one."""
    quick = run("allocation", figures=1).query("plan == 'intrinsic'")
    assert (quick["over the best of the sweep"] < 1).all()
    full = pd.read_csv(ROOT / "docs/results/allocation.csv")
    assert (full.query("plan == 'intrinsic'")["over the best of the sweep"] < 1.015).all()
    for _, sweep in full.query("plan == 'sweep'").groupby(["problem", "budget"]):
        assert 0 < sweep["error"].argmin() < len(sweep) - 1


def test_reference_weights(run):
    for _, table in run("reference_weights").groupby("problem"):
        few, many = table["coarse covariance"]
        assert few > max(many, 0.1)
    number = next(i for i in range(99) if random_problems.problem(i)[0].endswith("units"))
    (rows,) = common.in_parallel(reference_weights.measure, [(number, 3)], jobs=1)
    assert max(row["coarse covariance"] for row in rows) < 0.01


def test_ablation(run):
    table = run("ablation").set_index("without")
    assert table.loc["interpolation", "largest wide Frobenius"] > 1.3
    assert table.loc["the control variate", "narrow intrinsic"] != 1
    assert table.loc["neighbours", "narrow intrinsic"] == 1
    assert table.loc["the limits on predictions", "largest wide Frobenius"] > 3
    assert table.loc["the regression (the imputed covariance alone)", "narrow intrinsic"] > 1


def test_screening(run):
    table = run("screening")
    assert table["error over clean"].max() < 1.5
    assert table["without the screen"].median() > 10


def test_field_example(run):
    of_mrmf, *others = run("field_example", figures=1)["mean"]
    assert len(others) == 2
    assert of_mrmf < 0.5 * min(others)


def test_andersons_estimator_maximises_the_likelihood(rng):
    hi, lo = mrmf.datasets.gaussian(1, 0.5).draw((12, 60), rng)

    def surprise(p):
        factor = np.array([[p[2], 0], [p[3], p[4]]])
        joint = factor @ factor.T
        coupled = multivariate_normal.logpdf(np.hstack([hi, lo[:12]]), p[:2], joint)
        return -coupled.sum() - multivariate_normal.logpdf(lo[12:], p[1], joint[1, 1]).sum()

    best = minimize(surprise, [0, 0, 0.2, 0.1, 0.7]).x
    assert rivals.anderson(hi, lo)[0][0, 0] == pytest.approx(best[2] ** 2, rel=1e-4)


def test_one_form_of_ledoit_wolf_does_not_depend_on_units(rng):
    rows, units = rng.standard_normal((10, 3)) @ random_spd(rng, 3), np.array([1e-3, 1, 1e3])
    rescaled = rivals.ledoit_wolf(rows * units)[1]
    assert_allclose(rescaled, rivals.ledoit_wolf(rows)[1] * np.outer(units, units))
    assert_allclose(rescaled.diagonal(), np.var(rows * units, axis=0, ddof=1))


def test_one_form_of_the_interpolation_is_exact_for_cubics(rng):
    (fine, coarse), sizes = wide_problems.GRIDS["groundwater"], rng.standard_normal((9, 1))
    hi, lo = (sizes * np.outer(y**3, 1 - x).ravel() for y, x in (fine, coarse))
    assert_allclose(rivals.interpolated(lo, fine, coarse)[2], np.cov(hi.T), atol=1e-12)


def test_a_rival_keeps_one_form_for_all_trials_in_each_measure():
    errors = [[[1, 9], [2, 3]], [[5, 1], [3, 4]], [[1, 9], [3, 5]]]
    assert common.best_form(errors).tolist() == [[1, 3], [5, 4], [1, 5]]


def test_benchmark_solver(run):
    assert run("benchmark_solver")["largest excess"].abs().max() < 1e-6


def test_benchmark_estimate(run, tmp_path):
    run("benchmark_estimate")
    wide = pd.read_csv(tmp_path / "benchmark_wide.csv")
    assert (wide["fine outputs"][0], wide["coarse outputs"][0]) == (256, 36)


def test_the_benchmark_counts_the_memory_of_the_estimate_and_not_of_its_data(monkeypatch):
    monkeypatch.setattr(mrmf, "estimate", lambda rows: np.vstack([rows, rows]).sum())
    assert benchmark_estimate.peak_megabytes(np.ones((1000, 1000))) == pytest.approx(16, abs=0.2)


def test_the_benchmark_times_the_real_rival_and_keeps_the_two_apart(monkeypatch):
    hi, lo = mrmf.datasets.gaussian().draw((12, 100), 0)
    expected = mrmf.estimate(hi, lo, method="lemf", gain=0.9).covariance
    assert_allclose(benchmark_estimate.lemf(hi, lo), expected)
    seconds = {mrmf.estimate: 0.002, benchmark_estimate.lemf: 0.005}
    monkeypatch.setattr(common, "timed", lambda call, _: (seconds[call.func], None))
    row = benchmark_estimate.measure(4, 12, 100, 1)
    assert_allclose([row["ours ms"], row["lemf ms"], row["ratio"]], [2, 5, 0.4])


def test_trends(run):
    (row,) = run("trends", figures=1).to_dict("records")
    assert row["trend, mrmf"] < 0.5 < row["trend, logarithms"] < 2
    assert row["coverage, mrmf"] > 0.8 > row["width over good alone"]


def test_benchmark_trends(run):
    assert (run("benchmark_trends")["memory in stacks"] > 1).all()


def test_benchmark_spd(run, tmp_path):
    assert (run("benchmark_spd")["over pyRiemann"] > 0).all()
    errors = pd.read_csv(tmp_path / "benchmark_spd_accuracy.csv").set_index("smallest scale")
    assert errors["mrmf"].max() < 1e-5
    assert errors.loc[1.0, ["mrmf", "pyRiemann"]].to_numpy().max() < 1e-7


@pytest.mark.skipif(sys.platform != "linux", reason="It caps the address space.")
def test_benchmark_lazy(run):
    passes = run("benchmark_lazy").set_index("step")["passes over the copy"]
    assert 1 < passes["select"] < passes["estimate"] < 25


def test_benchmark_sample(run, monkeypatch):
    """The calls are real, and the clock is not: it gives 8 seconds over the number of workers."""
    made = []

    def timed(call):
        made.append(call())
        return 8 / call.keywords.get("n_jobs", 1), made[-1]

    monkeypatch.setattr(common, "timed", timed)
    table = run("benchmark_sample")
    assert [runs.shape for (runs,) in made[:2]] == [(16, 2), (16, 2)]
    assert table[["workers", "runs per second", "ratio"]].values.tolist() == [[1, 2, 1], [2, 4, 2]]


def test_no_stream_repeats_another_or_an_integer_seed():
    names = [(0,), (0, 0), ("a",), ("a", 0), ("a", 1), (1, "a"), ("a", 0, 0)]
    generators = [stream(*name) for name in names] + [np.random.default_rng(i) for i in range(99)]
    numbers = np.array([generator.random(20) for generator in generators])
    assert len(np.unique(numbers)) == numbers.size
    assert stream("a", 1).random() == stream("a", 1).random()


def test_no_script_seeds_a_generator_of_its_own():
    seeding = re.compile(r"default_rng\(|rng=\d")
    found = [p.name for p in ROOT.glob("experiments/**/*.py") if seeding.search(p.read_text())]
    assert sorted(found) == ["sqg_solver.py", "streams.py"]
