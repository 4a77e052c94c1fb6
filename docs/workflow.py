# %% [markdown]
# # A worked example: from two simulators to error bars
#
# A square plate is heated evenly, and its edges are held at zero. Its conductivity is uncertain.
# How much does the temperature vary at each point, and in what patterns? We can afford 60 runs on a
# fine grid of 32 x 32 cells, and a run on a coarse grid of 8 x 8 costs 1/64 as much.
#
# ## 1. Wrap the simulators
#
# This finite-volume solver stands for your code. It takes one row of nine random numbers, and
# returns one field. [Running real simulators](simulators.md) wraps an external program.

# %%
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from scipy.linalg import solveh_banded

import mrmf


def temperature(row, cells):
    waves = np.cos(np.pi * np.outer(np.arange(cells) + 0.5, [1, 2, 3]) / cells)
    conductivity = np.exp(0.25 * waves @ row.reshape(3, 3) @ waves.T)
    resistance = np.pad(1 / conductivity, 1)
    down = 2 * cells**2 / (resistance[1:, 1:-1] + resistance[:-1, 1:-1])  # conductances of faces
    across = 2 * cells**2 / (resistance[1:-1, 1:] + resistance[1:-1, :-1])
    bands = np.zeros((cells + 1, cells, cells))  # the matrix's diagonal, and those below it
    bands[0] = down[1:] + down[:-1] + across[:, 1:] + across[:, :-1]
    bands[1, :, :-1], bands[cells] = -across[:, 1:-1], -down[1:]
    heat = np.full(cells**2, 100.0)
    return solveh_banded(bands.reshape(cells + 1, -1), heat, lower=True).reshape(cells, cells)


models = [partial(temperature, cells=32), partial(temperature, cells=8)]
costs = [1, 1 / 64]

# %% [markdown]
# Draw one long table of inputs. For each model, `sample` takes either a number of first rows to
# run, or a list of row positions. This toy is quick, so `n_jobs=1` keeps it in one process; without
# that, `sample` uses every core.

# %%
inputs = np.random.default_rng(0).standard_normal((5000, 9))
run = partial(mrmf.sample, models, inputs, vectorized=False, checkpoint="runs/", n_jobs=1)

# %% [markdown]
# ## 2. Plan
#
# A *pilot* is a few runs of every model on shared inputs. For a field, 20 to 30 runs will do. For a
# handful of outputs, take two or three runs for each output. From the pilot, `allocate` splits the
# budget.

# %%
pilot = run([20, 20])
plan = mrmf.allocate(pilot, costs=costs, budget=60)
print(plan)

# %% [markdown]
# The plan minimises the predicted error of `estimate`. `plan.sizes` follows your order of the
# models, with 0 for one that does not pay; `sample` returns an empty array for it, and `estimate`
# skips it. `criterion="euclidean"` gives the paper's rule instead. That one also works from
# `variances=` and `correlations=`, and can leave fewer fine runs than outputs.
#
# ## 3. Choose the fine runs
#
# Make the coarse runs first, since they show which inputs matter. `select` then spends the rest of
# the fine runs. The *checkpoint* folder keeps every finished run, so the pilot is read back and
# counts toward the budget.

# %%
fine_runs, coarse_runs = np.maximum(plan.sizes, 20)
_, lo = run([0, coarse_runs])
chosen = mrmf.select(lo, fine_runs - 20, after=range(20), rng=0)
rows = np.concatenate([np.arange(20), chosen])
hi, _ = run([rows, 0])
print(hi.shape, lo.shape, chosen)
assert np.array_equal(hi[:20], pilot[0])

# %% [markdown]
# A run far from the mean counts most in a variance. A small random pilot has few such runs, so
# `select` favours them.

# %%
distances = np.linalg.norm((lo - lo.mean(axis=0)) / lo.std(axis=0), axis=(1, 2))
assert np.median(distances[chosen]) > np.median(distances[:20])
points = np.array([lo.mean(axis=(1, 2)), distances])
_, ax = plt.subplots(layout="constrained")
ax.plot(*points, ".", color="0.75", markersize=3, label="coarse runs")
ax.plot(*points[:, :20], "o", label="fine runs of the pilot")
ax.plot(*points[:, chosen], "^", markersize=8, label="fine runs that were chosen")
ax.set(xlabel="mean temperature", ylabel="standardised distance from the mean field")
ax.legend(loc="upper center")
_ = ax.set_title("Which inputs got a fine run")

# %% [markdown]
# ## 4. Estimate
#
# `rows=` says which coarse run pairs with each fine one, and that they are no random sample.
# [Your own data](data.md#the-summary) explains each word of the summary.

# %%
fit = mrmf.estimate(hi, lo, rows=rows)
print(fit)

# %% [markdown]
# ## 5. The standard deviation, with its interval

# %%
low, high = fit.interval(lambda f: f.std, 0.9)
print(f"at the centre: {fit.std[16, 16]:.2f}, from {low[16, 16]:.2f} to {high[16, 16]:.2f}")

figure, axes = plt.subplot_mosaic("AB;CC", figsize=(8, 6), layout="constrained")
figure.colorbar(axes["A"].imshow(fit.std, vmin=0))
figure.colorbar(axes["B"].imshow(100 * (high - low) / 2 / fit.std, cmap="magma_r", vmin=0))
axes["A"].set(title="the estimate", xticks=[], yticks=[])
axes["B"].set(title="its 90% interval, as plus or minus %", xticks=[], yticks=[])
bottom = axes["C"]
bottom.fill_between(range(32), low[16], high[16], alpha=0.3, label="90% interval")
bottom.plot(fit.std[16], label="estimate")
bottom.set(xlabel="cell, along the middle row", ylabel="standard deviation", ylim=0)
bottom.legend()
_ = figure.suptitle("The temperature's standard deviation")

# %% [markdown]
# ## 6. The leading modes
#
# A *mode* is an eigenvector of the covariance: a pattern in which the whole field varies at once.
# Its sign is arbitrary.

# %%
_, ax = plt.subplots(figsize=(8, 4.4), layout="constrained")
_ = mrmf.plot.modes(fit, 3, ax=ax).figure.suptitle("The three patterns that vary most")

# %% [markdown]
# ## 7. Was it right?
#
# This toy is cheap enough to check, against 1,000 further fine runs. The rivals spend the same
# budget on one grid alone. The coarse grid gets only 1,000 runs, since more would not mend its
# bias, and SciPy interpolates them to the fine grid.

# %%
others = np.random.default_rng(1).standard_normal((1060, 9))
fine, coarse = mrmf.sample(models, others, [1060, 1000], vectorized=False, n_jobs=1)
truth = fine[60:].std(axis=0, ddof=1)
interpolated = ndimage.zoom(coarse, (1, 4, 4), order=1, mode="grid-constant", grid_mode=True)
rivals = {
    "mrmf": fit.std,
    "fine grid alone": fine[:60].std(axis=0, ddof=1),
    "coarse grid alone": interpolated.std(axis=0, ddof=1),
}
errors = {name: np.linalg.norm(std - truth) / np.linalg.norm(truth) for name, std in rivals.items()}
for name, error in errors.items():
    print(f"{name:18} is off by {error:.1%}")
assert errors["mrmf"] == min(errors.values())

# %% [markdown]
# That is one draw, and the check has a sampling error of about 2% itself, too much to test the
# intervals. [Results](results.md) has averages over many draws, and the intervals' coverage.
