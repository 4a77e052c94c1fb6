"""Write a fit to its file, and read it back.

Each table below maps a name in the file to the attribute that it fills. The names on the left are
the format, and never change. Those on the right follow the code. A new entry needs a new `VERSION`,
and a default for its attribute under which older files behave as they always did.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .._base.low_rank import LowRank, Product
from .._base.storage import (
    Records,
    from_arrays,
    read_archive,
    to_arrays,
    warn_of_labels_as_text,
    write_archive,
)
from .._data import Grid, Layout
from .._draws import Bootstrap, Predictions, Residuals, Sample, Support, TangentGaussian
from .modes import Origin

VERSION = 6

FIT = {
    "_covariances": "_covariances",
    "_layouts": "_layouts",
    "mean": "mean",
    "names": "names",
    "groups": "groups",
    "method": "method",
    "solver": "solver",
    "status": "status",  # its value
    "message": "message",
    "history": "history",  # each step's cost, gradient norm, Newton step and seconds
    "cost": "cost",
    "mahalanobis": "mahalanobis",
    "gradient_norm": "gradient_norm",
    "penalty": "penalty",
    "reference": "reference",
    "reference_weights": "reference_weights",
    "gain": "gain",
    "notes": "notes",
    "_worth": "effective_runs",
    "_core": "_core",
    "precision_warning": "_precision_warning",  # since version 2
    "origin": "_origin",  # since version 3
    "seed": "_seed",  # since version 3
    "evaluations": "evaluations",  # since version 4
    "work": "_work",  # since version 4
}

RECORDS: Records = {
    "factored": (LowRank, {"rows": "rows", "weights": "weights", "floor": "floor"}),
    "product": (  # since version 3
        Product,
        {"left": "left", "rights": "rights", "columns": "columns", "scale": "scale"},
    ),
    "layout": (
        Layout,
        {
            "shape": "shape",
            "names": "names",
            "epsilon": "epsilon",
            "grid": "grid",
            "present": "present",
            "units": "units",  # since version 4
        },
    ),
    "grid": (
        Grid,
        {
            "run_dimension": "run_dimension",
            "sizes": "sizes",
            "is_dataset": "is_dataset",
            "coordinates": "coordinates",
            "stacked": "stacked",
            "attributes": "attributes",  # since version 3
            "global_attributes": "global_attributes",  # since version 3
            "zones": "zones",  # since version 4
        },
    ),
    "bootstrap": (  # since version 5
        Bootstrap,
        {
            "estimate": "estimate",
            "scale": "scale",
            "samples": "samples",
            "directions": "directions",
            "runs": "runs",
            "pull": "pull",
            "may_level_off": "may_level_off",
            "doubts": "doubts",
            "support": "support",
            "output_tails": "output_tails",
        },
    ),
    "support": (  # since version 5
        Support,
        {"bounds": "bounds", "open": "is_open", "guessed": "is_guessed", "whole": "is_whole"},
    ),
    "predictions": (  # since version 5
        Predictions,
        {
            "scores": "scores",
            "loadings": "loadings",
            "covariance": "covariance",
            "count": "count",
            "overshoots": "overshoots",
            "excesses": "excesses",
            "spreads": "spreads",
        },
    ),
    "residuals": (  # since version 5
        Residuals,
        {
            "runs": "runs",
            "errors": "errors",
            "weights": "weights",
            "covariance": "covariance",
            "inner": "inner",
            "share": "share",
        },
    ),
    "origin": (Origin, {"covariance": "covariance", "bootstrap": "bootstrap"}),  # since version 3
    "tangent gaussian": (
        TangentGaussian,
        {
            "factor": "factor",
            "root": "root",  # a vector only since version 4
            "mean_root": "mean_root",
            "centre": "centre",  # since version 4
            "doubts": "doubts",  # since version 6
        },
    ),
}
_Result = TypeVar("_Result")

_KIND = "fit"
_CURE = "Restore it from a copy, or estimate again."


def _sample(scores: np.ndarray, covariance: LowRank, **old: Any) -> Sample:
    """Return the `Predictions` or the `Residuals` that a "source" record holds.

    Files before version 5 have that one record for both, with None for the entries that do not
    apply.
    """
    ones = np.ones(len(scores))
    if old["loadings"] is not None:
        doubts = old["stretches"], old.get("excesses", ones), 0 * ones
        return Predictions(scores, old["loadings"], covariance, old["count"], *doubts)
    runs = scores if old["predictions"] is None else old["predictions"] + scores
    weights = ones if old.get("weights") is None else old["weights"]
    return Residuals(runs, scores, weights, covariance, old["inner"], old["share"])


def _bootstrap(estimate: Any, scale: np.ndarray, **old: Any) -> Bootstrap:
    """Return the `Bootstrap` that an "evidence" record holds, in a file before version 5.

    Such a file knows at most the bounds of the outputs, and nothing else of their support.
    """
    bounds, never = old.get("bounds"), np.zeros(len(scale), bool)
    if bounds is None:
        bounds = np.full((2, len(scale)), [[-np.inf], [np.inf]])
    return Bootstrap(
        estimate,
        scale,
        samples=old["sources"],
        directions=old["directions"],
        runs=old["runs"],
        pull=old["lean"],
        may_level_off=old.get("extrapolates", False),
        doubts=old.get("doubts", ()),
        support=Support(bounds, never, never, never) if scale.any() else None,
    )


# The records that only older files have, and what gives their present form.
_RETIRED: dict[str, Callable[..., Any]] = {
    "evidence": _bootstrap,
    "source": _sample,
    "drawn": LowRank.in_basis,
}


def save(path: Path, state: Mapping[str, Any]) -> None:
    """Write the file of a fit. `state` maps the names of its attributes to their values."""
    as_text: set[str] = set()
    arrays = to_arrays({key: state[name] for key, name in FIT.items()}, RECORDS, as_text)
    warn_of_labels_as_text(as_text)
    write_archive(path, _KIND, VERSION, arrays)


def load(path: Path, build: Callable[[dict[str, Any]], _Result]) -> _Result:
    """Read the file of a fit, and return what `build` makes of its attributes.

    `build` must raise if they do not agree with each other. The file is then reported as damaged.
    """
    stored = read_archive(path, _KIND, VERSION, _CURE)
    try:
        entries = from_arrays(stored, RECORDS, _RETIRED)
        return build({FIT[key]: item for key, item in entries.items()})
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"path '{path}' is a damaged fit ({error!r}). {_CURE}") from error
