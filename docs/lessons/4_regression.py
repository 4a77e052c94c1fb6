# %% [markdown]
# # 4. Three kinds of regression
#
# **You will learn** to fit a geodesic to matrices against a covariate, and how the regression of
# mrmf's paper differs from that and from a Fréchet mean.
#
# ## Geodesic regression
#
# The covariance of two sensors changes with the temperature $t$, which is our *covariate*. At each
# of 20 temperatures $t_i$ from 10 to 30 degrees, we have a sample covariance $S_i$ of 30 readings.
#
# Linear regression fits a straight line by least squares. *Geodesic regression* fits a geodesic,
# with an intercept $B$ on the manifold and a slope $V$ that is tangent there:
#
# $$\min_{B, V} \sum_i \operatorname{dist}^2\left(\exp_B((t_i - \bar t) V), S_i\right).$$
#
# The covariate is *centred*: its mean $\bar t$ is taken off, so that $B$ lies among the data.
#
# This is what most people mean by Riemannian regression. A simple way to fit it is to repeat
# ordinary least squares. Take the residuals as logarithms at the fitted points, carry them to $B$,
# and fit a straight line to them there. Its intercept moves $B$, and its slope is added to $V$.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import mrmf
from mrmf import spd


def along(intercept, slope, t):
    return spd.exp(intercept, np.multiply.outer(t, slope))


def straight_line(t, matrices):
    """The intercept and the slope of each entry, by least squares."""
    return np.tensordot(np.linalg.pinv(np.vander(t, 2, increasing=True)), matrices, 1)


def fit_geodesic(t, data):
    intercept, slope = spd.frechet_mean(data), np.zeros_like(data[0])
    for _ in range(20):
        fitted = along(intercept, slope, t)
        residuals = spd.transport(fitted, intercept, spd.log(fitted, data))
        shift, turn = straight_line(t, residuals)
        moved = spd.exp(intercept, shift)
        intercept, slope = moved, spd.transport(intercept, moved, slope + turn)
    return intercept, slope


def truth(t):
    at_20, per_degree = np.array([[1.0, 0.3], [0.3, 1.0]]), np.array([[-0.12, 0.02], [0.02, 0.06]])
    return along(at_20, per_degree, t - 20)


rng, t = np.random.default_rng(0), np.linspace(10, 30, 20)
data = np.array([stats.wishart(29, sigma / 29).rvs(random_state=rng) for sigma in truth(t)])
centred = t - t.mean()
intercept, slope = fit_geodesic(centred, data)

# %% [markdown]
# Its rivals are a straight line through each entry, and the Fréchet mean, which ignores $t$. We ask
# all three to predict a little beyond the data too.

# %%
grid = np.linspace(5, 35, 61)
level, rise = straight_line(t, data)
curves = {
    "geodesic": along(intercept, slope, grid - t.mean()),
    "straight line": level + np.multiply.outer(grid, rise),
    "Fréchet mean": np.array([spd.frechet_mean(data)] * len(grid)),
}
figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for sensor, ax in enumerate(axes):
    ax.plot(t, data[:, sensor, sensor], "o", color="0.6", label="sample covariances")
    ax.plot(grid, truth(grid)[:, sensor, sensor], "k:", label="truth")
    for (name, curve), line in zip(curves.items(), ("-", "--", "-."), strict=True):
        ax.plot(grid, curve[:, sensor, sensor], line, label=name)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlabel="temperature t", ylabel=f"variance of sensor {sensor}")
axes[0].legend()
figure.suptitle("The straight line predicts a negative variance; the geodesic cannot")

worst = {}
for name, curve in curves.items():
    is_definite = np.linalg.eigvalsh(curve).min() > 0
    worst[name] = spd.distance(truth(grid), curve).max() if is_definite else np.inf
    print(f"{name:14} largest distance to the truth {worst[name]:.2f}")
assert worst["geodesic"] < 0.25 * worst["Fréchet mean"] < worst["straight line"] == np.inf

# %% [markdown]
# The truth here is a geodesic, which favours that fit. Real data need not follow one.
#
# ## Where the loop fails
#
# The loop cuts a corner. It supposes that moving $B$ and $V$ moves each fitted point in parallel,
# which is exact only without curvature. The farther a point is from $B$, the worse that is. So
# without centring, or with matrices that scatter widely, the steps overshoot. The loop then ends
# on a fit that is worse than a constant, or leaves the range of floating point.


# %%
def cost(fitted, data):
    return np.sum(spd.distance(fitted, data) ** 2)


def cost_of_the_loop(t, data):
    try:
        return cost(along(*fit_geodesic(t, data), t), data)
    except ValueError:  # a matrix has overflowed
        return np.inf


scattered = spd.from_tangent(data, rng.normal(0, 3, (20, 3)))
cases = {
    "centred": (centred, data),
    "in degrees Celsius": (t, data),
    "in kelvin": (t + 273.15, data),
    "widely scattered": (centred, scattered),
}
loop, constant = {}, {}
for name, (covariate, matrices) in cases.items():
    loop[name] = cost_of_the_loop(covariate, matrices)
    constant[name] = cost(spd.frechet_mean(matrices), matrices)
    print(f"{name:19} the loop beats a constant: {loop[name] < constant[name]}")
assert [name for name in cases if loop[name] < constant[name]] == ["centred"]

# %% [markdown]
# [`mrmf.geodesic_regression`](../trends.md) minimises the cost itself, by the trust-region method
# of lesson 3, and centres the covariate for you. It converges in all four cases. In the one where
# the loop works, the two fits differ by far less than their error.

# %%
for name, (covariate, matrices) in cases.items():
    fit = mrmf.geodesic_regression(covariate, matrices)
    assert fit.converged
    assert cost(fit.predict(covariate), matrices) < min(loop[name], constant[name])

gap = spd.distance(mrmf.geodesic_regression(t, data).predict(grid), curves["geodesic"]).max()
print(f"largest distance from the loop's fit to the exact one {gap:.3f}")
assert gap < 0.1 * worst["geodesic"]

# %% [markdown]
# ## The paper's regression
#
# mrmf follows Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via
# Regression on the Manifold of Symmetric Positive Definite Matrices". Their regression has no
# covariate. Each datum $S_i$ estimates the covariance $\Sigma_{l(i)}$ of one of several models, or
# levels, and its residual is $r_i = \log_{\Sigma_{l(i)}} S_i$. What ties the unknowns together is
# that residuals are correlated, if their data came from the same inputs.
#
# | | Fréchet mean | Geodesic regression | The paper's regression |
# |---|---|---|---|
# | Unknowns | One matrix | An intercept and a slope | One matrix for each model |
# | Each datum comes with | Nothing | A covariate | The number of its model |
# | Residuals | Independent | Independent | Correlated, with covariance $\Gamma$ |
# | Inner product | That at the fitted point | That at the fitted point | One fixed $\Gamma^{-1}$ |
# | In a vector space | The average | Linear regression | Generalised least squares |
#
# With one level and independent data, the paper's regression looks like a Fréchet mean. But it
# measures the residuals by another inner product. Take two numbers, 1 and $s$, whose residuals have
# equal variances. Since $\log_\sigma s = \sigma \log(s / \sigma)$, the two costs are proportional
# to
#
# $$\log^2 \frac{1}{\sigma} + \log^2 \frac{s}{\sigma} \qquad \text{and} \qquad
# \sigma^2 \left(\log^2 \frac{1}{\sigma} + \log^2 \frac{s}{\sigma}\right).$$
#
# The intrinsic length divides a residual by $\sigma$, and the fixed $\Gamma$ does not. So the
# paper's cost favours a small $\sigma$, and falls to zero with it. Below, each number is a group of
# its own, and $\Gamma$ is 1: we learn it from two replicates whose logarithms are $-1$ and 1.

# %%
noise = mrmf.NoiseModel.from_replicates([{0: np.exp([[[-1.0]], [[1.0]]])}] * 2)


def regression(s, **options):
    return mrmf.Regression([{0: [[1.0]]}, {0: [[s]]}], noise, **options)


sigmas = np.geomspace(0.05, 3, 200)
figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for s, line in ((1.5, "-"), (2.2, "--"), (2.7, "-."), (2.8, ":")):
    squares = np.log(sigmas) ** 2 + np.log(s / sigmas) ** 2
    papers = [regression(s).cost([[[sigma]]]) for sigma in sigmas]
    assert np.allclose(papers, sigmas**2 * squares)
    axes[0].plot(sigmas, squares, line, label=f"data 1 and {s}")
    axes[1].plot(sigmas, papers, line)
for ax, title in zip(axes, ("The Fréchet mean's cost", "The paper's cost"), strict=True):
    ax.set(xlabel=r"$\sigma$", ylabel="cost", title=title, xlim=(0, 2.5), ylim=(0, 1.6))
axes[0].legend()
_ = figure.suptitle("As the data part, the paper's cost loses its minimum")

# %% [markdown]
# The Fréchet mean is always $\sqrt s$. The paper's estimate is the local minimiser near the data,
# and the data 1 and 2.7 still have one. With 1 and 2.8 the solver slides to the boundary. That is a
# *collapse*, and mrmf warns of it.

# %%
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "Level 0 collapsed")  # we print the status
    fits = {s: mrmf.solve(regression(s)) for s in (1.5, 2.7, 2.8)}
for s, fit in fits.items():
    found = f"regression {fit.covariance.item():.2f}, {fit.status.name}"
    print(f"1 and {s}: Fréchet mean {np.sqrt(s):.2f}, {found}")
assert np.isclose(spd.frechet_mean([[[1.0]], [[2.8]]]).item(), np.sqrt(2.8))
assert fits[2.7].converged and fits[2.8].status is mrmf.Status.COLLAPSED

# %% [markdown]
# This is the price of a fixed $\Gamma$. What it buys is the correlation between two models'
# residuals, which the next lesson turns into accuracy. `mrmf.estimate`, the subject of lesson 9,
# keeps that correlation, but measures the residuals as the Fréchet mean does, so it cannot
# collapse.
#
# ## Exercises
#
# 1. For which $s$ does the paper's cost of the data 1 and $s$ have a local minimiser, and where is
#    it? Write $\sigma = e^u$.
# 2. Rescue the data 1 and 2.8 by a *penalty*: add $\lambda \operatorname{dist}^2(\Sigma, R)$ to
#    the cost, with their Fréchet mean as $R$. Give `regression` the options `penalty={0: weight}`
#    and `reference={0: [[R]]}`. What do the weights 1, 10 and 100 do?
# 3. What is geodesic regression for matrices of 1 x 1? Check your answer on the first sensor's
#    variances, against the loop and against `mrmf.geodesic_regression`.
#
# ## Solutions
#
# **1.** With $a = \log s$, the derivative vanishes where $2u^2 + 2(1 - a) u + a^2 - a = 0$. That
# has two roots only if $|a| < 1$, so the data must be within a factor $e = 2.718$ of each other.
# The minimiser is the larger root, $u = (a - 1 + \sqrt{1 - a^2}) / 2$.

# %%
for s in (1.5, 2.7):
    a = np.log(s)
    assert np.isclose(np.log(fits[s].covariance.item()), (a - 1 + np.sqrt(1 - a**2)) / 2, atol=1e-5)

# %% [markdown]
# **2.** The penalty grows without bound toward zero. A larger weight brings the estimate nearer to
# $R$, which is 1.67.

# %%
found = []
for weight in (1, 10, 100):
    fit = mrmf.solve(regression(2.8, penalty={0: weight}, reference={0: [[np.sqrt(2.8)]]}))
    found.append(fit.covariance.item())
    print(f"weight {weight:3}: {found[-1]:.2f}")
assert 1 < found[0] < found[1] < found[2] < np.sqrt(2.8)

# %% [markdown]
# **3.** It is linear regression of the logarithms.

# %%
variances = data[:, :1, :1]
line = np.polyval(np.polyfit(t, np.log(variances.ravel()), 1), t)
assert np.allclose(along(*fit_geodesic(centred, variances), centred).ravel(), np.exp(line))
assert np.allclose(mrmf.geodesic_regression(t, variances).predict(t).ravel(), np.exp(line))
