# %% [markdown]
# # Recipes
#
# Each recipe puts an estimate to work, and compares it with what is usually done in that field.
# They share their imports and one random generator.
#
# ## An ensemble Kalman analysis on two grids
#
# The *analysis* corrects a forecast with sensor readings. It needs the forecast's covariance $P$,
# which usually comes from an *ensemble*: a set of runs from perturbed inputs. Here the ensemble has
# 20 members on a fine grid and 500 on a coarse one, and 25 sensors each read one fine cell.
#
# With $H$ for the sensors and $R$ for the covariance of their errors, the gain is
# $K = P H^T (H P H^T + R)^{-1}$. That takes only the product $P H^T$, so `fit.operator` will do,
# and the field may be too large for a matrix.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import cdist

import mrmf

rng, plume = np.random.default_rng(0), mrmf.datasets.plume(cells=(32, 8))
cells = np.indices((32, 32)).reshape(2, -1).T
H = np.eye(32 * 32)[(cells % 6 == 4).all(axis=1)]
sensor_error = 0.5


def analysis(mean, P_Ht, readings):
    gain = P_Ht @ np.linalg.inv(H @ P_Ht + sensor_error**2 * np.eye(len(H)))
    return mean + (readings - H @ mean) @ gain.T


def with_mrmf(hi, lo, readings):
    fit = mrmf.estimate(hi, lo)
    return analysis(fit.mean.ravel(), fit.operator @ H.T, readings)


# %% [markdown]
# The usual filter spends the same budget on 28 fine members. It then *localises* their covariance,
# which means that it damps each entry by the distance between the two cells. We let it choose the
# best of several radii by looking at the truth, which no real filter can do.


# %%
def localised(members, radius, readings):
    members = members.reshape(len(members), -1)
    taper = np.exp(-0.5 * (cdist(cells, H @ cells) / radius) ** 2)
    anomalies = members - members.mean(axis=0)
    P_Ht = anomalies.T @ (anomalies @ H.T) / (len(members) - 1)
    return analysis(members.mean(axis=0), taper * P_Ht, readings)


truths = plume.draw((200, 0), rng)[0].reshape(200, -1)
readings = truths @ H.T + sensor_error * rng.standard_normal((200, len(H)))


def error(fields):
    return np.sqrt(np.mean((fields - truths) ** 2))


found = {"mrmf": [], "localised": [], "not localised": []}
for _ in range(10):
    hi, lo = plume.draw((28, 500), rng)
    found["mrmf"].append(error(with_mrmf(hi[:20], lo, readings)))
    found["localised"].append(min(error(localised(hi, r, readings)) for r in (4, 6, 9, 14, 20, 30)))
    found["not localised"].append(error(localised(hi, np.inf, readings)))
best = error(analysis(plume.mean.ravel(), plume.covariance @ H.T, readings))

for name, errors in (found | {"the true covariance": best}).items():
    print(f"{name:20} error of the analysis {np.mean(errors):.2f}")
assert best < np.mean(found["mrmf"]) < np.mean(found["localised"])

# %% [markdown]
# ## A likelihood with a theory covariance
#
# A spectrum is measured in 30 bins, and we want its amplitude. The likelihood needs the bins'
# covariance. Theory gives one, but it leaves out an effect that the higher bins share. Simulations
# have everything, but we can afford only 45. `reference` combines the two.

# %%
bins = np.arange(30)
template = 1 + np.exp(-0.5 * ((bins - 12) / 4) ** 2)  # the spectrum with an amplitude of 1
theory = 0.01 * np.outer(template, template) * 0.5 ** np.abs(bins[:, None] - bins)
left_out = 0.1 * template * bins / 29


def spectra(count):
    return rng.multivariate_normal(template, theory + np.outer(left_out, left_out), size=count)


def amplitude(observed, precision):
    """The amplitude of greatest Gaussian likelihood."""
    return observed @ precision @ template / (template @ precision @ template)


def precision_from(simulations):
    return mrmf.estimate(simulations, reference=theory).precision


# %% [markdown]
# The usual rivals invert the simulations' own covariance, or trust the theory. A better covariance
# gives amplitudes that scatter less about the true one.

# %%
observed, sets = spectra(4000), [spectra(45) for _ in range(15)]
precisions = {
    "mrmf": [precision_from(runs) for runs in sets],
    "theory alone": [np.linalg.inv(theory) for _ in sets],
    "simulations alone": [np.linalg.inv(np.cov(runs.T)) for runs in sets],
}
scatter = {name: [amplitude(observed, p).std() for p in precisions[name]] for name in precisions}

_, ax = plt.subplots(figsize=(6, 2.4), layout="constrained")
for name, values in scatter.items():
    print(f"{name:18} scatter of the amplitude {np.mean(values):.3f}")
    ax.plot(values, [name] * len(sets), "o", alpha=0.6)
ax.set(xlabel="scatter of the amplitude", xlim=0, ylim=(2.5, -0.5))
_ = ax.set_title("The scatter that each of 15 sets of simulations leads to")
assert min(scatter, key=lambda name: np.mean(scatter[name])) == "mrmf"

# %% [markdown]
# **Do not read the error bar off the likelihood's width.** That takes an estimated covariance as
# exact, and so comes out too small. Instead, hold out some simulations, fit their amplitudes as if
# they were observations, and take the scatter of those.


# %%
def held_out_error(runs):
    folds = np.array_split(np.arange(len(runs)), 5)
    fitted = [amplitude(runs[fold], precision_from(np.delete(runs, fold, 0))) for fold in folds]
    return np.concatenate(fitted).std(ddof=1)


real = np.mean(scatter["mrmf"])
width = np.mean([(template @ p @ template) ** -0.5 for p in precisions["mrmf"]])
held_out = np.mean([held_out_error(runs) for runs in sets])
print(f"real scatter {real:.3f}, likelihood's width {width:.3f}, held-out scatter {held_out:.3f}")
assert width < 0.8 * real and abs(held_out / real - 1) < 0.15

# %% [markdown]
# ## The mean of matrices from an instrument with other channels
#
# In brain recordings, each *trial* gives a covariance matrix of the channels, and a class of trials
# is summarised by its Fréchet mean. A good instrument has recorded 15 trials on eight channels. A
# cheap one has recorded those and 385 more, on six noisy channels. We want the mean of the good
# instrument's matrices.
#
# If both had the same channels, [`mrmf.geodesic_regression(None, good, cheap)`](trends.md) would
# give it. Since they do not, treat each matrix as one run. Turn the matrices into tangent vectors,
# estimate their mean, and map it back. The first 15 cheap ones must be of the good one's trials.

# %%
from mrmf import spd


def multifidelity_mean(good, cheap):
    base = spd.frechet_mean(good)
    hi, lo = spd.to_tangent(base, good), spd.to_tangent(spd.frechet_mean(cheap), cheap)
    return spd.from_tangent(base, mrmf.estimate(hi, lo).mean)


# %% [markdown]
# The rival is pyRiemann's mean of the 15 good matrices, for which you need
# `pip install "pyriemann>=0.12"`. The trials are simulated, and their truth is the good
# instrument's mean over 4,000 of them. They differ mostly in the power of each source.

# %%
from pyriemann.geometry.mean import mean_riemann

sources, mixing = rng.standard_normal((8, 8)), np.eye(6, 8) + 0.2 * rng.standard_normal((6, 8))
powers = np.exp(0.7 * rng.standard_normal((4000, 8, 1)))
signals = np.linalg.qr(sources)[0] @ (np.sqrt(powers) * rng.standard_normal((4000, 8, 200)))
noisy = mixing @ signals + 0.2 * rng.standard_normal((4000, 6, 200))
good, cheap = (recording @ recording.swapaxes(1, 2) / 200 for recording in (signals, noisy))
true_mean = mean_riemann(good)

squares = {"mrmf": [], "the 15 good matrices": []}
for trials in rng.permutation(4000).reshape(10, 400):
    few, many = good[trials[:15]], cheap[trials]
    for name, mean in zip(squares, (multifidelity_mean(few, many), mean_riemann(few)), strict=True):
        squares[name].append(spd.distance(true_mean, mean) ** 2)
for name, errors in squares.items():
    print(f"{name:21} mean squared distance {np.mean(errors):.3f}, worst {np.max(errors):.3f}")
assert np.mean(squares["mrmf"]) < 0.5 * np.mean(squares["the 15 good matrices"])

# %% [markdown]
# The mean of the tangent vectors is one [step of descent](lessons/3_optimisation.md) from the base
# toward the Fréchet mean. That is enough unless the matrices scatter very widely.
