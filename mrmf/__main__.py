"""Estimate the covariance of a field from 40 fine runs, and compare it with the known truth."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from scipy.sparse.linalg import LinearOperator, eigsh

from . import Fit, datasets, estimate, select

_FINE_RUNS, _COARSE_RUNS = 40, 1000
_SIDE = 32  # cells along a side of the fine grid
_MIDDLE = _SIDE // 2
_CENTRE = _MIDDLE * _SIDE + _MIDDLE  # the central cell's position in the flattened field
_NEARBY = _CENTRE + 4
_QUANTITIES = (
    "Std. dev. at the centre",
    "Std. dev. of the field's average",
    "Correlation of cells 4 apart",
    "Variance of the leading mode",
    "Total variance",
)


def main() -> None:
    """Run the demo: estimate, print the comparison, and save any picture."""
    options = _options()
    plume, rng = datasets.plume((_SIDE, 8)), np.random.default_rng(options.seed)
    fine_model, coarse_model = plume.models
    budget = round(np.dot([_FINE_RUNS, _COARSE_RUNS], plume.costs))
    print("A pollutant's concentration is uncertain. A fine run has 32 x 32 cells.")
    print("A coarse run has 8 x 8 cells, and costs 1/64 as much.\n")
    print(f"mrmf:   make {_COARSE_RUNS:,} coarse runs, choose {_FINE_RUNS} of their inputs", end="")
    print(" for a fine run, and estimate.")
    print(f"np.cov: spend the same on {budget} fine runs with random inputs.\n")

    inputs = plume.inputs(_COARSE_RUNS, rng)
    lo = coarse_model(inputs)
    rows = select(lo, _FINE_RUNS, rng=rng)
    fit = estimate(fine_model(inputs[rows]), lo, rows=rows)

    truth, plain = plume.covariance, np.cov(fine_model(inputs[:budget]).reshape(budget, -1).T)
    _print_comparison(truth, fit, plain)
    low, high = fit.interval(lambda draw: draw.std, 0.9)
    true_std = np.sqrt(truth.diagonal()).reshape(fit.std.shape)
    is_held = (low <= true_std) & (true_std <= high)
    print(f"\nEach cell's standard deviation has a 90% interval too. Of those {is_held.size:,},")
    print(f"{is_held.mean():.0%} hold the truth. Another --seed gives other runs.")
    if options.picture:
        plain_std = np.sqrt(plain.diagonal()).reshape(fit.std.shape)
        fields = {"truth": true_std, "mrmf": fit.std, "np.cov": plain_std}
        _picture(fields, low, high, is_held).savefig(options.picture)
        print(f"\nSaved {options.picture}")


def _options() -> argparse.Namespace:
    """The command line's options, checked before any work is done."""
    parser = argparse.ArgumentParser(prog="python -m mrmf", description=__doc__)
    parser.add_argument("picture", nargs="?", type=Path, help="save a picture, such as demo.png")
    parser.add_argument("--seed", type=int, default=0, help="another seed gives other runs")
    options = parser.parse_args()
    if options.seed < 0:
        parser.error("the seed must be 0 or more.")
    if path := options.picture:
        if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            parser.error(f"{path} is not the name of a picture. End it in .png, .pdf or .svg.")
        if not path.parent.is_dir():
            parser.error(f"the folder {path.parent} does not exist. Make it, or give another path.")
    return options


def _quantities(covariance: np.ndarray | LinearOperator, std: np.ndarray) -> np.ndarray:
    """The values of the `_QUANTITIES`. Products with the covariance are enough to find them."""
    average = np.full(len(std), 1 / len(std))
    with_centre = covariance @ (np.arange(len(std)) == _CENTRE).astype(float)
    return np.array(
        [
            std[_CENTRE],
            np.sqrt(average @ (covariance @ average)),
            with_centre[_NEARBY] / std[_CENTRE] / std[_NEARBY],
            eigsh(covariance, k=1, tol=1e-6, return_eigenvectors=False)[0],
            np.sum(std**2),
        ]
    )


def _print_comparison(truth: np.ndarray, fit: Fit, plain: np.ndarray) -> None:
    """Print a table of the true quantities beside mrmf's estimates and those of np.cov."""
    low, high = fit.interval(lambda draw: _quantities(draw.operator, draw.std.ravel()), 0.9)
    true, by_mrmf, by_np_cov = (
        _quantities(matrix, np.sqrt(matrix.diagonal())) for matrix in (truth, fit.covariance, plain)
    )
    print(f"{'':33}{'truth':>8}{'mrmf':>8}{'90% interval':^22}{'np.cov':>7}")
    for i, name in enumerate(_QUANTITIES):
        a, b, c, d, e = (_short(values[i]) for values in (true, by_mrmf, low, high, by_np_cov))
        print(f"{name:33}{a:>8}{b:>8}{c:>9} to {d:<9}{e:>7}")

    errors = [np.linalg.norm(e - truth) / np.linalg.norm(truth) for e in (fit.covariance, plain)]
    print(f"{'Error of the whole covariance':41}{errors[0]:>8.0%}{errors[1]:>29.0%}\n")
    print("A mode is a pattern in which the whole field varies at once. The error is")
    print("the Frobenius norm of the difference from the truth, over that of the truth.")


def _short(value: float) -> str:
    """A number as text, with three digits or as a whole number."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"


def _picture(
    fields: dict[str, np.ndarray], low: np.ndarray, high: np.ndarray, is_held: np.ndarray
) -> Figure:
    """A figure of each field of standard deviations, and of its middle row with the intervals."""
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    axes = figure.subplot_mosaic([["truth", "mrmf", "np.cov"], ["row"] * 3])
    for (name, field), colour in zip(fields.items(), ("black", "#0072B2", "#D55E00"), strict=True):
        image = axes[name].imshow(field, vmin=0, vmax=np.max(list(fields.values())))
        axes[name].axhline(_MIDDLE, color="white", linestyle=":")
        axes[name].set(title=name, xticks=[], yticks=[])
        axes["row"].plot(field[_MIDDLE], color=colour, label=name)
    figure.colorbar(image, ax=[axes[name] for name in fields], label="standard deviation")

    band = low[_MIDDLE], high[_MIDDLE]
    axes["row"].fill_between(range(_SIDE), *band, color="#0072B2", alpha=0.2, label="90% interval")
    axes["row"].set_title(
        f"The intervals hold the truth in {is_held[_MIDDLE].sum()} of this row's {_SIDE} cells, "
        f"and in {is_held.mean():.0%} of the whole field"
    )
    axes["row"].set(xlabel="cell, along the dotted row", ylabel="standard deviation", ylim=0)
    axes["row"].legend()
    return figure


if __name__ == "__main__":
    main()
