# %% [markdown]
# # 3. Gradients, retractions and trust regions
#
# **You will learn** to derive a Riemannian gradient and check it, to write two optimisers from
# nothing, and how curvature decides the race between them.
#
# Lesson 2 took the Fréchet mean from the library. Now we compute it. For SPD matrices
# $S_1, \dots, S_m$ it minimises
#
# $$f(\Sigma) = \frac{1}{2m} \sum_i \operatorname{dist}^2(\Sigma, S_i).$$
#
# ## Derive the gradient
#
# The *Euclidean gradient* $\nabla f$ is the matrix for which a small change $U$ changes $f$ by
# $\operatorname{tr}(\nabla f\, U)$. Take one term
# $f_i = \tfrac12 \operatorname{dist}^2(\Sigma, S)$, where $S$ is short for $S_i$, and write
# $M = S^{-1/2} \Sigma S^{-1/2}$. Then $f_i = \tfrac12 \operatorname{tr}[(\log M)^2]$. Inside a
# trace, a function of a matrix is differentiated like that of a number. So $f_i$ changes by
# $\operatorname{tr}(M^{-1} (\log M) S^{-1/2} U S^{-1/2})$, and
#
# $$\nabla f_i = S^{-1/2} M^{-1} (\log M) S^{-1/2} = \Sigma^{-1} S^{1/2} (\log M) S^{-1/2}.$$
#
# Any function of a matrix obeys $X (\log A) X^{-1} = \log(X A X^{-1})$, since it acts only on the
# eigenvalues. So this is $\Sigma^{-1} \log(\Sigma S^{-1})$.
#
# The *Riemannian gradient* gives the same change, but in the manifold's inner product
# $\langle U, V \rangle_\Sigma = \operatorname{tr}(\Sigma^{-1} U \Sigma^{-1} V)$ of lesson 1. Asking
# that $\langle \operatorname{grad} f, U \rangle_\Sigma = \operatorname{tr}(\nabla f\, U)$ for every
# $U$ gives a rule that holds for any cost:
#
# $$\operatorname{grad} f = \Sigma\, \nabla f\, \Sigma.$$
#
# For our term that is $\log(\Sigma S^{-1}) \Sigma$. Move $X = \Sigma^{1/2}$ out of the
# logarithm, by the identity above, and it becomes $-\log_\Sigma S$. So the way down points straight
# at the datum, as it does for a squared distance in a vector space.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pymanopt
from scipy.optimize import brentq

import mrmf
from mrmf import spd


def cost(sigma, data):
    return np.mean(spd.distance(sigma, data) ** 2) / 2


def gradient(sigma, data):
    return -spd.log(sigma, data).mean(axis=0)


def length(sigma, tangent):
    return np.sqrt(spd.inner(sigma, tangent, tangent))


def scattered(spread):
    """Return eight random SPD matrices of 3 x 3, scattered around the identity."""
    return spd.from_tangent(np.eye(3), spread * rng.standard_normal((8, 6)))


rng = np.random.default_rng(0)
data = scattered(1.5)

# %% [markdown]
# ## Check it by finite differences
#
# Never trust a derivative that you have not checked. Step by $tU$ along a geodesic, and subtract
# the change that the gradient predicts. If the gradient is right, what is left shrinks as $t^2$. If
# it is wrong, that shrinks only as $t$. The commonest mistake is to use $\nabla f$ in its place.

# %%
sigma, direction = np.diag([2.0, 1.0, 0.5]), spd.unvectorize(rng.standard_normal(6))
steps = np.geomspace(1e-5, 1e-1, 9)
changes = [cost(spd.exp(sigma, t * direction), data) - cost(sigma, data) for t in steps]

right, inverse = gradient(sigma, data), np.linalg.inv(sigma)
candidates = {"Riemannian gradient": right, "Euclidean gradient": inverse @ right @ inverse}
slopes = {}
_, ax = plt.subplots(layout="constrained")
for name, candidate in candidates.items():
    left = np.abs(changes - steps * spd.inner(sigma, candidate, direction))
    slopes[name] = np.polyfit(np.log(steps[:5]), np.log(left[:5]), 1)[0]
    ax.loglog(steps, left, "o-", label=f"{name}: slope {slopes[name]:.2f}")
ax.set(xlabel="step t", ylabel="error of the predicted change")
ax.set_title("A correct gradient leaves an error of order $t^2$")
_ = ax.legend()
assert np.allclose(list(slopes.values()), [2, 1], atol=0.05)

# %% [markdown]
# ## Descent with a retraction
#
# The straight step $\Sigma + U$ can leave the cone. The exponential cannot, but it takes an
# eigendecomposition. A *retraction* is any map that stays on the manifold, and agrees with the
# straight step to first order. That is all that descent needs. Ours is the start of the
# exponential's series:
#
# $$R_\Sigma(U) = \Sigma + U + \tfrac12 U \Sigma^{-1} U
# = \tfrac12 \Sigma + \tfrac12 (\Sigma + U) \Sigma^{-1} (\Sigma + U).$$
#
# The second form shows that it is positive definite for every $U$.
#
# *Steepest descent* steps against the gradient. *Armijo's rule* halves the step until the cost
# falls by a set share of what the gradient promised. Very near the minimiser, rounding can hide
# that fall, so we give up once the step is tiny.
#
# We write each optimiser as a function of three things. The *problem* holds the cost and its
# gradient, in the form that the library pymanopt uses. Then come the start, and a *callback*, which
# is told of each step that we accept. `mrmf.race` supplies that. It records the steps, and ends the
# loop once the gradient is shorter than $10^{-6}$. It also counts the *evaluations*: the calls of
# the cost and of its derivatives.


# %%
def retract(sigma, tangent):
    moved = sigma + tangent + tangent @ np.linalg.solve(sigma, tangent) / 2
    return (moved + moved.T) / 2


leap, nudge = -5 * sigma, 1e-4 * direction
assert np.linalg.eigvalsh(sigma + leap)[0] < 0 < np.linalg.eigvalsh(retract(sigma, leap))[0]
assert np.abs(retract(sigma, nudge) - (sigma + nudge)).max() < 1e-6


def descent(problem, sigma, callback):
    now = problem.cost(sigma)
    while True:
        downhill, size = -problem.riemannian_gradient(sigma), 1.0
        promised = length(sigma, downhill) ** 2
        while now - (then := problem.cost(retract(sigma, size * downhill))) < 0.1 * size * promised:
            size /= 2
            if size < 1e-12:
                return sigma
        sigma, now = retract(sigma, size * downhill), then
        callback(sigma)


def posed(data):
    """Return the problem of finding the data's Fréchet mean, and a start.

    Descent needs no Hessian, so `hessian_product` can wait until a later section.
    """
    manifold = pymanopt.manifolds.SymmetricPositiveDefinite(3)
    function = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        cost=function(lambda sigma: cost(sigma, data)),
        riemannian_gradient=function(lambda sigma: gradient(sigma, data)),
        riemannian_hessian=function(lambda sigma, tangent: hessian_product(sigma, tangent, data)),
    )
    return problem, data[0]


result = mrmf.race([posed(data)], {"descent": descent})
print(f"descent took {result.evaluations['descent'][0]:.0f} evaluations")
(trace,) = result.traces["descent"]
assert spd.distance(trace.point, spd.frechet_mean(data)) < 1e-5
assert length(trace.point, gradient(trace.point, data)) < 1e-6

# %% [markdown]
# ## Curvature and the Hessian
#
# On a manifold, the *Hessian* gives a cost's second derivative along each geodesic. In a vector
# space this cost would have the identity as its Hessian, and one step of size 1 would end the
# search. On our manifold the [curvature](1_geometry.md#curvature) is negative: geodesics spread
# apart, so the cost rises faster to the side of a distant datum.
#
# To write that down, *whiten*: put $\Sigma = LL^T$, and replace each matrix $A$ by
# $L^{-1} A L^{-T}$. Then $\Sigma$ is the identity, and the inner product is the plain one. Let a
# whitened datum have the eigenvalues $e^{\ell_j}$. In the basis of its eigenvectors, the Hessian of
# its term multiplies entry $(j, k)$ of $U$ by
#
# $$x \coth x, \qquad x = (\ell_j - \ell_k) / 2.$$
#
# That is 1 if the two eigenvalues are equal, and grows with their gap. We quote this formula, and
# so we check it too, by a second difference along a geodesic.


# %%
def hessian(whitened):
    """Return the cost's Hessian at the identity, as a matrix that acts on vectorised tangents."""
    d = whitened.shape[-1]
    basis, terms = spd.unvectorize(np.eye(d * (d + 1) // 2)), []
    for values, axes in zip(*np.linalg.eigh(whitened), strict=True):
        gaps = np.subtract.outer(np.log(values), np.log(values))
        x = np.maximum(np.abs(gaps) / 2, 1e-8)
        rotated = (axes.T @ basis @ axes).reshape(len(basis), -1)
        terms.append((rotated * (x / np.tanh(x)).ravel()) @ rotated.T)
    return np.mean(terms, axis=0)


u, h = rng.standard_normal(6), 1e-3
before, at, after = (cost(spd.from_tangent(np.eye(3), t * u), data) for t in (-h, 0, h))
assert np.isclose((before - 2 * at + after) / h**2, u @ hessian(data) @ u, rtol=1e-5)
eigenvalues = np.linalg.eigvalsh(hessian(data))
print("its eigenvalues at the identity:", eigenvalues.round(2))
assert np.isclose(eigenvalues[0], 1) and eigenvalues[-1] > 1.1

# %% [markdown]
# ## A trust-region step
#
# With the gradient $g$ and the Hessian $H$, a step $s$ should lower the cost by
# $-g^T s - \tfrac12 s^T H s$. We trust that model only within a radius. Its best step there is
# Newton's, $s = -H^{-1} g$, if that is short enough. Otherwise it is $-(H + \mu I)^{-1} g$, with
# the $\mu > 0$ that puts it on the boundary. The ratio of the real fall to the predicted one then
# says whether to take the step, and whether to trust the model less or more.
#
# Our $H$ is small and positive definite. pymanopt's `TrustRegions` assumes neither: it finds the
# step by an iteration that needs only products with $H$, the method of conjugate gradients.


# %%
def best_step(g, H, radius):
    def step(mu):
        return -np.linalg.solve(H + mu * np.eye(len(g)), g)

    if np.linalg.norm(step(0)) <= radius:
        return step(0)
    return step(brentq(lambda mu: np.linalg.norm(step(mu)) - radius, 0, np.linalg.norm(g) / radius))


def hessian_product(sigma, tangents, data):
    """Return the Hessian at `sigma`, applied to a tangent vector there or to a stack of them."""
    factor = np.linalg.cholesky(sigma)
    whitener = np.linalg.inv(factor)
    whitened = whitener @ tangents @ whitener.T
    vectors = spd.vectorize(whitened + whitened.swapaxes(-1, -2)) / 2  # symmetric despite rounding
    return factor @ spd.unvectorize(vectors @ hessian(whitener @ data @ whitener.T)) @ factor.T


def trust_region(problem, sigma, callback):
    now, radius = problem.cost(sigma), 1.0
    while radius > 1e-12:
        factor = np.linalg.cholesky(sigma)
        basis = factor @ spd.unvectorize(np.eye(6)) @ factor.T  # orthonormal at sigma
        g = spd.inner(sigma, basis, problem.riemannian_gradient(sigma))
        H = spd.inner(sigma, basis[:, None], problem.riemannian_hessian(sigma, basis))
        s = best_step(g, H, radius)
        trial = retract(sigma, np.tensordot(s, basis, 1))
        then = problem.cost(trial)

        ratio = (now - then) / (-g @ s - s @ H @ s / 2)
        if ratio < 0.25:
            radius = np.linalg.norm(s) / 4
        elif ratio > 0.75:
            radius = max(radius, 2 * np.linalg.norm(s))
        if ratio > 0.1:
            sigma, now = trial, then
            callback(sigma)
    return sigma


result = mrmf.race([posed(data)], {"trust region": trust_region})
print(f"the trust region took {result.evaluations['trust region'][0]:.0f} evaluations")
assert spd.distance(result.traces["trust region"][0].point, spd.frechet_mean(data)) < 1e-5

# %% [markdown]
# ## The race
#
# One problem proves little, so we take 20, from tight clouds to wide ones. A third runner always
# takes the step of size 1 by the exponential, which would be perfect in a vector space. A
# *performance profile* compares them. At the position 2, for example, it shows the share of the
# problems that a runner solved with at most twice the evaluations of that problem's winner.


# %%
def unit_steps(problem, sigma, callback):
    while True:
        sigma = spd.exp(sigma, -problem.riemannian_gradient(sigma))
        callback(sigma)


optimisers = {"trust region": trust_region, "descent": descent, "steps of size 1": unit_steps}
clouds = [scattered(spread) for spread in np.linspace(0.2, 2.5, 20)]
problems = [posed(cloud) for cloud in clouds]
race = mrmf.race(problems, optimisers, max_iterations=200)
work = race.evaluations
for name, counts in work.items():
    print(f"{name:16} median {np.median(counts):3.0f}, {np.isinf(counts).sum()} failures")

figure, (one, every) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
middle = {name: traces[10] for name, traces in race.traces.items()}
mrmf.plot.convergence(middle, quantity="gradient_norm", against="evaluations", ax=one)
one.set_title("One of the problems")
mrmf.plot.performance_profile(work, ax=every)
every.set(xlabel="evaluations, as a multiple of the least", title="All 20 problems")
figure.suptitle("The race of three optimisers")

for trace in (*race.traces["trust region"], *race.traces["descent"]):
    assert trace.history[-1].gradient_norm < 1e-4
assert np.median(work["trust region"]) < np.median(work["descent"])
for cloud, count in zip(clouds, work["steps of size 1"], strict=True):
    whitened = spd.from_tangent(np.eye(3), spd.to_tangent(spd.frechet_mean(cloud), cloud))
    largest = np.linalg.eigvalsh(hessian(whitened))[-1]
    assert np.isinf(count) == (largest > 2) or abs(largest - 2) < 0.1

digits = {name: -np.log10([s.gradient_norm for s in t.history]) for name, t in middle.items()}
assert np.allclose(*np.diff(digits["descent"][-3:]), rtol=0.1)
assert digits["trust region"][-1] > 1.8 * digits["trust region"][-2]

# %% [markdown]
# Descent and the trust region always come close to the minimiser, though rounding can stop them
# short of $10^{-6}$. Near the end, descent gains a fixed number of correct digits at each step,
# while the trust region doubles its digits. Steps of size 1 overshoot if the Hessian at the
# minimiser has an eigenvalue above 2, and then they never settle.
#
# The count flatters the trust region, since we ask for the whole Hessian in one call, which is one
# evaluation. `print(race)` gives the times too, and [Solvers](../solvers.md) shows how to race an
# optimiser on mrmf's own cost.
#
# ## Exercises
#
# 1. Gaussian runs with a known mean have the sample covariance $S$. Up to constants, their negative
#    log-likelihood is $\log \det \Sigma + \operatorname{tr}(\Sigma^{-1} S)$. Derive its Riemannian
#    gradient, and check it by finite differences.
# 2. A 1 x 1 matrix is a variance $\sigma$. Where does `retract` take it for the step $U = u\sigma$?
#    Let there be one datum, and start 1,000 times above it. What does a step of size 1 against the
#    gradient do, and what is the least number of steps that could reach the datum?
# 3. Make the data and the start diagonal, so that they all commute. How many steps does
#    `unit_steps` need, and why?
#
# ## Solutions
#
# **1.** The Euclidean gradient is $\Sigma^{-1} - \Sigma^{-1} S \Sigma^{-1}$, so the Riemannian one
# is $\Sigma - S$.


# %%
def surprise(sigma):
    return np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, data[0]))


before, after = (surprise(spd.exp(sigma, t * direction)) for t in (-1e-5, 1e-5))
assert np.isclose((after - before) / 2e-5, spd.inner(sigma, sigma - data[0], direction))

# %% [markdown]
# **2.** It goes to $\sigma (1 + u + u^2 / 2)$, which is above $\sigma$ if $u < -2$. The step of
# size 1 has $u = -\log 1000$. The exponential would land on the datum, but the retraction goes the
# wrong way, and makes $\sigma$ 18 times larger. It is right only for short steps, which is why we
# need Armijo's rule or a trust region. No step does more than halve $\sigma$, so it takes at least
# ten.

# %%
datum, start = np.ones((1, 1, 1)), np.array([[1000.0]])
downhill = -gradient(start, datum)
assert np.allclose(spd.exp(start, downhill), datum)
assert np.allclose(retract(start, downhill) / start, 18, atol=0.1)
factors = [(retract(start, u * start) / start).item() for u in np.linspace(-8, 0, 81)]
assert np.isclose(min(factors), 0.5) and np.ceil(-np.log(1000) / np.log(min(factors))) == 10

# %% [markdown]
# **3.** It needs one. Between diagonal matrices, the intrinsic distance is the ordinary distance of
# their logarithms. So this is the mean in a vector space, with no curvature.

# %%
diagonal = data * np.eye(3)
reached = spd.exp(diagonal[0], -gradient(diagonal[0], diagonal))
assert spd.distance(reached, spd.frechet_mean(diagonal)) < 1e-10
