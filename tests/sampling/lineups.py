"""Sets of three models that are hard to tell apart.

`stored/checkpoint-v*-models` describe the first two of each set as earlier releases did, by their
bytecode in Python 3.11. So no model here may be edited.
"""

import threading
import uuid
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd


def scaled(x, factor):
    return factor * x


def made(factor):
    return lambda x: factor * x


class Solver:
    def __init__(self, factor):
        self.options = {"factor": factor}

    def run(self, x):
        return self.options["factor"] * x


@dataclass(slots=True)
class Slotted:
    factor: int

    def __call__(self, x):
        return self.factor * x


class Logging:
    def __init__(self, factor):
        self.mesh, self.calls, self.log = [factor, factor], 0, []

    def __call__(self, x):
        self.calls += 1
        self.log.append(len(x))
        return self.mesh[0] * x


class Wrapped:
    """It cannot be pickled, and is never the same twice."""

    def __init__(self, factor):
        self.func = Solver(factor).run
        self.job = {"lock": threading.Lock(), "folder": uuid.uuid4().hex}

    def __call__(self, x):
        return self.func(x)


def lineups():
    return {
        "slots": [Slotted(factor) for factor in (1, 2, 3)],
        "lists and counters": [Logging(factor) for factor in (1, 2, 3)],
        "configurations": [
            partial(lambda x, c: c["mesh"][0] * x, c={"mesh": [n]}) for n in (1, 2, 3)
        ],
        "series": [partial(lambda x, c: c["n"] * x, c=pd.Series({"n": n})) for n in (1, 2, 3)],
        "options": [partial(lambda x, c: len(c) * x, c={key: 1}) for key in "abc"],
        "wrappers": [Wrapped(factor) for factor in (1, 2, 3)],
        "functions": [np.sin, np.cos, np.tan],
        "lambdas": [lambda x: x, lambda x: 2 * x, lambda x: 3 * x],
        "partials": [partial(scaled, factor=factor) for factor in (1, 2, 3)],
        "closures": [made(factor) for factor in (1, 2, 3)],
        "methods": [Solver(factor).run for factor in (1, 2, 3)],
    }
