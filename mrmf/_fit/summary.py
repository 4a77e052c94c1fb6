"""What printing a fit shows: what was estimated, what helped, and how well it is known."""

import math
from typing import Any

import numpy as np

from .._base.messages import summary_lines
from .._data import SINGLE_RUN, Layout
from .._draws import Bootstrap, Posterior, typical_error

_LISTED = 10  # standard deviations; of more, only the range is shown
LEAST_SHARE = 0.05  # a smaller share of the estimate is not worth a word
_PARTS = {"completed table": "imputed covariance", "reference": "your reference"}


def summary(fit: Any, variances: np.ndarray, layout: Layout, posterior: Posterior | None) -> str:
    """Return the text that printing a fit shows. `variances` are those of the fine outputs."""
    lines = {} if fit.converged else {"Status": f"{fit.status.value}. {fit.message}"}
    if fit.sizes:
        lines["Runs"] = ", ".join(f"{n:,} at level {level}" for level, n in enumerate(fit.sizes))
        if layout.grid and layout.grid.run_dimension != SINGLE_RUN:
            lines["Runs"] += f", counted along {layout.grid.run_dimension!r}"
    if fit.effective_runs:
        rounded = float(f"{fit.effective_runs:.2g}")
        lines["Effective"] = f"as good as about {rounded:,.0f} fine runs alone, for the std. devs."
    lines["Std. dev."] = _deviations(variances, layout, bool(fit.names))
    if fit.effective_runs and isinstance(posterior, Bootstrap) and posterior.samples:
        lines["Accuracy"] = _accuracy(
            typical_error(posterior.samples, posterior.runs, fit.effective_runs)
        )
    shares = sorted(fit.reference_weights.items(), key=lambda item: -item[1])
    parts = [f"{w:.0%} {_PARTS.get(name, name)}" for name, w in shares if w >= LEAST_SHARE]
    if parts and (len(parts) > 1 or shares[0][0] != "completed table"):
        lines["Reference"] = ", ".join(parts)

    # The default poses its own regression, whose steps and cost would tell its user nothing.
    is_plain = fit.converged and fit.effective_runs
    lines["Status"] = fit.status.value if is_plain else f"{fit.status.value}. {fit.message}"
    if fit.solver and not fit.effective_runs:
        terms = f"cost {fit.cost:.4g}, Mahalanobis term {fit.mahalanobis:.4g}"
        lines["Solver"] = f"{fit.solver}, {terms}"
        if fit.penalty:
            lines["Penalty"] = ", ".join(f"{w:.3g} on level {i}" for i, w in fit.penalty.items())
    if fit.gain:
        lines["Gain"] = ", ".join(f"{gain:.3g}" for gain in fit.gain)

    entries = [*lines.items(), *(("Note", note) for note in fit.notes)]
    body = summary_lines(entries)
    field = f", of runs of shape {layout.shape}" * (len(layout.shape) > 1)
    d = math.prod(layout.shape)
    return "\n".join([f"{d} x {d} covariance by {fit.method}{field}", *body])


def _deviations(variances: np.ndarray, layout: Layout, are_named: bool) -> str:
    """Return a text that lists the standard deviations, or gives their range if they are many."""

    def text(variance: float) -> str:
        return f"{variance**0.5:.3g}" if variance >= 0 else "(negative variance)"

    if len(variances) <= _LISTED:
        labels = [f"{name} " * are_named for name in layout.labels(slice(None))]
        return ", ".join(label + text(v) for label, v in zip(labels, variances, strict=True))
    least, median, most = map(text, np.quantile(variances, [0, 0.5, 1]))
    (where,) = layout.labels([variances.argmax()])
    return f"from {least} to {most}, with median {median}; the largest is at {where}"


def _accuracy(error: float) -> str:
    """Return the summary's line for this relative error of a typical standard deviation."""
    return (
        f"a typical std. dev. has an error of about {error:.{int(error < 0.01)}%}; for error "
        "bars, use fit.interval(lambda f: f.std)"
    )
