# %% [markdown]
# # 2. Statistics on the manifold
#
# **You will learn** what mean, covariance and Mahalanobis distance mean for a random SPD matrix,
# that the sample covariance is biased in this geometry, and how regression maximises a likelihood.
#
# Our random matrix is the sample covariance $S$ of $n = 8$ Gaussian runs, with $d = 2$ outputs.
# Such a matrix has a *Wishart* distribution, from which SciPy can draw it directly.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize, special, stats

import mrmf
from mrmf import spd

rng = np.random.default_rng(0)
truth = np.array([[2.0, 0.8], [0.8, 1.0]])


def sample_covariances(n, count=4000):
    return stats.wishart(n - 1, truth / (n - 1)).rvs(count, random_state=rng)


draws = sample_covariances(8)

# %% [markdown]
# ## The Fréchet mean
#
# The ordinary mean minimises the mean squared Euclidean distance. The Fréchet mean $M$ minimises
# the mean squared intrinsic distance, so the logarithms $\log_M S$ average to zero.

# %%
centre = spd.frechet_mean(draws)
logs = spd.log(centre, draws)
assert np.allclose(logs.mean(axis=0), 0, atol=1e-8)
assert np.mean(spd.distance(centre, draws) ** 2) < np.mean(spd.distance(truth, draws) ** 2)

figure, (plain, tangent) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
for ax, points in (
    (plain, [draws[:400], truth, centre]),
    (tangent, [logs[:400], spd.log(centre, truth), 0 * centre]),
):
    cloud, true, middle = (matrices.diagonal(axis1=-2, axis2=-1).T for matrices in points)
    ax.plot(*cloud, ".", color="#56B4E9", label="sample covariances")
    ax.plot(*true, "ks", markersize=9, label="truth, and the ordinary mean")
    ax.plot(*middle, "o", color="C1", markersize=11, mec="k", label="Fréchet mean")
    ax.set(xlabel="entry (0, 0)", ylabel="entry (1, 1)")
plain.set(title="The matrices crowd toward zero", xlim=0, ylim=0)
tangent.set_title("Their logarithms at the Fréchet mean balance")
plain.legend()
_ = figure.suptitle("400 sample covariances, before and after the logarithm")

# %% [markdown]
# ## The sample covariance is too small
#
# $S$ averages to the truth, yet its Fréchet mean is $e^b$ times the truth. With $\nu = n - 1$ and
# the digamma function $\psi$,
#
# $$b = \log \frac{2}{\nu} + \frac{1}{d} \sum_{i=0}^{d-1} \psi\left(\frac{\nu - i}{2}\right) < 0.$$

# %%
def bias(n, d=2):
    return np.log(2 / (n - 1)) + special.digamma((n - 1 - np.arange(d)) / 2).mean()


print(f"ordinary mean / truth: {np.mean(draws.mean(axis=0) / truth):.2f}")
print(f"Fréchet mean / truth:  {np.mean(centre / truth):.2f}")
print(f"exp(b):                {np.exp(bias(8)):.2f}")
assert spd.distance(draws.mean(axis=0), truth) < 0.05
assert spd.distance(centre, np.exp(bias(8)) * truth) < 0.05 < spd.distance(centre, truth)

# %% [markdown]
# So $e^{-b} S$ has no bias in this geometry. That is what `mrmf.estimate` returns for the runs of
# one model, if there are more than $4d$ of them. Our 8 runs are not enough. With so few, it also
# weakens the correlation. That makes a single estimate steadier, but it leaves their Fréchet mean
# about as far from the truth as that of $S$.

# %%
runs = rng.multivariate_normal([0, 0], truth, (150, 9))
assert np.allclose(mrmf.estimate(runs[0]).covariance, np.exp(-bias(9)) * np.cov(runs[0].T))

by_numpy = np.array([np.cov(rows[:8].T) for rows in runs])
by_mrmf = np.array([mrmf.estimate(rows[:8], screen=False).covariance for rows in runs])
offset, squared_error, correlation = {}, {}, {}
for name, found in {"np.cov": by_numpy, "estimate": by_mrmf}.items():
    offset[name] = spd.distance(truth, spd.frechet_mean(found))
    squared_error[name] = np.mean(spd.distance(truth, found) ** 2)
    correlation[name] = np.mean(found[:, 0, 1] / np.sqrt(found[:, 0, 0] * found[:, 1, 1]))
    print(f"{name:8} Fréchet mean off by {offset[name]:.2f},", end=" ")
    print(f"mean squared distance {squared_error[name]:.2f}, correlation {correlation[name]:.2f}")
assert correlation["estimate"] < 0.8 * correlation["np.cov"]
assert squared_error["estimate"] < squared_error["np.cov"]
assert 0.5 < offset["estimate"] / offset["np.cov"] < 2

# %% [markdown]
# ## Tangent covariance and Mahalanobis distance
#
# The logarithms live in a vector space, of dimension $q = d(d+1)/2 = 3$. `spd.vectorize` writes one
# as a vector $r$ of its $q$ free entries. It multiplies those off the diagonal by $\sqrt 2$, so
# that the length of $r$ is the Frobenius norm.
#
# These vectors have an ordinary covariance $\Gamma$, the *tangent covariance*, which mrmf keeps in
# a `NoiseModel`. The squared *Mahalanobis distance* $r^T \Gamma^{-1} r$ says how surprising one $S$
# is. Its mean is $q$, and its distribution is close to chi-squared.
#
# Later lessons also use `spd.to_tangent(M, S)`. It vectorises $\log(M^{-1/2} S M^{-1/2})$, so its
# length is the intrinsic distance. `spd.unvectorize` and `spd.from_tangent` undo the two functions.

# %%
vectors, tangents = spd.vectorize(logs), spd.to_tangent(centre, draws)
assert np.allclose(np.linalg.norm(vectors, axis=1), np.linalg.norm(logs, axis=(1, 2)))
assert np.allclose(np.linalg.norm(tangents, axis=1), spd.distance(centre, draws))
assert np.allclose(spd.unvectorize(vectors), logs)
assert np.allclose(spd.from_tangent(centre, tangents), draws)

gamma = vectors.T @ vectors / len(vectors)
assert np.allclose(gamma, mrmf.NoiseModel.from_replicates([{0: draws}]).matrix(0))

surprise = np.sum(vectors * np.linalg.solve(gamma, vectors.T).T, axis=1)
assert np.isclose(surprise.mean(), 3)
assert stats.kstest(surprise, stats.chi2(3).cdf).statistic < 0.08

grid = np.linspace(0, 14, 57)
_, ax = plt.subplots(layout="constrained")
ax.hist(surprise, grid, density=True, color="#56B4E9", label="sample covariances")
ax.plot(grid, stats.chi2(3).pdf(grid), "k", label="chi-squared, 3 degrees of freedom")
ax.set(xlabel="squared Mahalanobis distance", ylabel="density", title="Nearly chi-squared")
_ = ax.legend()

# %% [markdown]
# ## Least surprise is greatest likelihood
#
# Now let the centre $\Sigma$ be unknown, and call $\log_\Sigma S$ the *residual* of $S$. Suppose
# that it is Gaussian, with mean zero and covariance $\Gamma$. Its log density is then a constant,
# less half the squared Mahalanobis distance. So the $\Sigma$ that makes the data least surprising
# is a maximum-likelihood estimate, just as least squares is for Gaussian errors. Finding that
# $\Sigma$ is the *regression* that mrmf solves.
#
# Our data are three sample covariances of 40 runs each. We take $\Gamma$ from 1,000 more such
# matrices, the *replicates*. SciPy maximises the likelihood, and mrmf should find the same matrix.
# mrmf calls each model a *level* and numbers them from 0, so `{0: S}` is a datum of the first
# model. Each such dict is a *group*, and different groups are independent.

# %%
data, replicates = np.split(sample_covariances(40, 1003), [3])
noise = mrmf.NoiseModel.from_replicates([{0: replicates}] * 3)
density = stats.multivariate_normal(np.zeros(3), noise.matrix(0))


def candidate(x):
    return spd.exp(data[0], spd.unvectorize(x))


def log_likelihood(x):
    return density.logpdf(spd.vectorize(spd.log(candidate(x), data))).sum()


best = optimize.minimize(lambda x: -log_likelihood(x), np.full(3, 0.1), method="Nelder-Mead")
likeliest = candidate(best.x)
regressed = mrmf.solve(mrmf.Regression([{0: S} for S in data], noise)).covariance
print(likeliest.round(2), regressed.round(2), sep="\n")
assert spd.distance(likeliest, regressed) < 1e-3

tiny_residuals = spd.vectorize(spd.log(1e-6 * truth, data))
assert density.logpdf(tiny_residuals).sum() > log_likelihood(best.x)

# %% [markdown]
# Like least squares, the regression needs only $\Gamma$, and still makes sense if the residuals are
# not Gaussian. Both searches find only a local maximum. The residuals shrink to zero along with
# $\Sigma$, so their density is higher still for a tiny $\Sigma$, whatever the data are. Lesson 4
# shows that collapse.
#
# ## Exercises
#
# 1. Does multiplying $S$ by $e^{-b}$ bring it nearer the truth? Compare the mean squared intrinsic
#    distance, and then the mean squared Frobenius norm of the error.
# 2. How does the mean squared intrinsic distance from $S$ to the truth fall with $n$? Try 8, 32 and
#    128 runs. A cheap model has the covariance `truth + 0.4 * np.eye(2)`, which we know exactly.
#    For which $n$ would it be better to report that?
#
# ## Solutions
#
# **1.** The mean squared intrinsic distance drops by $d b^2$. The Frobenius error grows, since $S$
# had no bias in the ordinary sense. So the choice of distance decides which estimate is better.

# %%
both = np.array([draws, np.exp(-bias(8)) * draws])
intrinsic = np.mean(spd.distance(truth, both) ** 2, axis=1)
frobenius = np.mean(np.sum((both - truth) ** 2, axis=(2, 3)), axis=1)
print("intrinsic: {:.2f} becomes {:.2f}".format(*intrinsic))
print("Frobenius: {:.2f} becomes {:.2f}".format(*frobenius))
assert np.isclose(intrinsic[0] - intrinsic[1], 2 * bias(8) ** 2, atol=0.02)
assert frobenius[1] > frobenius[0]

# %% [markdown]
# **2.** It approaches $2q / \nu$. The truth plays no part in that, since the distance is
# affine-invariant. The cheap model's error does not fall with $n$, so it wins with 8 runs, and
# loses with 32 or 128.

# %%
cheap_error = spd.distance(truth, truth + 0.4 * np.eye(2)) ** 2
print(f"the cheap model: {cheap_error:.3f}")
for n in (8, 32, 128):
    error = np.mean(spd.distance(truth, sample_covariances(n)) ** 2)
    print(f"n = {n:3}: {error:.3f}, where the formula gives {6 / (n - 1):.3f}")
    assert (cheap_error < error) == (n == 8)
assert np.isclose(error, 6 / 127, rtol=0.1)
