# %% [markdown]
# # 6. Write the problem yourself
#
# **You will learn** to pose the regression in pymanopt, how trust-regions and the square-root
# solver differ, and why the cost needs its penalty.
#
# The data are a fine and a coarse sample covariance of 10 shared runs. We treat the coarse model's
# true covariance as known. The cost is the squared Mahalanobis distance of
# [lesson 2](2_statistics.md), with $\Gamma$ from 1,000 replicates, plus a penalty
# $\lambda \operatorname{dist}^2(\Sigma, R)$. We take $\lambda = 0.1$, and as in the paper, the
# *reference* $R$ is the identity.

# %%
import warnings

import autograd
import autograd.numpy as anp
import matplotlib.pyplot as plt
import numpy as np
import pymanopt

import mrmf
from mrmf import spd

problem = mrmf.datasets.gaussian(d=2, noise=0.3, rng=1)
truth, known = problem.covariance, problem.covariance + 0.3 * np.eye(2)
runs = [rows.reshape(1001, 10, 2) for rows in problem.draw((10_010, 10_010), rng=0)]
(S_hi, *fine), (S_lo, *coarse) = ([np.cov(block.T) for block in rows] for rows in runs)
noise = mrmf.NoiseModel.from_replicates([{0: fine, 1: coarse}], means={0: truth, 1: known})

# %% [markdown]
# ## The problem in pymanopt
#
# pymanopt needs a manifold and a cost, and the library autograd differentiates the cost for it.

# %%
precision = np.linalg.inv(noise.matrix(0))
manifold = pymanopt.manifolds.SymmetricPositiveDefinite(2)


def function(matrix, scalar):
    """Return the matrix with the function `scalar` applied to its eigenvalues."""
    values, vectors = anp.linalg.eigh(matrix)
    return (vectors * scalar(values)) @ vectors.T


def residual(base, datum):
    """Return the logarithm of `datum` at `base`, as a vector."""
    root = function(base, anp.sqrt)
    inverse = anp.linalg.inv(root)
    log = root @ function(inverse @ datum @ inverse, anp.log) @ root
    return log[np.triu_indices(2)] * np.array([1, np.sqrt(2), 1])


@pymanopt.function.autograd(manifold)
def cost(sigma):
    r = anp.concatenate([residual(sigma, S_hi), residual(known, S_lo)])
    return r @ precision @ r + 0.1 * anp.sum(function(sigma, anp.log) ** 2)


optimiser = pymanopt.optimizers.TrustRegions(verbosity=0)
by_hand = optimiser.run(pymanopt.Problem(manifold, cost), initial_point=S_hi + 0.01 * known)

# %% [markdown]
# We start beside `S_hi`, and not on it. Where the base equals the datum, we take the logarithm of
# the identity, whose eigenvalues are equal. autograd's derivative of `eigh` divides by their
# difference, so it is NaN unless rounding happens to part them. The library has no such trouble,
# and finds the same matrix.

# %%
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "divide by zero|invalid value")
    assert np.isnan(autograd.jacobian(residual)(np.eye(2), np.eye(2))).any()

data = [{0: S_hi, 1: S_lo}]
regression = mrmf.Regression(data, noise, penalty={0: 0.1}, fixed={1: known})
fit = mrmf.solve(regression)
print(f"our cost {by_hand.cost:.6f}, the library's {fit.cost:.6f}")
assert spd.distance(by_hand.point, fit.covariance) < 1e-5
assert mrmf.solve(regression, initial=[S_hi, known]).converged

# %% [markdown]
# Was it worth solving? Here is the median distance to the truth over 100 data sets, beside that of
# each model alone.

# %%
def solved(S_hi, S_lo):
    posed = mrmf.Regression([{0: S_hi, 1: S_lo}], noise, penalty={0: 0.1}, fixed={1: known})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Level 0 reached a far minimum")  # rare; see below
        return mrmf.solve(posed).covariance


rivals = {
    "regression": list(map(solved, fine[:100], coarse[:100])),
    "fine runs alone": fine[:100],
    "coarse model alone": known,
}
median = {name: np.median(spd.distance(truth, found)) for name, found in rivals.items()}
print(", ".join(f"{name} {distance:.2f}" for name, distance in median.items()))
assert median["regression"] == min(median.values())

# %% [markdown]
# ## Trust-regions against square roots
#
# The paper avoids the manifold: it writes $\Sigma = B^2$, and lets an ordinary optimiser move the
# symmetric matrix $B$. That is the *square-root* solver. It ends in the same place as
# trust-regions, but takes more steps. Trust-regions uses the exact Hessian, so near the end it
# almost doubles its correct digits at each step.
#
# We start both far away, to see their paths. The right panel shows each solver's estimate of the
# distance that is left, which is accurate only near the end.

# %%
start = [np.diag([2.0, 2.0]), known]
fits = [mrmf.solve(regression, name, initial=start) for name in ("trust-regions", "square-root")]
assert spd.distance(fits[0].covariance, fits[1].covariance) < 1e-5
assert fits[0].iterations < fits[1].iterations

estimated = np.array([step.newton_step for step in fits[0].history])
path = [regression.unpack(step.point)[0] for step in fits[0].history[:-1]]
mistakes = np.abs(estimated[:-1] / spd.distance(fits[0].covariance, path) - 1)
assert estimated[-1] < estimated[-2] ** 1.5
assert mistakes[-1] < 0.1 < mistakes.max()

_, (left, right) = plt.subplots(
    1, 2, figsize=(10, 4), layout="constrained", gridspec_kw={"wspace": 0.1}
)
mrmf.plot.cost_slice(fits, ax=left)
_ = mrmf.plot.convergence(fits, ax=right).figure.suptitle("Two solvers reach one minimiser")

# %% [markdown]
# ## The collapse at the boundary
#
# [Lesson 4](4_regression.md#the-papers-regression) showed that this cost falls to zero with the
# variance. So a vanishing covariance fits *any* data perfectly, and the estimate is only a local
# minimiser. To see that for matrices, free both levels, and shrink them together toward the tip of
# the cone.

# %%
free = mrmf.Regression(data, noise)
held = mrmf.Regression(data, noise, penalty={0: 0.1, 1: 0.1})
scales = np.geomspace(1e-3, 2.5, 200)
_, ax = plt.subplots(layout="constrained")
ax.set_title("Without a penalty, the cost falls to zero at the boundary")
for label, posed, line in (("no penalty", free, "-"), ("penalty 0.1", held, "--")):
    costs = [posed.cost([t * S_hi, t * S_lo]) for t in scales]
    ax.semilogx(scales, costs, line, label=label)
ax.set(xlabel="t, where the covariances are t times the data", ylabel="cost", ylim=(0, 3))
_ = ax.legend()

tip = [1e-6 * S_hi, 1e-6 * S_lo]
assert free.cost(tip) < 1e-6 and held.cost(tip) > 50

# %% [markdown]
# Without a penalty, only a hump in the cost separates the estimate from that collapse. The penalty
# grows without bound toward the wall, and so closes that exit. But if its reference lies beyond the
# hump, it can make a *far minimum* there, with a variance far below the data's. `solve` warns of
# those, and keeps the warning in the fit's notes.

# %%
tiny = {0: 1e-3 * np.eye(2)}
misled = mrmf.Regression(data, noise, penalty={0: 1}, reference=tiny, fixed={1: known})
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "Level 0 reached a far minimum")
    assert "far minimum" in mrmf.solve(misled).notes[0]

# %% [markdown]
# ## Exercises
#
# 1. Solve the unpenalised problem `free` from a start beyond the hump, at 0.05 times the data. What
#    are the fit's `status` and `message`?
# 2. Add the term $10^4 (\operatorname{tr} \Sigma - 1)^2$ to the cost of `regression`. What becomes
#    of the estimate's trace? `Regression` takes such a term as `extra_cost`, a function of the list
#    of the levels' covariances.
#
# ## Solutions
#
# **1.** The search slides to the tip of the cone. `solve` warns of the collapse, and the status
# says so.

# %%
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "Level . collapsed")  # we print it below
    lost = mrmf.solve(free, initial=[0.05 * S_hi, 0.05 * S_lo])
print(lost.status, "-", lost.message)
assert lost.status is mrmf.Status.COLLAPSED

# %% [markdown]
# **2.** The trace ends within 1% of 1. Write the term in `autograd.numpy`, so that the library can
# differentiate it.

# %%
def unit_trace(covariances):
    return 1e4 * (anp.trace(covariances[0]) - 1) ** 2


mixed = mrmf.Regression(data, noise, penalty={0: 0.1}, fixed={1: known}, extra_cost=unit_trace)
trace = np.trace(mrmf.solve(mixed).covariance)
print(f"trace {np.trace(fit.covariance):.2f} becomes {trace:.2f}")
assert abs(trace - 1) < 0.01
