"""Named random generators, from which the experiments take their random numbers.

Two generators with one seed give the same numbers, and a "random" matrix can then be a copy of the
truth. So each use has a name, and its generator is the child of one `SeedSequence` under that name.
No child repeats an integer seed, such as those that define the Gaussian truth and the SQG table.
"""

import zlib

import numpy as np

ROOT = np.random.SeedSequence(0)


def stream(*name: str | float) -> np.random.Generator:
    """Return a generator that repeats for the same name, and is independent for any other."""
    key = [zlib.crc32(str(part).encode()) for part in name]
    return np.random.default_rng(np.random.SeedSequence(ROOT.entropy, spawn_key=key))
