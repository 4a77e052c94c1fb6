"""Do the error bars of the pilot-free estimator cover as often as they say, without being wide?"""

import numpy as np
from support import common, sources

import mrmf


def study(name: str, per_output: int, trials: int) -> common.Row:
    source, rng = (
        sources.source(name, closed=True),
        np.random.default_rng([sources.NAMES.index(name), per_output]),
    )
    n = per_output * len(source.mean)
    fits = [mrmf.estimate(*source.draw(n, 31 * n, rng)) for _ in range(trials)]
    distances = mrmf.spd.distance(source.covariance, [fit.covariance for fit in fits])
    radii = np.array([fit.error_radius(0.9) for fit in fits])
    scores = np.abs([(fit.covariance - source.covariance) / fit.standard_errors() for fit in fits])
    return {
        "problem": name,
        "fine runs per output": per_output,
        "coverage of the 90% radius": np.mean(distances <= radii),
        "median radius / true quantile": np.median(radii) / np.quantile(distances, 0.9),
        "entries within 1.645 standard errors": np.mean(scores <= 1.645),
    }


def main() -> None:
    options = common.parser(__doc__).parse_args()
    sizes, trials = ((4,), 15) if options.quick else ((1, 2, 4, 12), 300)
    tasks = [(name, per_output, trials) for name in sources.NAMES for per_output in sizes]
    common.write_csv(options.out / "error_bars.csv", common.in_parallel(study, tasks, options.jobs))


if __name__ == "__main__":
    main()
