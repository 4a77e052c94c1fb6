# %% [markdown]
# # 5. Why definiteness matters downstream
#
# **You will learn** what an indefinite covariance does to a Kalman update and to metric learning.
#
# ## A Kalman update
#
# The state is the temperature at ten points of a rod. We measure four of them, and update the rest
# with a covariance $P$ from an ensemble of 12 fine and 400 coarse runs:
#
# $$K = P H^T (H P H^T + R)^{-1}, \qquad P^+ = P - K H P.$$
#
# The update inverts a block of $P$, so its smallest eigenvalues decide the result.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np

import mrmf
from mrmf import spd
from mrmf.metric_learning import geometric_mean_metric

warnings.simplefilter("ignore", mrmf.MRMFWarning)  # we count the failures ourselves
rng, rod = np.random.default_rng(0), mrmf.datasets.heat()
states = rod.draw((500, 0), rng)[0]
H = np.eye(10)[[1, 2, 3, 7]]
ensembles = [rod.draw((12, 400), rng) for _ in range(100)]
methods = ("high-fidelity", "emf", "mrmf")
fits = {m: [mrmf.estimate(hi, lo, method=m) for hi, lo in ensembles] for m in methods}


def update(fit, sensor_error=0.01):
    """The error of the updated state, and the smallest variance that the filter then claims."""
    P = fit.covariance
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + sensor_error**2 * np.eye(4))
    readings = states @ H.T + sensor_error * np.random.default_rng(1).standard_normal((500, 4))
    updated = fit.mean + (readings - H @ fit.mean) @ K.T
    return np.sqrt(np.mean((updated - states) ** 2)), np.diag(P - K @ H @ P).min()


results = {m: np.array([update(fit) for fit in fits[m]]) for m in methods}
for method, (error, variance) in ((m, results[m].T) for m in methods):
    print(f"{method:14} worst error {error.max():.2f}, negative variances in {sum(variance < 0)}%")

_, ax = plt.subplots(layout="constrained")
for position, method in enumerate(methods):
    ax.plot(position + rng.uniform(-0.2, 0.2, 100), results[method][:, 0], ".")
ax.set_xticks(range(3), methods)
_ = ax.set(xlabel="covariance estimator", ylabel="error of the updated state, by ensemble")

assert (results["emf"][:, 1] < 0).any() and (results["mrmf"][:, 1] > 0).all()
assert results["mrmf"][:, 0].max() < 0.5 * results["emf"][:, 0].max()

# %% [markdown]
# ## Metric learning
#
# To tell two classes apart, geometric mean metric learning takes a point on the geodesic between
# the inverse of their summed covariance and their dissimilarity. A geodesic needs both of its ends
# inside the cone, so with an indefinite estimate there is no metric at all. Let the second class be
# the same rod, read by sensors that run 0.02 high.

# %%
def metric(first, second):
    means = [first.mean, second.mean + 0.02]
    return geometric_mean_metric(means, [first.covariance, second.covariance])


exact = metric(rod, rod)
distances = {}
for method in methods:
    pairs = zip(fits[method][:50], fits[method][50:], strict=True)
    metrics = [metric(a, b) for a, b in pairs if a.converged and b.converged]
    distances[method] = np.median(spd.distance(exact, metrics)) if metrics else np.inf
    print(f"{method:14} {len(metrics):2} metrics of 50, median distance {distances[method]:.2f}")
assert not all(fit.converged for fit in fits["emf"])
assert distances["mrmf"] < 0.6 * distances["high-fidelity"]

# %% [markdown]
# ## Exercises
#
# 1. `"emf-truncated"` lifts negative eigenvalues to almost zero. Is that a cure?
# 2. Which correlations does one ensemble really pin down?
#
# ## Solutions
#
# Only in name. The result claims to know some combination of the outputs exactly, and lies far
# from the truth.

# %%
broken = [rows for rows, fit in zip(ensembles, fits["emf"], strict=True) if not fit.converged]
truncated = [mrmf.estimate(*rows, method="emf-truncated").covariance for rows in broken]
theirs = np.median(spd.distance(rod.covariance, truncated))
regressed = [mrmf.estimate(*rows).covariance for rows in broken]
ours = np.median(spd.distance(rod.covariance, regressed))
print(f"median distance to the truth: truncated {theirs:.0f}, mrmf {ours:.1f}")
assert theirs > 5 * ours

# %% [markdown]
# Those of neighbouring sensors, which are close to 1.

# %%
ax = mrmf.plot.correlation(fits["mrmf"][0])
half_widths = ax.images[1].get_array()
assert half_widths[3, 4] < half_widths[0, 9]
