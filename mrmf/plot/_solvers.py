"""Pictures of the manifold, and of solvers' paths on it."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator
from numpy.typing import ArrayLike

from .. import spd
from .._base import checks, linalg
from .._base.handles import core
from .._base.labels import in_one_order
from .._driver import Trace
from .._fit import Fit, work_by_step
from ._common import MARKERS, as_matrices, axes_or_new, by_label, styles

_QUANTITIES = {
    "newton_step": "estimated distance to the minimiser",
    "gradient_norm": "gradient norm",
    "cost": "cost",
    "cost_above_least": "cost above the least",
}
_GRID = 35  # points along each side of a slice, enough for smooth contours
# The looks of a single matrix, and of a stack of them.
_ONE = {"markersize": 8, "markeredgecolor": "black", "zorder": 10}
_CLOUD = {"markersize": 2.5, "markeredgewidth": 0, "alpha": 0.4}


def cone(
    points: Mapping[str, Fit | ArrayLike] | None = None,
    *,
    geodesics: Mapping[str, Sequence[ArrayLike]] | None = None,
    paths: Mapping[str, Fit | ArrayLike] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the cone of 2 x 2 SPD matrices ``[[a, b], [b, c]]``, in three dimensions.

    The height is the mean variance, (a + c) / 2. The floor has b and (a - c) / 2.

    Parameters
    ----------
    points : dict, optional
        From label to a `Fit`, a symmetric matrix or a stack. They may lie outside the cone.
    geodesics : dict, optional
        From label to the pair of matrices to join.
    paths : dict, optional
        From label to a stack of matrices, or to a `Fit`, whose iterates of level 0 are drawn.
    ax : Axes, optional
        Made with ``projection="3d"``.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> import mrmf
    >>> ax = mrmf.plot.cone(geodesics={"geodesic": (np.diag([4, 0.1]), np.diag([0.1, 4]))})
    """
    steps = np.linspace(0, 1, 50)
    dots = {
        label: as_matrices(value, label)
        for label, value in in_one_order(by_label(points or {}, "points", 0))[0].items()
    }
    lines = {label: spd.geodesic(a, b, steps) for label, (a, b) in (geodesics or {}).items()}
    for label, path in (paths or {}).items():
        lines[label] = _iterates(path)[:, 0] if isinstance(path, Fit) else as_matrices(path, label)
    if any(stack.shape[-1] != 2 for stack in (*dots.values(), *lines.values())):
        raise ValueError("cone draws 2 x 2 matrices only. Take a block, such as matrix[:2, :2].")
    if ax is not None and ax.name != "3d":
        raise ValueError("ax must be three-dimensional: figure.add_subplot(projection='3d').")
    axes: Any = axes_or_new(ax, projection="3d")

    top, looks = 0.0, styles()
    for label, stack in [*lines.items(), *dots.items()]:
        a, b, _, c = stack.reshape(-1, 4).T
        style: dict[str, Any] = next(looks)
        if stack is dots.get(label):
            style |= {"linestyle": "", "marker": "o", **(_ONE if len(a) == 1 else _CLOUD)}
        elif label in (paths or {}):
            style["marker"] = "." if len(a) < 40 else ""
        axes.plot((a - c) / 2, b, (a + c) / 2, label=label, **style)
        top = max(top, np.max(a + c) / 2)
    angle, height = np.meshgrid(np.linspace(0, 2 * np.pi, 49), np.linspace(0, 1.1 * top or 1, 5))
    x, y = height * np.cos(angle), height * np.sin(angle)
    axes.plot_wireframe(x, y, height, color="0.6", linewidth=0.5, cstride=4)
    axes.set(xlabel="half the variances' gap", ylabel="covariance", zlabel="mean variance")
    axes.set_box_aspect(None, zoom=0.88)
    axes.locator_params(nbins=5)
    axes.view_init(elev=14, azim=-65)
    if dots or lines:
        axes.legend(loc="upper left", fontsize="small")
    return axes


def cost_slice(fits: Sequence[Fit] | Mapping[str, Fit], *, ax: Axes | None = None) -> Axes:
    """Draw a plane slice of the cost through a minimiser, with each solver's iterates on it.

    The plane is the one, in the tangent space at the first fit, that lies nearest the iterates.

    Parameters
    ----------
    fits : sequence or dict of Fit
        Solutions of one regression, such as the two of a `cross_check`.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import mrmf
    >>> fit = mrmf.estimate(*mrmf.datasets.gaussian(d=3, noise=0.1).draw((15, 300), rng=0))
    >>> check = mrmf.cross_check(fit.regression)
    >>> ax = mrmf.plot.cost_slice([check.trust_regions, check.square_root])
    """
    labelled = _solved(fits)
    first = next(iter(labelled.values()))
    regression = first.regression
    if regression is None or any(fit.regression is not regression for fit in labelled.values()):
        raise ValueError("fits must all be solutions of one Regression. A loaded fit keeps none.")
    free = core(regression).terms.free
    factors, whiteners = linalg.factor_pair(_iterates(first)[-1, free])
    tracks = {}  # each fit's iterates, as tangent vectors at the first fit's minimiser
    for label, fit in labelled.items():
        logs = linalg.logm(linalg.congruence(whiteners, _iterates(fit)[:, free]))
        tracks[label] = linalg.vec(logs).reshape(len(fit.history), -1)
    plane, grid = _nearest_plane(np.vstack(list(tracks.values())))
    tangents = linalg.unvec((grid @ plane).reshape(_GRID * _GRID, len(free), -1))
    points = linalg.congruence(factors, linalg.apply(np.exp, tangents))
    objective = core(regression)
    costs = np.reshape([objective.cost(objective.pack(point)) for point in points], (_GRID, _GRID))

    ax = axes_or_new(ax)
    rises = _round_levels(costs - costs.min())
    greys = plt.get_cmap("Greys")(np.linspace(0, 0.55, len(rises) - 1))
    filled = ax.contourf(*grid.transpose(2, 0, 1), costs, costs.min() + rises, colors=greys)
    bar = ax.figure.colorbar(filled, ax=ax, label="cost above its least value")
    bar.set_ticks(list(filled.levels), labels=[f"{rise:,.12g}" for rise in rises])
    for (label, track), style, marker in zip(
        tracks.items(), styles(), itertools.cycle(MARKERS), strict=False
    ):
        ax.plot(*plane @ track.T, marker=marker, markersize=4, label=label, **style)
    ax.plot(0, 0, "k*", markersize=11, label="minimiser")
    ax.set(
        xlabel="first direction (intrinsic distance)",
        ylabel="second direction (intrinsic distance)",
    )
    ax.legend()
    return ax


def convergence(
    fits: Fit | Trace | Sequence[Fit | Trace] | Mapping[str, Fit | Trace],
    *,
    quantity: str = "newton_step",
    against: str = "iteration",
    ax: Axes | None = None,
) -> Axes:
    """Plot how each solver's distance to the minimiser, gradient or cost fell as it ran.

    Parameters
    ----------
    fits : Fit or Trace, or a sequence or dict of them
    quantity : str, default "newton_step"
        Or "gradient_norm", "cost", or "cost_above_least". The last is for runs on one problem. It
        takes off the least cost that any of them reached, and has a logarithmic axis.
    against : str, default "iteration"
        Or "seconds", or "evaluations": those of the cost, the gradient and the Hessian, summed.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import mrmf
    >>> fit = mrmf.estimate(*mrmf.datasets.gaussian(d=3, noise=0.1).draw((15, 300), rng=0))
    >>> ax = mrmf.plot.convergence(fit, quantity="cost")
    """
    checks.choice(quantity, "quantity", _QUANTITIES)
    checks.choice(against, "against", ("iteration", "seconds", "evaluations"))
    labelled, ax = _solved(fits), axes_or_new(ax)
    least = min(step.cost for fit in labelled.values() for step in fit.history)
    for (label, fit), style in zip(labelled.items(), styles(), strict=False):
        x = [step.seconds if against == "seconds" else i for i, step in enumerate(fit.history)]
        if against == "evaluations" and not (x := list(work_by_step(fit))):
            raise ValueError(f"{label!r} was saved without its evaluations. Solve it again.")
        if quantity == "cost_above_least":  # the least itself has no logarithm, and is left out
            y = [step.cost - least if step.cost > least else np.nan for step in fit.history]
        else:
            y = [getattr(step, quantity) for step in fit.history]
        ax.plot(x, y, marker="." if len(y) < 40 else "", label=label, **style)
    scale = "linear" if quantity == "cost" else "log"
    ax.set(xlabel=against, ylabel=_QUANTITIES[quantity], yscale=scale)
    if against != "seconds":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def performance_profile(costs: Mapping[str, ArrayLike], *, ax: Axes | None = None) -> Axes:
    """Plot the share of the problems that each solver solves within a multiple of the best cost.

    A curve starts at the share on which its solver is best, and ends at the share that it solves.

    Parameters
    ----------
    costs : dict
        From a solver's label to its cost on each problem, such as seconds or evaluations. The
        problems are the same for all, and ``np.inf`` marks a failure.
    ax : Axes, optional

    Returns
    -------
    Axes

    References
    ----------
    Dolan and Moré, "Benchmarking optimization software with performance profiles".

    Examples
    --------
    >>> import numpy as np
    >>> import mrmf
    >>> ax = mrmf.plot.performance_profile({"ours": [1, 2, 4], "theirs": [3, 1, np.inf]})
    """
    rows = [np.asarray(row, dtype=float) for row in by_label(costs, "costs").values()]
    if len({row.shape for row in rows}) > 1 or rows[0].ndim != 1 or not rows[0].size:
        raise ValueError("costs must give every solver one number for each of the same problems.")
    table = np.array(rows)
    if not (table > 0).all():
        raise ValueError("costs must be positive numbers, with np.inf and not NaN for a failure.")
    solved = np.isfinite(table)
    ratios = np.divide(table, table.min(axis=0), out=np.full_like(table, np.inf), where=solved)
    end, ax = 2 * ratios[solved].max(initial=1), axes_or_new(ax)
    for label, multiples, style in zip(costs, ratios, styles(), strict=False):
        factors = np.unique([1, *multiples[np.isfinite(multiples)], end])
        shares = np.mean(multiples <= factors[:, None], axis=1)
        ax.plot(factors, shares, drawstyle="steps-post", label=label, **style)
    ax.set(xscale="log", xlim=(1, end), ylim=(-0.03, 1.03))
    ax.set(xlabel="cost, as a multiple of the best", ylabel="share of the problems solved")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if end < 300 else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.legend(loc="lower right")
    return ax


def _nearest_plane(tangents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two axes of the plane that lies nearest these vectors, and a grid that covers them."""
    if tangents.shape[1] < 2:
        raise ValueError(
            "The regression has one unknown, so it has no plane to slice. Plot its cost."
        )
    plane = np.linalg.svd(tangents.T @ tangents)[2][:2]
    projected = tangents @ plane.T
    margin = np.maximum(0.35 * np.ptp(projected, axis=0), max(0.1 * np.ptp(projected), 0.02))
    ticks = np.linspace(projected.min(axis=0) - margin, projected.max(axis=0) + margin, _GRID)
    return plane, np.stack(np.meshgrid(*ticks.T), axis=-1)


def _round_levels(rises: np.ndarray) -> np.ndarray:
    """Round levels for contours: 0, and then steps such as 0.1, 0.3, 1 and 3.

    They span all but the lowest few values.
    """
    low, high = 2 * np.log10(np.quantile(rises[np.isfinite(rises) & (rises > 0)], [0.02, 1]))
    halves = np.arange(np.floor(low), np.ceil(high + 0.05) + 1)  # 3 is a little under sqrt(10)
    return np.append(0, 10 ** (halves // 2) * (1 + 2 * (halves % 2)))


def _solved(fits: Any) -> Mapping[str, Any]:
    """The fits or traces as a dict by label, once each is seen to have a history."""
    if not isinstance(fits, Mapping):
        listed = [fits] if isinstance(fits, Fit | Trace) else fits
        solvers = [str(fit.solver) for fit in listed]
        fits = {
            name if solvers.count(name) == 1 else f"{name} {i}": listed[i]
            for i, name in enumerate(solvers)
        }
    if not all(isinstance(fit, Fit | Trace) for fit in fits.values()):
        raise ValueError("fits needs one run for each label, such as race.traces[label][0].")
    if not fits or not all(fit.history for fit in fits.values()):
        raise ValueError("fits must come from a solver: a closed form has no iterates.")
    return fits


def _iterates(fit: Fit) -> np.ndarray:
    """The matrices at each step of a fit's solver, of shape (iterates, levels, d, d)."""
    points = [step.point for step in fit.history if step.point is not None]
    if fit.regression is None or not points:
        raise ValueError("The fit kept no iterates: it has a closed form, or more than 50 outputs.")
    return np.array([fit.regression.unpack(point) for point in points])
