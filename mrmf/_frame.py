"""Choose the shape of a level's pseudo-rows, and with it the units of its coarse level."""

from dataclasses import dataclass

import numpy as np

from ._pairs import Pairs
from ._wishart import Prior, fit_priors

# What each shape must gain in log evidence, for each output, to pay for the numbers it has fitted.
_PRICES = {"coarse": 0.0, "rescaled": 3.0, "diagonal": 1.0}
_SAME_UNITS = np.log(3)  # standard deviations within a factor of 3 are taken to be in one unit


@dataclass(frozen=True)
class Frame:
    name: str
    prior: Prior
    units: np.ndarray | None  # the prior's target is the coarse covariance in these units
    common: float | None = None  # the one factor between the levels' units, if one will do


def choose_frame(
    covariance: np.ndarray,
    dof: int,
    target: np.ndarray | None,
    pairs: Pairs | None,
    kurtosis: float,
) -> Frame:
    """The best supported of: the coarse covariance `target`, the same in other units, a diagonal.

    The evidence is the marginal likelihood of the fine rows, and that of the coarse rows given the
    fine. It is Gaussian evidence, which heavy tails overstate, so kurtosis discounts it.
    """
    d = len(covariance)
    options: list[tuple[str, np.ndarray, np.ndarray | None]] = [
        ("diagonal", np.diag(covariance.diagonal()), None)
    ]
    common, alike = None, False
    if target is not None:
        apparent = pairs.units if pairs else np.sqrt(covariance.diagonal() / target.diagonal())
        logs = np.log(np.abs(apparent))
        overall = logs.mean() * (abs(logs.mean()) > _SAME_UNITS)
        options.append(("coarse", target * np.exp(2 * overall), np.full(d, np.exp(overall))))
        common = float(np.exp(overall))
        alike = np.abs(logs - overall).max() <= _SAME_UNITS and apparent.min() > 0
        if not alike:
            options.append(("rescaled", target * apparent * apparent[:, None], apparent))
    priors = fit_priors(np.array([shape for _, shape, _ in options]), covariance, dof)
    frames = [
        Frame(name, prior, units, common if alike or name == "coarse" else None)
        for (name, _, units), prior in zip(options, priors, strict=True)
    ]

    def score(frame: Frame) -> float:
        evidence = frame.prior.evidence
        if pairs and frame.units is not None:
            evidence -= 0.5 * pairs.dof * d * np.log1p(1e-9 - pairs.agreement(frame.units)[0] ** 2)
        return evidence / min(kurtosis, 4) ** 2 - _PRICES[frame.name] * d * (1 + 3 / dof)

    return max(frames, key=score)
