"""Split a budget among models."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression

from .._base import checks
from .._data import FEWEST_ROWS, Design, read_design
from .._screening import screened
from .forecasts import Deviations, Euclidean, Forecast, Intrinsic

_MOST_MODELS = 10  # every subset of the coarse models is tried
_MOST_RUNS = 2**53  # beyond this, floats skip whole numbers


class _Option(NamedTuple):
    """One way to spend a budget."""

    chain: tuple[int, ...]  # the models that are used, from the fewest runs to the most
    sizes: np.ndarray
    error: float


@dataclass(frozen=True, repr=False)
class Plan:
    """How many runs of each model to make. Print it for a summary.

    Attributes
    ----------
    sizes : tuple of int
        The runs of each model, in the order given; 0 for one that does not pay.
    order : tuple of int
        The models that are used, from the fewest runs to the most.
    cost : float
        Never more than `budget`.
    budget : float
        As it was given. For an accuracy, it is the plan's cost.
    gain : float
        The predicted mean squared error of the fine model alone on this budget, over the plan's.
        It has nothing to do with the gain of a control variate, `Fit.gain`.
    criterion : str
    accuracy : float or None
        The relative error of a typical standard deviation that `estimate` is predicted to reach:
        the median over the outputs of its root mean square. None without pilots.
    """

    sizes: tuple[int, ...]
    order: tuple[int, ...]
    cost: float
    budget: float
    gain: float
    criterion: str
    accuracy: float | None = None

    def __repr__(self) -> str:
        lines = [f"Plan: sizes {self.sizes}, cost {self.cost:.6g} of a budget of {self.budget:.6g}"]
        if len(self.order) == 1:
            lines.append("  The fine model alone is the best buy: no coarse model pays for itself.")
        elif dropped := [model for model, size in enumerate(self.sizes) if not size]:
            lines.append(f"  Dropped because they do not pay: models {dropped}.")
        lines.append(
            f"  Predicted gain: {self.gain:.3g} times less squared {self.criterion} error than "
            "fine runs alone."
        )
        if self.accuracy:
            lines.append(f"  Predicted error of a typical std. dev.: {100 * self.accuracy:.2g}%.")
        if len(self.order) > 1:
            lines.append(
                "  It assumes random fine runs. Choosing them with mrmf.select often gains more."
            )
        return "\n".join(lines)


def allocate(
    pilots: Sequence[Any] | None = None,
    costs: ArrayLike | None = None,
    budget: float | None = None,
    *,
    accuracy: float | None = None,
    criterion: str | None = None,
    variances: ArrayLike | None = None,
    correlations: ArrayLike | None = None,
    nan_policy: str = "raise",
    run_dim: Hashable | Sequence[Hashable] = None,
) -> Plan:
    """Choose how often to run each model, within a budget or for an accuracy.

    The plan and its gain are for fine runs on random inputs, and the pilot runs must be random too.
    The same sizes serve for runs that `select` chooses.

    Parameters
    ----------
    pilots : sequence of array_like, optional
        Pilot runs of each model, the finest first, paired as in `estimate`. Their cost is not
        counted. About three for each output are enough, or 20 to 30 for a field.
    costs : array_like
        The cost of one run of each model.
    budget : float, optional
        In the units of `costs`.
    accuracy : float, optional
        In place of a budget: the relative error wanted in a typical standard deviation, such as
        0.02. It needs pilots. The plan is the cheapest that is predicted to reach it, with a
        margin. Add many coarse runs to the pilot, since they show how heavy the tails are.
    criterion : str, optional
        "intrinsic", the default with pilots, minimises the predicted intrinsic error of `estimate`,
        for wide data in their leading directions. "euclidean" is the paper's rule, which is
        optimal for "emf" and needs the same outputs at every level. "relative", the default with
        `accuracy`, minimises the relative error of a typical standard deviation.
    variances, correlations : array_like, optional
        In place of pilots, for "euclidean": each model's generalised variance, and its generalised
        correlation with the fine model, which is 1 for that model itself.
    nan_policy : str, default "raise"
        Or "omit", as in `estimate`.
    run_dim : str or sequence of str, optional
        For xarray pilots, as in `estimate`.

    Returns
    -------
    Plan

    Raises
    ------
    ValueError
        If the budget is below the cost of three fine runs.

    References
    ----------
    Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via Regression on
    the Manifold of Symmetric Positive Definite Matrices", section 6.1, for "euclidean".

    Examples
    --------
    >>> import mrmf
    >>> mrmf.allocate(costs=[1, 0.01], budget=100, correlations=[1, 0.8]).sizes
    (88, 1176)
    """
    if costs is None or (budget is None) == (accuracy is None):
        raise ValueError("allocate needs costs= and budget=, or accuracy= in place of the budget.")
    prices = checks.real_array(costs, "costs")
    if prices.ndim != 1 or not 0 < len(prices) <= _MOST_MODELS or prices.min() <= 0:
        raise ValueError(
            f"costs must be 1 to {_MOST_MODELS} positive numbers, one per model, not {costs}. "
            "Give a model that is almost free a small positive cost."
        )
    if budget is not None:
        budget = _checked_budget(budget, prices)
    elif not 0 < checks.number(accuracy, "accuracy") < 1 or pilots is None:
        raise ValueError("accuracy needs pilots, and must lie between 0 and 1: for 2%, pass 0.02.")
    if not criterion:
        with_pilots = "relative" if accuracy else "intrinsic"
        criterion = "euclidean" if pilots is None else with_pilots
    checks.choice(criterion, "criterion", ("intrinsic", "euclidean", "relative"))

    count = len(prices)
    if pilots is None:
        forecast, deviations = _given_forecast(criterion, variances, correlations, count), None
    elif variances is not None or correlations is not None:
        raise ValueError("Give pilots, or variances and correlations, and not both.")
    elif len(pilots) != count:
        raise ValueError(f"pilots must be a list with one array for each of the {count} costs.")
    else:
        design = screened(read_design(list(pilots), None, nan_policy, run_dim=run_dim))[0]
        forecast, deviations = _forecasts(design, criterion)
        if accuracy and not deviations:
            raise ValueError("pilots[0] is constant, so it has no accuracy to plan for.")

    plan = partial(_plan, forecast, deviations, criterion, prices)
    return _cheapest(plan, accuracy or 0, prices) if budget is None else plan(budget)


def _checked_budget(budget: float, prices: np.ndarray) -> float:
    """The budget, once it is seen to buy enough fine runs, and no more than can be counted."""
    budget = checks.number(budget, "budget")
    if budget < FEWEST_ROWS * prices[0]:
        raise ValueError(
            f"budget {budget:g} is too small: the least budget that works is "
            f"{FEWEST_ROWS * float(prices[0])!r}, for {FEWEST_ROWS} fine runs."
        )
    if budget / prices.min() > _MOST_RUNS:
        raise ValueError(
            f"costs has {prices.min():g}, so small that its runs cannot be counted. Raise it."
        )
    return budget


def _cheapest(plan: Callable[[float], Plan], accuracy: float, prices: np.ndarray) -> Plan:
    """The cheapest plan that reaches the accuracy, found by bisection on the budget."""

    def is_enough(budget: float) -> bool:
        return (plan(budget).accuracy or 0) <= accuracy

    low = high = FEWEST_ROWS * float(prices[0])
    while not is_enough(high):
        low, high = high, 2 * high
        if high / prices.min() > _MOST_RUNS:
            raise ValueError(f"accuracy {accuracy:g} needs too many runs to count. Raise it.")
    while high > 1.001 * low:
        middle = (low + high) / 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    cheapest = plan(high)
    return replace(cheapest, budget=cheapest.cost)


def _plan(
    forecast: Forecast,
    deviations: Deviations | None,
    criterion: str,
    prices: np.ndarray,
    budget: float,
) -> Plan:
    """The plan with the least predicted error for a budget, over every subset of the models."""
    ranked = sorted(range(1, len(prices)), key=lambda level: -forecast.explained((0, level))[1])
    alone = _affordable(np.array([budget / prices[0]]), prices[:1], budget)
    baseline = forecast.error((0,), alone)
    options = [_Option((0,), alone, baseline)]
    for count in range(1, len(prices)):  # fewer models first, so that they win a tie
        for subset in itertools.combinations(ranked, count):
            options += _options(forecast, (0, *subset), prices[[0, *subset]], budget)
    chain, sizes, error = min(options, key=lambda option: option.error)
    by_model = tuple(int(sizes[chain.index(i)]) if i in chain else 0 for i in range(len(prices)))
    cost = _cost(sizes, prices[list(chain)])
    accuracy = math.sqrt(deviations.error(chain, sizes)) if deviations else None
    return Plan(by_model, chain, cost, budget, baseline / error, criterion, accuracy)


def _forecasts(design: Design, criterion: str) -> tuple[Forecast, Deviations | None]:
    """The forecast of the criterion, and the forecast of the accuracy if the pilot varies."""
    if criterion == "euclidean":
        euclidean = Euclidean.from_pilot(design)
        return euclidean, Deviations(Intrinsic(design)) if design.spread(0)[1].any() else None
    deviations = Deviations(intrinsic := Intrinsic(design))
    return intrinsic if criterion == "intrinsic" else deviations, deviations


def _given_forecast(
    criterion: str, variances: ArrayLike | None, correlations: ArrayLike | None, count: int
) -> Forecast:
    """The forecast of the paper's rule, from the caller's correlations and with no pilot."""
    if correlations is None or criterion != "euclidean":
        raise ValueError("allocate needs pilots, or correlations with criterion='euclidean'.")
    rho = checks.real_array(correlations, "correlations")
    spread = np.ones(count) if variances is None else checks.real_array(variances, "variances")
    if rho.shape != (count,) or rho[0] != 1 or np.abs(rho).max() > 1:
        raise ValueError(f"correlations must be {count} numbers from -1 to 1, the first of them 1.")
    if spread.shape != (count,) or spread.min() <= 0:
        raise ValueError(f"variances must be {count} positive numbers, one per model.")
    return Euclidean(rho**2)


def _options(
    forecast: Forecast, chain: tuple[int, ...], prices: np.ndarray, budget: float
) -> list[_Option]:
    """The nested plans that are worth comparing, for one chain of models.

    Given the fine runs, the coarse ones follow multifidelity Monte Carlo's rule: a model's runs are
    in proportion to sqrt(drop / price). Its *drop* is the share of the variance that it explains,
    less the share that the next model does.
    """
    drops = -np.diff([*forecast.explained(chain), 0])
    if not (drops[1:] > 0).all():
        return []
    # A model that would get more runs than a later one shares that one's, since it needs them.
    ratios = isotonic_regression(drops[1:] / prices[1:], weights=prices[1:]).x
    shares = np.sqrt([drops[0] / prices[0], *ratios])
    options = []
    for fine in forecast.fine_sizes(budget * shares[0] / (shares @ prices), budget / prices[0]):
        coarse = shares[1:] * (budget - fine * prices[0]) / (shares[1:] @ prices[1:])
        sizes = _affordable(np.array([fine, *coarse]), prices, budget)
        if FEWEST_ROWS <= sizes[0] < sizes[1] and (np.diff(sizes) >= 0).all():
            options.append(_Option(chain, sizes, forecast.error(chain, sizes)))
    return options


def _affordable(sizes: np.ndarray, prices: np.ndarray, budget: float) -> np.ndarray:
    """The sizes, rounded down to whole numbers that fit the budget.

    A size that misses an integer by rounding error alone gets it, if that fits.
    """
    whole = np.floor(sizes * (1 + 1e-12))
    while _cost(whole, prices) > budget:
        whole[-1] -= 1
    return whole


def _cost(sizes: np.ndarray, prices: np.ndarray) -> float:
    """The cost of these runs.

    It is the largest of three ways to sum, so that a caller's sum also fits the budget.
    """
    return max(math.fsum(sizes * prices), float(sum(sizes * prices)), float(sizes @ prices))
