"""The demonstration: ``python -m mrmf``."""

import numpy as np

from . import datasets, estimate, spd

_SIZES = (40, 1280)
_REPEATS = 50


def main() -> None:
    problem, rng = datasets.heat(), np.random.default_rng(0)
    budget = int(np.dot(_SIZES, problem.costs))
    fits = [estimate(*problem.draw(_SIZES, rng)) for _ in range(_REPEATS)]
    rivals = [np.cov(problem.draw((budget, 0), rng)[0].T) for _ in range(_REPEATS)]
    ours = spd.distance(problem.covariance, [fit.covariance for fit in fits])
    theirs = spd.distance(problem.covariance, rivals)

    print("Temperatures at 10 sensors in a rod of random conductivity: 1,024 cells against 16.\n")
    print(fits[0])
    print()
    print(f"{'Intrinsic distance to the truth':<44}{'this draw':>10}{f'mean of {_REPEATS}':>13}")
    for label, errors in (
        (f"mrmf, {_SIZES[0]} fine and {_SIZES[1]} coarse runs", ours),
        (f"the same budget on {budget} fine runs", theirs),
    ):
        print(f"  {label:<42}{errors[0]:>10.2f}{errors.mean():>13.2f}")
    radii = np.array([fit.error_radius(0.9) for fit in fits])
    print(f"  {'mrmf.Fit.error_radius(0.9)':<42}{radii[0]:>10.2f}{radii.mean():>13.2f}")
    print(f"The radius held the truth in {np.sum(ours <= radii)} of the {_REPEATS} draws.")
    print("The distance is the root of the summed squared logarithms of the eigenvalues of")
    print("truth^-1 estimate. docs/data.md explains the summary.")


if __name__ == "__main__":
    main()
