"""What printing a fit shows."""

import math
import textwrap
from typing import Any

import numpy as np

from .._data import Layout

_SHOWN = 10  # standard deviations
_PARTS = {"completed table": "imputed covariance", "reference": "your reference"}


def summary(fit: Any, variances: np.ndarray, layout: Layout) -> str:
    lines = {"Status": f"{fit.status.value}. {fit.message}"}
    if fit.sizes:
        lines["Runs"] = ", ".join(f"{n:,} at level {level}" for level, n in enumerate(fit.sizes))
    if fit.effective_runs:
        rounded = float(f"{fit.effective_runs:.2g}")
        lines["Effective"] = f"as good as about {rounded:,.0f} fine runs alone"
    if fit.solver:
        terms = f"cost {fit.cost:.4g}, Mahalanobis term {fit.mahalanobis:.4g}"
        lines["Solver"] = f"{fit.solver}, {terms}"
    if fit.penalty:
        lines["Penalty"] = ", ".join(f"{w:.3g} on level {i}" for i, w in fit.penalty.items())
    if fit.reference_weights:
        shares = sorted(fit.reference_weights.items(), key=lambda item: -item[1])
        lines["Reference"] = ", ".join(
            f"{w:.0%} {_PARTS.get(name, name)}" for name, w in shares if w >= 0.005
        )
    if fit.gain:
        lines["Gain"] = ", ".join(f"{gain:.3g}" for gain in fit.gain)
    labels = [f"{name} " * bool(fit.names) for name in layout.labels(slice(_SHOWN))]
    numbers = [f"{v**0.5:.3g}" if v >= 0 else "(negative variance)" for v in variances[:_SHOWN]]
    deviations = map("".join, zip(labels, numbers, strict=True))
    lines["Std. dev."] = ", ".join(deviations) + ", ..." * (len(variances) > _SHOWN)

    entries = [*lines.items(), *(("Note", note) for note in fit.notes)]
    body = (
        textwrap.fill(text, 88, initial_indent=f"  {key:<11}", subsequent_indent=" " * 13)
        for key, text in entries
    )
    field = f", of runs of shape {layout.shape}" * (len(layout.shape) > 1)
    d = math.prod(layout.shape)
    return "\n".join([f"{d} x {d} covariance by {fit.method}{field}", *body])
