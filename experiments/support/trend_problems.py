"""Tables with a fine and a coarse matrix in each row, against covariates."""

from functools import cache
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import get_fnames
from dipy.io import read_bvals_bvecs
from dipy.io.image import load_nifti_data
from dipy.reconst.dti import TensorModel

from . import common
from .streams import stream

INSTRUMENTS = ("noisy", "biased", "in other units", "mixing", "unrelated")
NAMES = ("diffusion tensors", *(f"sensors, {instrument}" for instrument in INSTRUMENTS))

_CHEAP_DIRECTIONS = 16
_LEAST_DIFFUSIVITY = 1e-5  # mm^2/s. dipy clips an eigenvalue that noise has made negative
_CHANNELS, _READINGS, _TRIALS = 4, 40, 2000


class Table(NamedTuple):
    """The covariates, the fine matrices and the coarse matrices of the same rows."""

    x: np.ndarray
    hi: np.ndarray
    lo: np.ndarray


@cache
def table(name: str) -> Table:
    """The table that has one of the `NAMES`."""
    return _tensors() if name == NAMES[0] else _sensors(name.removeprefix("sensors, "))


def _tensors() -> Table:
    """The voxels of dipy's small brain scan, against their three coordinates.

    A fine tensor is fitted to all 64 gradient directions, and a coarse one to the first 16.
    """
    image, values_file, vectors_file = get_fnames(name="small_64D")
    signals = load_nifti_data(image)
    b_values, b_vectors = read_bvals_bvecs(values_file, vectors_file)
    levels = []
    for images in slice(None), slice(1 + _CHEAP_DIRECTIONS):  # the first has no gradient
        model = TensorModel(gradient_table(b_values[images], bvecs=b_vectors[images]))
        levels.append(model.fit(signals[..., images]).quadratic_form.reshape(-1, 3, 3))
    is_sound = np.linalg.eigvalsh(levels).min(axis=(0, 2)) > _LEAST_DIFFUSIVITY
    coordinates = np.indices(signals.shape[:3]).reshape(3, -1).T
    return Table(coordinates[is_sound], levels[0][is_sound], levels[1][is_sound])


def _sensors(instrument: str) -> Table:
    """Simulated covariances of four channels in each trial, against the temperature.

    The powers of four sources change with the temperature, and vary from trial to trial. The cheap
    instrument records the same signals with 30% noise, and is then spoilt as its name says.
    """
    rng, d = stream("trend sensors"), _CHANNELS
    temperature = rng.uniform(10, 30, _TRIALS)

    def recording() -> np.ndarray:
        log_powers = np.outer(temperature - 20, rng.normal(0, 0.05, d))
        log_powers += rng.normal(0, 0.4, (_TRIALS, d))
        sources = np.exp(log_powers / 2)[:, None] * rng.standard_normal((_TRIALS, _READINGS, d))
        return sources @ (np.eye(d) + rng.normal(0, 0.3, (d, d)))

    good, unrelated = recording(), recording()
    noisy = good + 0.3 * rng.standard_normal(good.shape)
    cheap = {
        "noisy": noisy,
        "biased": noisy * np.exp(0.02 * np.outer(temperature - 10, [1, 0, -1, 0]))[:, None],
        "in other units": noisy * [1000, 1, 0.1, 30],
        "mixing": noisy @ rng.standard_normal((d, d)),
        "unrelated": unrelated,
    }[instrument]
    return Table(temperature, common.covariance(good), common.covariance(cheap))
