"""Make the table of SQG runs that the metric-learning and accuracy experiments read.

The committed table, experiments/data/sqg.npz, is the output of

    python experiments/sqg_generate.py --out experiments/data --checkpoint build/sqg

The paper's setting is `--fine-grid 256 --coupled 12000`, about three days of one core.
"""

import argparse
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from support import sqg_solver
from tqdm import tqdm

import mrmf

TABLE_VERSION = 1


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--out", type=Path, required=True, help="folder that receives sqg.npz")
    parser.add_argument("--fine-grid", type=int, default=128, choices=(32, 64, 128, 256))
    parser.add_argument("--coupled", type=int, default=2400, help="fine runs per class")
    parser.add_argument("--coarse", type=int, default=16000, help="16 x 16 runs per class, in all")
    parser.add_argument("--checkpoint", type=Path, help="folder from which a stopped run resumes")
    parser.add_argument("--scheduler", help="address of a Dask scheduler to run on")
    parser.add_argument("--jobs", type=int, help="workers (default: all)")
    parser.add_argument("--quick", action="store_true", help="a few small runs, to try the script")
    options = parser.parse_args()
    if options.quick:
        options.fine_grid, options.coupled, options.coarse = 32, 4, 8
    if options.coarse < options.coupled:
        parser.error("--coarse counts the coupled runs too, so it must be at least --coupled")

    models = [partial(sqg_solver.observe, grid=grid) for grid in (options.fine_grid, 16)]
    table: dict[str, Any] = {
        "version": np.array(TABLE_VERSION),
        "grids": np.array([options.fine_grid, 16]),
    }
    with ExitStack() as stack:
        if options.scheduler:
            import cloudpickle
            from distributed import Client

            cloudpickle.register_pickle_by_value(sqg_solver)  # workers need no copy of this folder
            stack.enter_context(Client(options.scheduler))
            stack.enter_context(joblib.parallel_config(backend="dask"))
        for label in tqdm((0, 1), "classes"):
            folder = options.checkpoint and options.checkpoint / f"{options.fine_grid}-class{label}"
            hi, lo = mrmf.sample(
                models,
                sqg_solver.parameters(label, options.coarse),
                (options.coupled, options.coarse),
                n_jobs=options.jobs,
                checkpoint=folder,
            )
            table[f"hi{label}"], table[f"lo{label}"] = hi.astype(np.float32), lo.astype(np.float32)
    options.out.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(options.out / "sqg.npz", **table)


if __name__ == "__main__":
    main()
