# %% [markdown]
# # 8. Why definiteness matters downstream
#
# **You will learn** what an indefinite covariance does to a Kalman update and to metric learning.
# An *indefinite* matrix has a negative eigenvalue, so it gives some combination of the outputs a
# negative variance.
#
# ## A Kalman update
#
# The *state* is the temperature at ten points of a rod. We measure four of them. A *Kalman update*
# then corrects our guess of all ten, by $K$ times the gap between the readings and that guess. It
# needs the state's covariance $P$, which we estimate from an *ensemble* of 12 fine and 400 coarse
# runs:
#
# $$K = P H^T (H P H^T + R)^{-1}, \qquad P^+ = P - K H P.$$
#
# $H$ picks the measured points, $R$ is the covariance of the sensors' errors, and $P^+$ is the
# covariance that is left after the update. If $P$ is indefinite, then $H P H^T + R$ can be almost
# singular, and its inverse huge.
#
# The coarse model has six cells where the fine one has 1,024, so it is really wrong. We compare
# each model alone, the Euclidean control variate EMF of [lesson 5](5_control_variates.md), and
# mrmf's default. Each estimator also supplies the mean, which is our first guess.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np

import mrmf
from mrmf import spd
from mrmf.metric_learning import geometric_mean_metric

# We count the invalid estimates ourselves. Lesson 9 explains runs that no fine run has checked.
warnings.filterwarnings("ignore", "The .* estimate is (indefinite|singular)")
warnings.filterwarnings("ignore", ".*beyond any that a fine run has checked")
rng, rod = np.random.default_rng(0), mrmf.datasets.heat(cells=(1024, 6))
states = rod.draw((500, 0), rng)[0]
H = np.eye(10)[[1, 2, 3, 7]]
ensembles = [rod.draw((12, 400), rng) for _ in range(100)]
methods = ("high-fidelity", "low-fidelity", "emf", "mrmf")
fits = {m: [mrmf.estimate(*rows, method=m, screen=False) for rows in ensembles] for m in methods}


def update(fit, sensor_error=0.01):
    """Return the error of the updated state, and the smallest variance that the update claims."""
    P = fit.covariance
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + sensor_error**2 * np.eye(4))
    readings = states @ H.T + sensor_error * np.random.default_rng(1).standard_normal((500, 4))
    updated = fit.mean + (readings - H @ fit.mean) @ K.T
    return np.sqrt(np.mean((updated - states) ** 2)), np.diag(P - K @ H @ P).min()


results = {m: np.array([update(fit) for fit in fits[m]]) for m in methods}
for method, (error, variance) in ((m, results[m].T) for m in methods):
    errors = f"median error {np.median(error):.3f}, worst {error.max():.2f}"
    print(f"{method:14} {errors}, negative variances in {sum(variance < 0)}%")

_, ax = plt.subplots(layout="constrained")
x = np.arange(4)[:, None] + rng.uniform(-0.3, 0.3, (4, 100))
y = np.array([results[m][:, 0] for m in methods])
indefinite = np.array([[f.status is mrmf.Status.INDEFINITE for f in fits[m]] for m in methods])
ax.semilogy(x[~indefinite], y[~indefinite], ".", label="a covariance")
ax.semilogy(x[indefinite], y[indefinite], "x", markersize=5, label="indefinite")
ax.set_xticks(range(4), ["fine runs alone", "coarse model alone", "emf", "mrmf"])
ax.set(xlabel="covariance estimator", ylabel="error of the updated state, by ensemble")
ax.set_yticks([0.1, 0.2, 0.5, 1, 2, 5])
ax.yaxis.set_major_formatter("{x:g}")
ax.legend(loc="upper left")
_ = ax.set_title("The error after a Kalman update, for 100 ensembles")

median_error, worst_error = np.median(y, axis=1), y.max(axis=1)
assert median_error[2] < median_error[0] and worst_error[2] > 5 * median_error[2]
assert indefinite[2].mean() > 0.5 and indefinite[2, y[2].argmax()]
assert (results["emf"][:, 1] < 0).any() and (results["mrmf"][:, 1] > 0).all()
assert median_error.argmin() == worst_error.argmin() == 3

# %% [markdown]
# Most of EMF's estimates are indefinite, yet its typical update beats that of the fine runs alone.
# The harm is in a few updates that go far wrong, and in the negative variances that others claim.
# mrmf has the least error, both in the median and at worst.
#
# ## Metric learning
#
# *Metric learning* seeks a matrix $A$ for which the squared distance $(x - y)^T A (x - y)$ is small
# within a class and large between two classes. The *geometric mean* method starts from the sum $T$
# of the classes' covariances, and the difference $m$ of their means. It takes a point on the
# geodesic from $T^{-1}$ to $T + m m^T$. A geodesic needs both of its ends inside the cone, so
# `geometric_mean_metric` accepts only positive definite covariances.
#
# Let the second class be the same rod, read by sensors that run 0.02 high. EMF seldom gives two
# valid covariances. The coarse model alone never does: six cells cannot vary in ten ways, so its
# covariance is singular.

# %%
def metric(first, second):
    means = [first.mean, second.mean + 0.02]
    return geometric_mean_metric(means, [first.covariance, second.covariance])


exact = metric(rod, rod)
counts, distances = {}, {}
for method in methods:
    pairs = zip(fits[method][:50], fits[method][50:], strict=True)
    metrics = [metric(a, b) for a, b in pairs if a.converged and b.converged]
    counts[method] = len(metrics)
    distances[method] = np.median(spd.distance(exact, metrics)) if metrics else np.inf
    print(f"{method:14} {len(metrics):2} metrics of 50, median distance {distances[method]:.2f}")
assert counts["emf"] < 10 and counts["low-fidelity"] == 0 and counts["mrmf"] == 50
assert np.linalg.matrix_rank(fits["low-fidelity"][0].covariance) <= 6
assert 0.5 < distances["mrmf"] / distances["high-fidelity"] < 1

# %% [markdown]
# mrmf always gives a metric, which is somewhat nearer the exact one than that of the fine runs
# alone.
#
# ## Exercises
#
# 1. `method="emf-truncated"` lifts negative eigenvalues to almost zero. Try it on the ensembles for
#    which EMF was indefinite. Does it cure the Kalman update? How far is it from the true
#    covariance, `rod.covariance`, in intrinsic distance?
# 2. Draw the first mrmf fit with `mrmf.plot.correlation`, which also shows the correlations' error
#    bars. Which correlations does one ensemble pin down best?
# 3. Give the coarse model 16 cells. Compare the median error of the update from the coarse model
#    alone with that from mrmf. Is the fine model still needed?
#
# ## Solutions
#
# **1.** It is half a cure. The update claims no negative variances, and its worst error is smaller.
# But the matrix claims to know some combination of the outputs almost exactly, so it lies far from
# the truth.

# %%
broken = np.flatnonzero(indefinite[2])
truncated = [mrmf.estimate(*ensembles[i], method="emf-truncated", screen=False) for i in broken]
error, variance = np.transpose([update(fit) for fit in truncated])
print(f"worst error of the update: {error.max():.2f}")
assert variance.min() > 0 and error.max() < worst_error[2]

of_truncated, of_mrmf = (
    np.median(spd.distance(rod.covariance, [fit.covariance for fit in found]))
    for found in (truncated, [fits["mrmf"][i] for i in broken])
)
print(f"median distance to the truth: truncated {of_truncated:.0f}, mrmf {of_mrmf:.1f}")
assert of_truncated > 5 * of_mrmf

# %% [markdown]
# **2.** Stronger correlations tend to have narrower error bars. The best known are mostly of
# neighbouring points.

# %%
fit = fits["mrmf"][0]
_, ax = plt.subplots(figsize=(7.5, 6), layout="constrained")
mrmf.plot.correlation(fit, ax=ax).set_title("Correlations, and how well each is known")
i, j = np.triu_indices(10, 1)
strengths = np.abs(fit.covariance / np.outer(fit.std, fit.std))[i, j]
half_widths = np.asarray(ax.images[1].get_array())[i, j]
assert np.corrcoef(strengths, half_widths)[0, 1] < -0.5
assert np.median(half_widths[j == i + 1]) < np.median(half_widths[j > i + 1])

# %% [markdown]
# **3.** Hardly. A coarse model this good does as well alone. But only fine runs can tell you that
# it is.

# %%
better = [mrmf.datasets.heat(cells=(1024, 16)).draw((12, 400), rng) for _ in range(30)]
alone, both = (
    np.median([update(mrmf.estimate(*rows, method=m, screen=False))[0] for rows in better])
    for m in ("low-fidelity", "mrmf")
)
print(f"median error: coarse model alone {alone:.3f}, mrmf {both:.3f}")
assert abs(alone / both - 1) < 0.05
