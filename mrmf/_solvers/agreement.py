"""Let the two solvers check each other."""

from dataclasses import dataclass, replace

import numpy as np

from .. import spd
from .._base import checks
from .._base.messages import warn
from .._fit import Fit
from .._regression import Regression
from .solving import SOLVERS, doubts, run


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck:
    """Two solvers' fits of one regression, and whether they agree. `cross_check` returns it.

    Attributes
    ----------
    trust_regions, square_root : Fit
    distance : float
        The intrinsic distance between the two solutions, over all levels.
    agree : bool
        Whether both converged, and within the tolerance of each other.
    """

    trust_regions: Fit
    square_root: Fit
    distance: float
    agree: bool

    def __repr__(self) -> str:
        fits = "; ".join(
            f"{fit.solver}: {fit.status.value}, cost {fit.cost:.8g}"
            for fit in (self.trust_regions, self.square_root)
        )
        verdict = "agree" if self.agree else "disagree"
        summary = f"The solvers {verdict}, at intrinsic distance {self.distance:.1e} ({fits})."
        return " ".join([summary, *self.trust_regions.notes])


def cross_check(regression: Regression, *, tolerance: float = 1e-5) -> CrossCheck:
    """Solve with trust-regions and with the square-root solver, and compare.

    To check an estimate, pass ``fit.regression``. The two share no derivative of the cost, as long
    as trust-regions uses the hand-derived ones. It does in the affine-invariant geometry, unless
    the regression has an `extra_cost` or asks for autograd.

    Parameters
    ----------
    regression : Regression
    tolerance : float, default 1e-5
        The largest intrinsic distance that counts as agreement.

    Returns
    -------
    CrossCheck

    Warns
    -----
    MRMFWarning
        If they disagree, or agree on a minimum that `solve` would warn of.

    Examples
    --------
    >>> import mrmf
    >>> regression = mrmf.estimate(*mrmf.datasets.gaussian().draw((15, 300), 0)).regression
    >>> mrmf.cross_check(regression).agree
    True
    """
    if not isinstance(regression, Regression):
        raise ValueError(
            "regression must be a Regression, such as fit.regression. A rival's fit and one that "
            "was loaded from a file have none."
        )
    tolerance = checks.number(tolerance, "tolerance", 0)
    fits = [run(regression, solver, tolerance=tolerance / 10) for solver in SOLVERS]
    first, second = (replace(fit, notes=(*fit.notes, *doubts(fit))) for fit in fits)
    distance = float(np.linalg.norm(spd.distance(first.covariances, second.covariances)))
    agree = first.converged and second.converged and distance <= tolerance
    result = CrossCheck(first, second, distance, agree)
    if not agree:
        warn(f"{result} The cost may have several minima: prefer the lower, or raise the penalty.")
    elif reasons := doubts(first):
        warn(f"The solvers agree, but on a doubtful minimum. {' '.join(reasons)}")
    return result
