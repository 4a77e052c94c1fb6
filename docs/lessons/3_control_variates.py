# %% [markdown]
# # 3. From control variates to regression on the manifold
#
# **You will learn** that a control variate is a small regression, and that three covariance
# estimators are this one idea in three geometries.
#
# ## One number
#
# We want the mean of $y$, and have its sample mean $\bar y$. A cheap $x$, run on the same inputs,
# has the known mean $\mu_x$, so we see its sampling error and can guess that of $\bar y$:
#
# $$\hat\mu_y = \bar y + \alpha (\mu_x - \bar x), \qquad \alpha = \Gamma_{yx} / \Gamma_{xx}.$$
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
# For covariances, only the meaning of "difference" has to be chosen. Below, $S$ and $S_x$ are the
# fine and coarse covariances of the shared runs, $\bar S$ is that of all coarse runs, and the gain
# $G$ is a linear operator.
#
# | Geometry | Equation for $\Sigma$ | `method` |
# |---|---|---|
# | Euclidean | $S - \Sigma = G (S_x - \bar S)$ | `"emf"` |
# | log-Euclidean | $\log S - \log \Sigma = G (\log S_x - \log \bar S)$ | `"lemf"` |
# | affine-invariant | $\log_\Sigma S = G \log_{\bar S} S_x$ | `"mrmf"` |
#
# A calibration learns all three gains from pilot runs. The last equation is not linear in $\Sigma$,
# so mrmf solves it as a regression, and adds a penalty.

# %%
rng = np.random.default_rng(0)
problem, sizes = mrmf.datasets.gaussian(d=3, noise=0.1), (8, 400)
pilot = problem.draw((3000, 3000), rng)
calibration = mrmf.calibrate(*pilot, sizes=sizes, rng=rng, trials=16)
_ = mrmf.plot.penalty_selection(calibration).set_title("The weight that still fits the data")

# %% [markdown]
# Now compare them over 150 data sets. An indefinite result is infinitely far from the truth.

# %%
import warnings

warnings.simplefilter("ignore", mrmf.MRMFWarning)  # we count the failures ourselves
trials = [problem.draw(sizes, rng) for _ in range(150)]


def errors(**options):
    fits = [mrmf.estimate(hi, lo, **options) for hi, lo in trials]
    good = [fit.covariance for fit in fits if fit.converged]
    return np.append(spd.distance(problem.covariance, good), [np.inf] * (150 - len(good)))


methods = ("high-fidelity", "emf", "lemf", "mrmf")
found = {method: errors(method=method, calibration=calibration) for method in methods}
_, ax = plt.subplots(layout="constrained")
for (method, distances), line in zip(found.items(), (":", "-.", "--", "-"), strict=True):
    ax.plot(np.sort(distances), np.linspace(0, 1, 150), line, label=method)
    print(f"{method:14} median {np.median(distances):.2f}, {np.isinf(distances).sum()} indefinite")
ax.set(xlabel="intrinsic distance to the truth", ylabel="share of trials within it")
_ = ax.legend()

assert np.isinf(found["emf"]).any() and np.isfinite([found["lemf"], found["mrmf"]]).all()
assert np.median(found["mrmf"]) < np.median(found["lemf"]) < np.median(found["high-fidelity"])

# %% [markdown]
# Be fair to the losers: the pilot had 3,000 fine runs, and the noise model carries some of that
# knowledge into the regression. Anyone who owned such a pilot would just use its covariance.
#
# ## Exercises
#
# 1. How much survives with no pilot at all?
# 2. Regression needs no nesting. Estimate from three models, of which the finest and the coarsest
#    never share an input.
#
# ## Solutions
#
# The default builds its noise model from the 8 coupled runs, and still beats the fine runs alone.

# %%
no_pilot = errors()
print(f"no pilot: median {np.median(no_pilot):.2f}")
assert np.median(no_pilot) < 0.8 * np.median(found["high-fidelity"])

# %% [markdown]
# Level 2 corrects level 1, which corrects level 0.

# %%
three = mrmf.datasets.gaussian(d=3, noise=[0.001, 0.002])
a, b, c = (three.draw((n, n, n), rng) for n in (10, 100, 2000))
fit = mrmf.estimate(groups=[{0: a[0], 1: a[1]}, {1: b[1], 2: b[2]}, {2: c[2]}])
mrmf.plot.coupling(fit)
ours, alone = spd.distance(three.covariance, [fit.covariance, np.cov(a[0].T)])
print(f"distance {ours:.2f}, against {alone:.2f} from the fine runs alone")
assert ours < alone
