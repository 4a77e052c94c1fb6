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
# ordinary least squares. Each residual is the logarithm of $S_i$ at its fitted point. Carry the
# residuals to $B$ by parallel transport, and fit a straight line to them against $t$. Its intercept
# moves $B$, and its slope is added to $V$.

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
assert curves["straight line"][:, 0, 0].min() < 0

# %% [markdown]
# The truth here is a geodesic, which favours that fit. Real data need not follow one.
#
# ## Where the loop fails
#
# The loop in `fit_geodesic` is approximate. It assumes that a change in $B$ or $V$ moves the fitted
# points as it would in a flat space. That can fail for points far from $B$, as they are without
# centring, or when the matrices scatter widely. The loop may then end on a fit that is worse than a
# constant, or leave the range of floating point.


# %%
def cost(fitted, data):
    return np.sum(spd.distance(fitted, data) ** 2)


def cost_of_the_loop(t, data):
    try:
        return cost(along(*fit_geodesic(t, data), t), data)
    except ValueError:  # a matrix has overflowed, or rounding has left it indefinite
        return np.inf


scattered = spd.from_tangent(data, rng.normal(0, 3, (20, 3)))
cases = {
    "centred": (centred, data),
    "in Fahrenheit": (1.8 * t + 32, data),
    "in kelvin": (t + 273.15, data),
    "widely scattered": (centred, scattered),
}
loop, constant = {}, {}
for name, (covariate, matrices) in cases.items():
    loop[name] = cost_of_the_loop(covariate, matrices)
    constant[name] = cost(spd.frechet_mean(matrices), matrices)
    print(f"{name:16} the loop beats a constant: {loop[name] < constant[name]}")
assert [name for name in cases if loop[name] < constant[name]] == ["centred"]
assert loop["in kelvin"] == np.inf

# %% [markdown]
# [`mrmf.geodesic_regression`](../trends.md) minimises the cost itself, by the trust-region method
# of lesson 3, and centres the covariate for you. It converges in all four cases. On the centred
# data, its fit and the loop's are much closer to each other than to the truth.

# %%
for name, (covariate, matrices) in cases.items():
    fit = mrmf.geodesic_regression(covariate, matrices)
    assert fit.converged and np.isclose(fit.centre[0], covariate.mean())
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
# levels, and its residual is $r_i = \log_{\Sigma_{l(i)}} S_i$. Data that come from the same
# inputs have correlated residuals, so one model's data tell us about another's covariance.
#
# | | Fréchet mean | Geodesic regression | The paper's regression |
# |---|---|---|---|
# | Unknowns | One matrix | An intercept and a slope | One matrix for each model |
# | Each datum comes with | Nothing | A covariate | The index of its model |
# | Residuals | Independent | Independent | Correlated, with covariance $\Gamma$ |
# | Inner product | Intrinsic, at the fitted point | The same | One fixed $\Gamma^{-1}$ |
# | In a vector space | The average | Linear regression | Generalised least squares |
#
# With one level and independent data, the paper's regression looks like a Fréchet mean. But it
# measures the residuals by another inner product. Take two 1 x 1 matrices, 1 and $s$, as equally
# noisy estimates of one variance $\sigma$. Since $\log_\sigma s = \sigma \log(s / \sigma)$, the
# Fréchet mean's cost and the paper's are proportional to
#
# $$\log^2 \frac{1}{\sigma} + \log^2 \frac{s}{\sigma} \qquad \text{and} \qquad
# \sigma^2 \left(\log^2 \frac{1}{\sigma} + \log^2 \frac{s}{\sigma}\right).$$
#
# The intrinsic length divides a residual by $\sigma$, and the fixed $\Gamma$ does not. So the
# paper's cost favours a small $\sigma$, and falls to zero with it. The two data are independent,
# so below each is a group of its own. `NoiseModel` learns $\Gamma$ from replicates, and the
# replicates $1/e$ and $e$ give each group $\Gamma = 1$.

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
_ = figure.suptitle("As the data move apart, the paper's cost loses its local minimum")

# %% [markdown]
# The Fréchet mean is always $\sqrt s$. The paper's estimate is the local minimiser near the data,
# and the data 1 and 2.7 still have one. With 1 and 2.8 there is none, and the solver drives
# $\sigma$ toward 0. That is a *collapse*, and mrmf warns of it.

# %%
with warnings.catch_warnings(record=True) as caught:
    warnings.filterwarnings("always", "Level 0 collapsed")
    fits = {s: mrmf.solve(regression(s)) for s in (1.5, 2.7, 2.8)}
for s, fit in fits.items():
    mean = spd.frechet_mean([[[1.0]], [[s]]]).item()
    found = f"regression {fit.covariance.item():.2f}, {fit.status.name}"
    print(f"1 and {s}: Fréchet mean {mean:.2f}, {found}")
    assert np.isclose(mean, np.sqrt(s))
assert ["collapsed" in str(warning.message) for warning in caught] == [True]
assert fits[2.7].converged and fits[2.8].status is mrmf.Status.COLLAPSED

# %% [markdown]
# This is the price of a fixed $\Gamma$. In return, $\Gamma$ can describe the correlation between
# two models' residuals, and the next lesson uses that to reduce the error. `mrmf.estimate`, the
# subject of lesson 9, keeps that correlation. By default it measures the residuals as the Fréchet
# mean does, so it cannot collapse.
#
# ## Exercises
#
# 1. For which $s$ does the paper's cost of the data 1 and $s$ have a local minimiser, and where is
#    it? Write $\sigma = e^u$.
# 2. A *penalty* adds $\lambda \operatorname{dist}^2(\sigma, R)$ to the cost. To get one, pass
#    `penalty={0: weight}` and `reference={0: [[R]]}` to `regression`, where `weight` is $\lambda$.
#    Solve for the data 1 and 2.8, with their Fréchet mean as $R$. How does the estimate move as
#    $\lambda$ goes from 1 to 10 to 100?
# 3. For 1 x 1 matrices, geodesic regression is a familiar method. Which? Apply it to the variances
#    of sensor 0, `data[:, :1, :1]`. Compare its fitted values with those of `fit_geodesic` and of
#    `mrmf.geodesic_regression`.
#
# ## Solutions
#
# **1.** With $a = \log s$, the derivative vanishes where $2u^2 + 2(1 - a) u + a^2 - a = 0$. That
# has two roots only if $|a| < 1$, that is, if $1/e < s < e = 2.718$. The minimiser is
# $\sigma = e^u$ for the larger root, $u = (a - 1 + \sqrt{1 - a^2}) / 2$.

# %%
for s in (1.5, 2.7):
    a = np.log(s)
    assert np.isclose(np.log(fits[s].covariance.item()), (a - 1 + np.sqrt(1 - a**2)) / 2, atol=1e-5)

# %% [markdown]
# **2.** As $\sigma$ nears zero the penalty grows without bound, so the estimate cannot collapse. A
# larger weight brings it nearer to $R$, which is 1.67.

# %%
found = []
for weight in (1, 10, 100):
    fit = mrmf.solve(regression(2.8, penalty={0: weight}, reference={0: [[np.sqrt(2.8)]]}))
    found.append(fit.covariance.item())
    print(f"weight {weight:3}: {found[-1]:.2f}")
assert 1 < found[0] < found[1] < found[2] < np.sqrt(2.8)

# %% [markdown]
# **3.** It is linear regression of the logarithms. The line has the intercept $\log B$ and the
# slope $V / B$.

# %%
variances = data[:, :1, :1]
line = np.polyval(np.polyfit(t, np.log(variances.ravel()), 1), t)
assert np.allclose(along(*fit_geodesic(centred, variances), centred).ravel(), np.exp(line))
assert np.allclose(mrmf.geodesic_regression(t, variances).predict(t).ravel(), np.exp(line))
