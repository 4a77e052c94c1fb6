# %% [markdown]
# # 5. From control variates to regression on the manifold
#
# **You will learn** that a control variate is a small regression, that three covariance estimators
# are this one idea in three geometries, and what the geometry and the penalty each gain.
#
# ## One number
#
# We want the mean of $y$, and have its sample mean $\bar y$. A cheap $x$, run on the same inputs,
# has the known mean $\mu_x$, so we see its sampling error and can guess that of $\bar y$:
#
# $$\hat\mu_y = \bar y + \alpha (\mu_x - \bar x), \qquad \alpha = \Gamma_{yx} / \Gamma_{xx}.$$
#
# Here $\Gamma$ is the covariance of $(\bar y, \bar x)$. We call $x$ a *control variate*, and
# $\alpha$ its *gain*.
#
# The same $\hat\mu_y$ makes the residual $r = (\bar y - \mu_y, \bar x - \mu_x)$ least surprising:
# it minimises $r^T \Gamma^{-1} r$.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize_scalar

import mrmf
from mrmf import spd

gamma = np.array([[1.0, 0.9], [0.9, 1.2]])
y_bar, x_bar, mu_x = 0.7, 0.5, 0.0


def mahalanobis(mu_y):
    residual = np.array([y_bar - mu_y, x_bar - mu_x])
    return residual @ np.linalg.solve(gamma, residual)


by_formula = y_bar + gamma[0, 1] / gamma[1, 1] * (mu_x - x_bar)
by_regression = minimize_scalar(mahalanobis).x
print(f"control variate {by_formula:.3f}, regression {by_regression:.3f}")
assert np.isclose(by_formula, by_regression)

# %% [markdown]
# ## One idea, three geometries
#
# Now we want the covariance $\Sigma$ of an expensive, *fine* model, with the help of a cheap,
# *coarse* one. Only the meaning of "difference" has to be chosen. Below, $S$ and $S_x$ are the fine
# and coarse covariances of the runs that share their inputs, and $\bar S$ is that of all coarse
# runs. The gain $G$ is now a linear map between symmetric matrices.
#
# | Geometry | Equation for $\Sigma$ | `method` |
# |---|---|---|
# | Euclidean | $S - \Sigma = G (S_x - \bar S)$ | `"emf"` |
# | log-Euclidean | $\log S - \log \Sigma = G (\log S_x - \log \bar S)$ | `"lemf"` |
# | affine-invariant | $\log_\Sigma S = G \log_{\bar S} S_x$ | `"mrmf"` |
#
# The names stand for the Euclidean, log-Euclidean and manifold regression multifidelity estimators.
# A *calibration* learns all three gains from earlier runs, the *pilot*.
#
# The last equation is not linear in $\Sigma$, so mrmf solves it as a regression. It also adds a
# *penalty* $\lambda \operatorname{dist}^2(\Sigma, \bar S)$ to the cost, which pulls $\Sigma$ toward
# $\bar S$. A larger weight $\lambda$ fits the data less well. The calibration tries many weights.
# Of those that leave about the Mahalanobis distance that chance would, it takes the most accurate.
# To tell the penalty's effect from the geometry's, we calibrate once more with a weight of 0.
#
# Our coarse model is the fine one plus noise, which makes the smallest variance nearly four times
# too large.

# %%
rng = np.random.default_rng(0)
problem, sizes = mrmf.datasets.gaussian(d=3, noise=0.3), (8, 400)
pilot = problem.draw((3000, 3000), rng)
calibration = mrmf.calibrate(*pilot, sizes=sizes, rng=1, trials=16)
no_penalty = mrmf.calibrate(*pilot, sizes=sizes, rng=1, trials=16, penalties=[0])
_ = mrmf.plot.penalty_selection(calibration).set_title("The weight that still fits the data")

smallest = np.linalg.eigvalsh(problem.covariance)[0]
assert 3.5 < (smallest + 0.3) / smallest < 4

# With no penalty, the estimate solves the table's last equation.
hi, lo = pilot[0][:8], pilot[1][:400]
sigma, gamma = mrmf.estimate(hi, lo, calibration=no_penalty).covariance, no_penalty.noise.matrix(0)
fine_residual = spd.vectorize(spd.log(sigma, np.cov(hi.T)))
coarse_residual = spd.vectorize(spd.log(np.cov(lo.T), np.cov(lo[:8].T)))
gain = gamma[:6, 6:] @ np.linalg.inv(gamma[6:, 6:])
assert np.allclose(fine_residual, gain @ coarse_residual, atol=1e-4)

# %% [markdown]
# Now compare them over 150 data sets, each with 8 fine and 400 coarse runs. A result that has a
# negative eigenvalue is *indefinite*, and counts as infinitely far from the truth. The coarse runs
# cost as much as 4 fine ones, so the same budget could buy 12 fine runs instead.

# %%
import warnings

warnings.filterwarnings("ignore", "The .* estimate is indefinite")  # we count those ourselves
trials = [problem.draw(sizes, rng) for _ in range(150)]
assert np.dot(sizes, problem.costs) == 12


def errors(**options):
    """Return each trial's intrinsic distance to the truth, with the infinite ones last."""
    fits = [mrmf.estimate(hi, lo, screen=False, **options) for hi, lo in trials]
    good = [fit.covariance for fit in fits if fit.converged]
    return np.append(spd.distance(problem.covariance, good), [np.inf] * (150 - len(good)))


same_cost = [np.cov(problem.draw((12, 0), rng)[0].T) for _ in range(150)]
found = {
    "the 8 fine runs alone": errors(method="high-fidelity"),
    "12 fine runs alone": spd.distance(problem.covariance, same_cost),
    "coarse model alone": errors(method="low-fidelity"),
    "emf": errors(method="emf", calibration=calibration),
    "lemf": errors(method="lemf", calibration=calibration),
    "mrmf, no penalty": errors(calibration=no_penalty),
    "mrmf": errors(calibration=calibration),
}
median = {name: np.median(distances) for name, distances in found.items()}
for name, distances in found.items():
    print(f"{name:22} median {median[name]:.2f}, {np.isinf(distances).sum()} indefinite")

_, ax = plt.subplots(layout="constrained")
for row, distances in enumerate(found.values()):
    ax.plot(distances, row + rng.uniform(-0.25, 0.25, 150), ".", markersize=4)
ax.vlines(list(median.values()), np.arange(7) - 0.4, np.arange(7) + 0.4, "black")
ax.set_yticks(range(7), [name + "\n(if definite)" * (name == "emf") for name in found])
ax.set(xlabel="intrinsic distance to the truth", xlim=0, ylim=(6.6, -0.6))
_ = ax.set_title("Each trial, and the median")

assert np.isinf(found["emf"]).any() and np.isfinite(found["mrmf, no penalty"]).all()
assert 0.85 < median["mrmf, no penalty"] / median["emf"] < 1.15
assert median["mrmf"] < 0.8 * median["mrmf, no penalty"]
alone = min(median["the 8 fine runs alone"], median["coarse model alone"])
assert max(median["emf"], median["lemf"], median["mrmf, no penalty"]) < alone
assert 0.8 < median["mrmf, no penalty"] / median["12 fine runs alone"] < 1.2

# %% [markdown]
# - **The control variate** beats the 8 fine runs and the coarse model, in any of the geometries.
#   With so noisy a coarse model, it is only about as good as 12 fine runs.
# - **The geometry** adds little accuracy: without its penalty, mrmf is level with EMF in the
#   median. What it buys is a result that is always a covariance.
# - **The penalty** gives the rest of the gain. It blends two estimates whose errors differ. That
#   idea is not tied to the regression: LEMF also improves if we move it toward $\bar S$.
#
# The pilot had 3,000 fine runs, and the gains carry some of that knowledge into each estimate.
# Anyone who had such a pilot would do far better to use its covariance.

# %%
options = {"method": "lemf", "calibration": calibration, "screen": False}
lemf = [mrmf.estimate(hi, lo, **options) for hi, lo in trials[:50]]
ends = [fit.covariance for fit in lemf], [np.cov(lo.T) for _, lo in trials[:50]]
unmoved, moved = (spd.distance(problem.covariance, spd.geodesic(*ends, t)) for t in (0, 0.3))
assert np.median(moved) < np.median(unmoved)
assert spd.distance(problem.covariance, np.cov(pilot[0].T)) < 0.25 * median["mrmf"]

# %% [markdown]
# ## Exercises
#
# 1. Given no calibration, `estimate` uses its default method, which needs no pilot. Find its median
#    error on the same trials. How does it compare with the 8 fine runs alone, the coarse model
#    alone, and the calibrated mrmf?
# 2. The regression does not need the fine inputs to be run by every model. Take three models from
#    `mrmf.datasets.gaussian(d=3, noise=[0.001, 0.002])`, so that the cheap ones add little noise.
#    Bias them by multiplying the outputs of level 1 by 0.7, and those of level 2 by 0.5. Run levels
#    0 and 1 on 10 inputs, levels 1 and 2 on 100 others, and level 2 alone on 2,000 more. Pass these
#    as `groups=[{0: ..., 1: ...}, {1: ..., 2: ...}, {2: ...}]` to `estimate`. Over 20 trials, how
#    does its median error compare with that of each level alone? Then try `noise=[0.3, 0.6]`.
#
# ## Solutions
#
# **1.** The default learns from the 8 shared runs alone. It still beats those runs and the coarse
# model, but it does not reach the calibrated mrmf. [Lesson 9](9_the_default.md) explains how it
# works.

# %%
no_pilot = np.median(errors())
print(f"no pilot: median {no_pilot:.2f}")
assert median["mrmf"] < no_pilot < 0.85 * alone

# %% [markdown]
# **2.** Level 2 corrects level 1, which corrects level 0. With little noise, the estimate has under
# half the error of any level alone, in spite of the bias. With more noise, the cheap runs say less
# about the fine ones, and most of that gain is lost.


# %%
def chain(noise):
    """Return the last fit, and the estimate's median error over that of the best level alone."""
    three, distances = mrmf.datasets.gaussian(d=3, noise=noise), []
    for _ in range(20):
        a, b, c = (three.draw((n, n, n), rng) for n in (10, 100, 2000))
        groups = [{0: a[0], 1: 0.7 * a[1]}, {1: 0.7 * b[1], 2: 0.5 * b[2]}, {2: 0.5 * c[2]}]
        fit = mrmf.estimate(groups=groups, screen=False)
        levels = [np.cov(np.vstack([g[i] for g in groups if i in g]).T) for i in range(3)]
        distances.append(spd.distance(three.covariance, [fit.covariance, *levels]))
    together, *each_level = np.median(distances, axis=0)
    print(f"noise {noise}: {together:.2f}; levels 0, 1 and 2 alone have", np.round(each_level, 2))
    return fit, together / min(each_level)


(fit, quiet), (_, noisy) = chain([0.001, 0.002]), chain([0.3, 0.6])
mrmf.plot.coupling(fit).set_title("Which levels share their inputs")
assert quiet < 0.5 < noisy
