# %% [markdown]
# # 7. The same recipe on another manifold
#
# **You will learn** that nothing in the recipe needs covariances. The paper's conclusion proposes
# rotations, so we estimate a mean rotation. The rotations of space form a manifold called SO(3),
# and the recipe has four steps.
#
# 1. Summarise each level by its Fréchet mean.
# 2. Take residuals with the manifold's logarithm.
# 3. Estimate their covariance $\Gamma$.
# 4. Minimise the Mahalanobis distance over the manifold.
#
# The model is a tumbling body with a random spin, and its output is its final *attitude*: the
# rotation from where it began. The fine model takes 100 time steps and the coarse one takes 4, so a
# coarse run costs 1/25 of a fine one. On this manifold, the logarithm is a *rotation vector*. It
# points along the axis of a turn, and its length is the angle.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pymanopt
from scipy.spatial.transform import Rotation

rng = np.random.default_rng(0)
inertia = np.array([1.0, 2.0, 2.5])


def tumble(spin, steps):
    attitude = Rotation.identity(len(spin))
    for _ in range(steps):
        attitude = attitude * Rotation.from_rotvec(spin / steps)
        spin = spin + np.cross(inertia * spin, spin) / inertia / steps
    return attitude


def spins(count):
    return np.array([1.0, 1.2, 0.6]) + 0.25 * rng.standard_normal((count, 3))


def log(base, rotations):
    """Return the rotation vectors that lead from `base` to `rotations`."""
    return (base.inv() * rotations).as_rotvec()


def frechet_mean(rotations):
    mean = rotations.mean()
    for _ in range(5):
        mean = mean * Rotation.from_rotvec(log(mean, rotations).mean(axis=0))
    return mean


population = spins(10_000)
every_fine, every_coarse = tumble(population, 100), tumble(population, 4)
truth = frechet_mean(every_fine)
assert np.allclose(log(truth, every_fine).mean(axis=0), 0, atol=1e-6)

# %% [markdown]
# ## The regression
#
# The data are the fine and the coarse mean of the shared runs. Each has a residual: the logarithm
# that leads to it from its level's true mean. The fine level's true mean is the unknown. As in the
# paper, the coarse level's is fixed at the mean of all its runs.
#
# $\Gamma$ is only 6 x 6, so we need no pilot, and estimate it from a dozen shared runs. That gives
# the covariance of single runs and not of their means, but a factor does not move the minimiser.
#
# autograd cannot differentiate SciPy's logarithm, so we give pymanopt the gradient. A small turn
# $w$ of the unknown changes its residual $r$ by $-J(r)^{-1} w$. The matrix $J$ is known as the
# *left Jacobian* of SO(3); we quote its inverse, and check it. pymanopt stores a tangent vector as
# the *skew matrix* of $w$, which maps $v$ to $w \times v$. Its squared norm is $2|w|^2$, and that 2
# cancels the one from differentiating the square.

# %%
manifold = pymanopt.manifolds.SpecialOrthogonalGroup(3)


def skew(w):
    return np.cross(np.eye(3), w)


def inverse_jacobian(r):
    angle = max(np.linalg.norm(r), 1e-4)
    bend = 1 / angle**2 - 1 / (2 * angle * np.tan(angle / 2))
    return np.eye(3) - skew(r) / 2 + bend * skew(r) @ skew(r)


w, base, datum = np.array([1e-6, -2e-6, 3e-6]), every_fine[0], every_fine[1]
change = log(base * Rotation.from_rotvec(w), datum) - log(base, datum)
assert np.allclose(change, -inverse_jacobian(log(base, datum)) @ w, rtol=0, atol=1e-10)
assert np.isclose(manifold.norm(base.as_matrix(), skew(w)) ** 2 / (w @ w), 2)


def multifidelity_mean(fine, coarse):
    """Return the regression's estimate. The first coarse runs share the fine runs' inputs."""
    shared = coarse[: len(fine)]
    S_hi, S_lo = frechet_mean(fine), frechet_mean(shared)
    precision = np.linalg.inv(np.cov(np.hstack([log(S_hi, fine), log(S_lo, shared)]).T))
    r_lo = log(frechet_mean(coarse), S_lo)

    def residual(point):
        return np.concatenate([log(Rotation.from_matrix(point), S_hi), r_lo])

    @pymanopt.function.numpy(manifold)
    def cost(point):
        r = residual(point)
        return r @ precision @ r

    @pymanopt.function.numpy(manifold)
    def gradient(point):
        r = residual(point)
        return -skew(inverse_jacobian(r[:3]).T @ (precision @ r)[:3])

    problem = pymanopt.Problem(manifold, cost, riemannian_gradient=gradient)
    optimiser = pymanopt.optimizers.ConjugateGradient(
        "PolakRibiere", min_step_size=1e-6, verbosity=0
    )
    return Rotation.from_matrix(optimiser.run(problem, initial_point=S_hi.as_matrix()).point)


# %% [markdown]
# ## What it gains
#
# The budget for 12 fine and 300 coarse runs could instead buy 24 fine runs, or 600 coarse ones. The
# regression has under half the error of either.

# %%
def draw(fine, coarse):
    rows = rng.integers(10_000, size=max(fine, coarse))
    return every_fine[rows[:fine]], every_coarse[rows[:coarse]]


estimators = {
    "12 fine": lambda: frechet_mean(draw(12, 1)[0]),
    "24 fine": lambda: frechet_mean(draw(24, 1)[0]),
    "600 coarse": lambda: frechet_mean(draw(1, 600)[1]),
    "12 fine + 300 coarse": lambda: multifidelity_mean(*draw(12, 300)),
}
squared = {}
_, ax = plt.subplots(layout="constrained")
for position, (name, estimator) in enumerate(estimators.items()):
    degrees = np.degrees([np.linalg.norm(log(truth, estimator())) for _ in range(40)])
    squared[name] = np.mean(degrees**2)
    ax.plot(position + rng.uniform(-0.2, 0.2, 40), degrees, ".")
    print(f"{name:21} root mean squared error {squared[name] ** 0.5:.1f} degrees")
ax.set_xticks(range(4), estimators)
ax.set(xlabel="runs", ylabel="error of the mean rotation (degrees)", ylim=0)
ax.set_title("The error in each of 40 trials")

both = squared.pop("12 fine + 300 coarse")
print(f"12 fine runs alone have {squared['12 fine'] / both:.0f} times the squared error")
assert 4 * both < min(squared.values())

# %% [markdown]
# ## Exercises
#
# 1. Split the residual into its fine part $r_y$ and its coarse part $r_x$, as in
#    [lesson 5](5_control_variates.md#one-number). Which $r_y$ minimises the cost, and which
#    rotation has that residual? Check `multifidelity_mean` against your answer.
# 2. The cost of lessons 4 and 6 could collapse: a tiny estimate had tiny residuals, however far it
#    lay from the data. Can that happen here?
#
# ## Solutions
#
# **1.** The minimiser has the fine residual $\Gamma_{yx} \Gamma_{xx}^{-1} r_x$, which is a control
# variate again. The estimate is the fine runs' mean, turned back by that rotation vector. The
# optimiser stops a little short of it, by far less than the estimate's error.

# %%
fine, coarse = draw(12, 300)
S_hi, S_lo = frechet_mean(fine), frechet_mean(coarse[:12])
gamma = np.cov(np.hstack([log(S_hi, fine), log(S_lo, coarse[:12])]).T)
r_hi = gamma[:3, 3:] @ np.linalg.solve(gamma[3:, 3:], log(frechet_mean(coarse), S_lo))
closed_form = S_hi * Rotation.from_rotvec(-r_hi)
gap = np.linalg.norm(log(closed_form, multifidelity_mean(fine, coarse)))
assert np.degrees(gap) < 0.05

# %% [markdown]
# **2.** No. The length of a residual is the distance to its datum, wherever the estimate lies. So a
# residual is small only near its datum.

# %%
anywhere = Rotation.from_rotvec(rng.standard_normal((100, 3)))
distances = [manifold.dist(point, S_hi.as_matrix()) for point in anywhere.as_matrix()]
lengths = np.linalg.norm(log(anywhere, S_hi), axis=1)
assert np.allclose(2**0.5 * lengths, distances)  # pymanopt measures the skew matrix
