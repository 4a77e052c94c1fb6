# %% [markdown]
# # 1. Why a covariance is not a vector
#
# **You will learn** why subtracting covariances is unsafe, how the geodesic, the logarithm and the
# exponential replace it, and what it means that their space is curved.
#
# A symmetric 2 x 2 matrix has three free entries, so it is a point in space. It is *symmetric
# positive definite* (SPD) if it gives every combination of the outputs a positive variance, that
# is, if all its eigenvalues are positive. The SPD matrices fill a cone, whose wall is made of
# singular matrices. Sums stay inside the cone, but differences need not.
#
# Here is a difference that one really wants to take. A cheap model's sample covariance came out as
# `coarse`, while its true value is `known`. An expensive model, run on the same inputs, gave
# `fine`. It probably has a similar sampling error, so it is natural to add the same correction.

# %%
import matplotlib.pyplot as plt
import numpy as np

import mrmf
from mrmf import spd

fine = np.array([[1.3, 1.0], [1.0, 1.3]])
coarse = np.array([[1.5, 0.5], [0.5, 1.5]])
known = np.array([[0.55, 0.05], [0.05, 0.55]])

subtracted = fine + (known - coarse)
print("eigenvalues:", np.linalg.eigvalsh(subtracted).round(2))
assert np.linalg.eigvalsh(subtracted)[0] < 0

# %% [markdown]
# Some combination of the outputs now has a negative variance.
#
# ## Logarithm and exponential
#
# Measure a change $U$ relative to the matrix $A$ that it changes, by the size of
# $A^{-1/2} U A^{-1/2}$. Halving a matrix is then always the same step, and no number of halvings
# reaches zero: the wall of the cone is infinitely far away. Such a change is a *tangent vector* at
# $A$. Its length comes from the inner product
# $\langle U, V \rangle_A = \operatorname{tr}(A^{-1} U A^{-1} V)$, or `spd.inner`. A smooth set with
# such an inner product at every point is a *Riemannian manifold*, and its shortest paths are
# *geodesics*.
#
# | In a vector space | On the manifold | In mrmf |
# |---|---|---|
# | $B - A$ | $\log_A B = A^{1/2} \log(A^{-1/2} B A^{-1/2}) A^{1/2}$ | `spd.log` |
# | $A + U$ | $\exp_A U = A^{1/2} \exp(A^{-1/2} U A^{-1/2}) A^{1/2}$ | `spd.exp` |
# | the straight line | the geodesic $\exp_A(t \log_A B)$ | `spd.geodesic` |
#
# A plain $\log$ or $\exp$ of a matrix applies that function to its eigenvalues, and keeps its
# eigenvectors. The length of the geodesic is the *intrinsic distance*,
# $\operatorname{dist}(A, B) = \lVert \log(A^{-1/2} B A^{-1/2}) \rVert_F$, or `spd.distance`. The
# *Frobenius* norm $\lVert \cdot \rVert_F$ is the root of the sum of squared entries.
#
# The logarithm $\log_A B$ is a tangent vector at $A$, its *base point*. To use it at another point,
# carry it there with `spd.transport`. This *parallel transport* keeps lengths and angles.

# %%
assert np.isclose(spd.distance(fine, fine / 2), spd.distance(known / 8, known / 16))

step = spd.log(coarse, known)
assert np.allclose(spd.exp(coarse, step), known)
assert np.isclose(spd.inner(coarse, step, step), spd.distance(coarse, known) ** 2)

correction = spd.transport(coarse, fine, step)
assert np.isclose(spd.inner(fine, correction, correction), spd.inner(coarse, step, step))
curved = spd.exp(fine, correction)
print("eigenvalues:", np.linalg.eigvalsh(curved).round(2))
assert np.linalg.eigvalsh(curved)[0] > 0

# %% [markdown]
# The corrected matrix is now a covariance. Each matrix here has two equal variances, so two numbers
# describe it, and we can draw them all in a flat slice of the cone.

# %%
_, ax = plt.subplots(layout="constrained")
ax.fill_between([0, 1.7], [0, 1.7], color="0.92", label="positive definite")
geodesic = spd.geodesic(fine, curved, np.linspace(0, 1, 50))
assert (np.linalg.eigvalsh(geodesic) > 0).all()
ax.plot(*geodesic[:, 0].T, label="geodesic")
ax.plot(*np.transpose([fine[0], subtracted[0]]), "--", label="straight line")
ax.plot(*np.transpose([coarse[0], known[0]]), ":", color="0.3", label="the coarse correction")
points = {"fine": fine, "coarse": coarse, "known": known, "by logarithms": curved}
for name, matrix in {**points, "by subtraction": subtracted}.items():
    ax.plot(*matrix[0], "ko")
    offset = (-68, 6) if matrix is subtracted else (6, -11)
    ax.annotate(name, matrix[0], offset, textcoords="offset points")
ax.set(xlabel="variance of each output", ylabel="their covariance")
ax.set(xlim=(0, 1.7), ylim=(-0.05, 1.2))
ax.set_title("The straight line leaves the cone; the geodesic cannot")
_ = ax.legend(loc="upper left")

# %% [markdown]
# ## Straight lines also swell
#
# A covariance can be drawn as an ellipse, whose area is proportional to the root of its
# determinant. Take two thin ellipses of equal area. Halfway between them, the straight line gives a
# fat one, while the geodesic keeps the area.

# %%
a, b = np.array([[4.0, 0.0], [0.0, 0.1]]), np.array([[2.05, 1.95], [1.95, 2.05]])
middles = {"straight midpoint": (a + b) / 2, "geodesic midpoint": spd.geodesic(a, b, 0.5)}
ax = mrmf.plot.ellipses({"A": a, "B": b, **middles})
ax.set(aspect="equal", title="The straight midpoint swells")

for name, matrix in {"A": a, "B": b, **middles}.items():
    print(f"determinant of {name}: {np.linalg.det(matrix):.2f}")
assert np.allclose(np.linalg.det([middles["geodesic midpoint"], b]), np.linalg.det(a))
assert np.linalg.det(middles["straight midpoint"]) > 5 * np.linalg.det(a)

# %% [markdown]
# ## Curvature
#
# Leave the identity along two geodesics at a right angle, and walk a distance $t$ on each. In a
# vector space the ends would lie $\sqrt 2\, t$ apart, by Pythagoras. On a sphere, whose *curvature*
# is positive, they would lie closer. Here Pythagoras holds if the two directions *commute*,
# which means that $UV = VU$. Otherwise the ends lie further apart, so the curvature is negative.

# %%
stretch, shear = np.diag([1.0, -1.0]) / 2**0.5, np.array([[0.0, 1.0], [1.0, 0.0]]) / 2**0.5
grow, identity = np.eye(2) / 2**0.5, np.eye(2)
assert np.allclose(stretch @ grow, grow @ stretch)
assert not np.allclose(stretch @ shear, shear @ stretch)
for t in (0.5, 2, 8):
    ends = spd.exp(identity, t * np.array([stretch, shear, grow]))
    apart, flat = spd.distance(ends[0], ends[1:]) / (2**0.5 * t)
    print(f"t = {t:3}: {apart:.3f} times Pythagoras, and {flat:.3f} if the directions commute")
    assert apart > 1 and np.isclose(flat, 1)

# %% [markdown]
# The curvature is never positive, the cone has no holes, and its wall cannot be reached. By the
# Cartan-Hadamard theorem, exactly one geodesic then joins any two matrices. The mean of the next
# lesson is unique for the same reasons.
#
# ## Exercises
#
# 1. Take `a` and `b` for covariances of two lengths in metres, and change the first length to
#    millimetres. What happens to the Frobenius norm of their difference, and to `spd.distance`?
# 2. Find the intrinsic distance from the identity to $\operatorname{diag}(1, \varepsilon)$. What
#    happens as $\varepsilon$ falls to zero?
#
# ## Solutions
#
# **1.** The Frobenius norm grows 500,000 times. The intrinsic distance ignores units, and any other
# invertible linear map of the outputs. So its geometry is called *affine-invariant*.

# %%
units = np.diag([1000.0, 1.0])
a_mm, b_mm = units @ a @ units, units @ b @ units
print(f"Frobenius: {np.linalg.norm(a - b):.3g} becomes {np.linalg.norm(a_mm - b_mm):.3g}")
print(f"intrinsic: {spd.distance(a, b):.3g} becomes {spd.distance(a_mm, b_mm):.3g}")
assert np.isclose(np.linalg.norm(a_mm - b_mm) / np.linalg.norm(a - b), 500_000)
for change in (units, np.array([[1.0, 2.0], [3.0, 4.0]])):
    assert np.isclose(spd.distance(a, b), spd.distance(*(change @ [a, b] @ change.T)))

# %% [markdown]
# **2.** The distance is $|\log \varepsilon|$, which grows without bound toward the wall.

# %%
for epsilon in (1e-1, 1e-4, 1e-8):
    distance = spd.distance(np.eye(2), np.diag([1, epsilon]))
    print(f"{epsilon:.0e}: {distance:.1f}")
    assert np.isclose(distance, -np.log(epsilon))
