# %% [markdown]
# # 9. How the default works
#
# **You will learn** how `estimate` does without a pilot: it predicts the fine runs that were never
# made. You will also see why such predictions are dangerous, how to choose the runs that check
# them, and what is left for the regression on the manifold to do.
#
# ## Imputation
#
# We have 15 runs of both models, and 485 more of the coarse one alone. So think of a table with
# 500 rows, in which most of the fine outputs are missing. To *impute* them is to fill them in with
# predictions, and the model that predicts them is the *surrogate*. The simplest one is a linear
# regression of the fine outputs on the coarse ones.
#
# Predictions vary less than real runs do, since they lack the part that the surrogate cannot
# explain. The covariance of its errors $e$ puts that part back:
#
# $$\hat\Sigma = \operatorname{cov}(\text{all 500 predictions}) + \operatorname{cov}(e).$$

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np

import mrmf
from mrmf import spd


def predict(hi, lo):
    """Return a linear prediction of the fine outputs for every coarse run."""
    x = np.column_stack([np.ones(len(lo)), lo])
    return x @ np.linalg.lstsq(x[: len(hi)], hi, rcond=None)[0]


def imputed(hi, lo):
    predictions = predict(hi, lo)
    return np.cov(predictions.T) + np.cov((hi - predictions[: len(hi)]).T)


def compare(truth, estimates):
    """Print and return each estimator's mean intrinsic distance to the truth."""
    means = {name: spd.distance(truth, matrices).mean() for name, matrices in estimates.items()}
    for name, distance in means.items():
        print(f"{name:28} {distance:.2f}")
    return list(means.values())


rng, problem = np.random.default_rng(0), mrmf.datasets.gaussian(d=3, noise=0.1)
trials = [problem.draw((15, 500), rng) for _ in range(30)]
fits = [mrmf.estimate(hi, lo) for hi, lo in trials]
alone, linear, default = compare(
    problem.covariance,
    {
        "the 15 fine runs alone": [np.cov(hi.T) for hi, _ in trials],
        "imputed by linear regression": [imputed(hi, lo) for hi, lo in trials],
        "the default": [fit.covariance for fit in fits],
    },
)
assert default < linear < 0.85 * alone
assert alone - linear > (alone - default) / 3

# %% [markdown]
# A few lines of code give much of the gain. The default has a better surrogate, which can be
# nonlinear, and which copes with more outputs than runs. It also measures $e$ by *leave-one-out*:
# each run is predicted from the others, since a flexible surrogate would otherwise fit its own runs
# too well.
#
# ## Why extrapolation is dangerous
#
# Among 500 runs, some lie far beyond all of the first 15. They count most in a variance, and the
# surrogate has seen nothing like them. In the next problem, a material takes up three gases. The
# coarse model says that the uptake grows with the pressure for ever, but the real one levels off.


# %%
def uptake(runs):
    """Return the fine and the coarse outputs, on the same inputs."""
    pressure = np.exp(0.6 * (rng.standard_normal((runs, 3)) + rng.standard_normal((runs, 1))))
    return pressure / (1 + pressure / 2) + 0.01 * rng.standard_normal((runs, 3)), pressure


truth = np.cov(uptake(200_000)[0].T)
gases = [uptake(500) for _ in range(30)]
fine, lo = gases[0]
assert np.mean([lo.max() > 2 * lo[:15].max() for _, lo in gases]) > 0.5

_, ax = plt.subplots(layout="constrained")
ax.plot(lo[:, 0], fine[:, 0], ".", color="0.7", label="fine runs that were never made")
ax.plot(lo[:15, 0], fine[:15, 0], "o", zorder=3, label="the 15 fine runs")
ax.plot(lo[:, 0], predict(fine[:15], lo)[:, 0], "+", label="predicted by linear regression")
ax.set(xlabel="coarse output", ylabel="fine output")
ax.legend()
_ = ax.set_title("A line that fits its own runs can be far off beyond them")

# %%
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", ".*beyond any that a fine run has checked")  # counted below
    at_random = [mrmf.estimate(fine[:15], lo) for fine, lo in gases]
warned = sum("a fine run has checked" in " ".join(fit.notes) for fit in at_random)
print(f"{warned} of the 30 trials warn of unchecked runs")
alone, linear, default = compare(
    truth,
    {
        "the 15 fine runs alone": [np.cov(fine[:15].T) for fine, _ in gases],
        "imputed by linear regression": [imputed(fine[:15], lo) for fine, lo in gases],
        "the default": [fit.covariance for fit in at_random],
    },
)
assert default < alone < linear

# %% [markdown]
# The linear regression is now worse than having no cheap runs at all. The default is safer.
# Its surrogate can level off, and it limits how far a prediction may go beyond the fine runs. But
# that is a guess too: the fine model might really have followed the coarse one. If much of the
# variance depends on the guess, `estimate` warns of [unchecked runs](../data.md#unchecked-runs).
#
# ## Choosing the runs
#
# The way to check that guess is to spend some fine runs out there. `select` looks at the coarse
# runs, and favours the inputs that lie far from the mean. The fine runs are then no random sample,
# so `rows=` tells `estimate` to weigh each by the share of the coarse runs that it stands for.

# %%
choices = [mrmf.select(lo, 15, rng=rng) for _, lo in gases]
chosen = [
    mrmf.estimate(fine[rows], lo, rows=rows)
    for (fine, lo), rows in zip(gases, choices, strict=True)
]
entries, intrinsic = {}, {}
for name, found in (("random runs", at_random), ("chosen runs", chosen)):
    matrices = np.array([fit.covariance for fit in found])
    errors = np.linalg.norm(matrices - truth, axis=(1, 2)) / np.linalg.norm(truth)
    entries[name], intrinsic[name] = errors.mean(), spd.distance(truth, matrices).mean()
    print(f"{name}: entries off by {entries[name]:.0%}, intrinsic distance {intrinsic[name]:.2f}")
assert entries["chosen runs"] < 1.1 * entries["random runs"]
assert intrinsic["chosen runs"] > intrinsic["random runs"]

# %% [markdown]
# With only 15 fine runs, choosing does not yet pay. The entries, which mostly reflect the large
# variances, come out about as well as before, or somewhat better. But fewer runs are left for the
# ordinary inputs, and the intrinsic distance, which counts small variances as much as large ones,
# gets worse. [Results](../results.md#choosing-the-fine-runs) shows that both errors fall with 30
# runs or more.
#
# ## What the regression adds
#
# Go back to the first problem. The imputed covariance is noisy, since it rests on 15 runs. The
# covariance of the coarse runs is steady but biased. As their errors differ, a point between them
# can beat both. Walk along the geodesic from one to the other.

# %%
shares = np.linspace(0, 1, 21)
paths = [spd.geodesic(imputed(hi, lo), np.cov(lo.T), shares) for hi, lo in trials]
along = np.mean([spd.distance(problem.covariance, path) for path in paths], axis=0)
taken = [fit.reference_weights["coarse covariance"] for fit in fits]
default_errors = spd.distance(problem.covariance, [fit.covariance for fit in fits])

_, ax = plt.subplots(layout="constrained")
ax.plot(shares, along, label="from the linear regression's estimate, on average")
ax.plot(taken, default_errors, "o", label="the default, in each trial")
ax.set(xlabel="share of the way to the coarse covariance", ylim=0)
ax.set_ylabel("intrinsic distance to the truth")
ax.legend(loc="lower left")
_ = ax.set_title("Between the imputed covariance and the coarse one")
print(f"best share {shares[along.argmin()]:.2f}, the default's median share {np.median(taken):.2f}")
assert along.min() < 0.95 * min(along[0], along[-1])

# %% [markdown]
# That walk is the *penalty* of [lesson 5](5_control_variates.md), and the default sets its weight
# by testing how alike the two models are in the shared runs. The regression on the manifold finds
# the point, and also corrects for any correlation between the predictions and their errors.
#
# The default starts from a better imputed covariance than the linear regression's, so it has less
# to gain from the walk than the curve suggests. In this problem it gains little or nothing, as
# exercise 1 shows. [Results](../results.md#what-each-part-gains) measures it over many problems:
# the walk removes a fifth of the squared error if the outputs are few, and nothing if they are
# many.
#
# ## Exercises
#
# 1. In `trials`, multiply the coarse outputs by 3, as if they had other units. What becomes of the
#    default's share of the way to the coarse covariance, and of its error?
# 2. For the gases, take `np.cov` of the fine runs that `select` chose. Compare its trace with the
#    truth's, on average over the trials. What goes wrong?
# 3. A fit keeps the problem of its last step as `fit.regression`. Give that of `fits[0]` to
#    `mrmf.cross_check`, which solves it with both solvers of [lesson 6](6_solvers.md). Do they
#    agree?
#
# ## Solutions
#
# **1.** The test sees that the models differ, and the share falls to nothing. The surrogate does
# not mind the units, so the error hardly changes. Here the gain came from imputation.

# %%
rescaled = [mrmf.estimate(hi, 3 * lo) for hi, lo in trials]
share = np.median([fit.reference_weights["coarse covariance"] for fit in rescaled])
print(f"median share {share:.2f}")
alone, other_units = compare(
    problem.covariance,
    {
        "the 15 fine runs alone": [np.cov(hi.T) for hi, _ in trials],
        "the default, in other units": [fit.covariance for fit in rescaled],
    },
)
assert share < 0.02 and other_units < 0.85 * alone
assert 0.8 < other_units / default_errors.mean() < 1.2

# %% [markdown]
# **2.** Runs far from the mean are over-represented, so the variances come out far too large. The
# default weighs the runs, and comes much nearer, though it falls a little short.

# %%
plain = [np.cov(fine[rows].T) for (fine, _), rows in zip(gases, choices, strict=True)]
weighted = [fit.covariance for fit in chosen]
bias = [np.mean(matrices, axis=0).trace() / truth.trace() for matrices in (plain, weighted)]
print("total variance over the truth: np.cov {:.2f}, the default {:.2f}".format(*bias))
assert bias[0] > 1.3 and 0.8 < bias[1] < 1

# %% [markdown]
# **3.** They do.

# %%
assert mrmf.cross_check(fits[0].regression).agree
