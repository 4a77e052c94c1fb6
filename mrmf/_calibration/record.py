"""What the paper's route learns from pilot runs, and its file format."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base import checks
from .._base.handles import core
from .._base.linalg import triangle
from .._base.storage import (
    decode_label,
    encode_label,
    read_archive,
    warn_of_labels_as_text,
    write_archive,
)
from .._data import Groups, level_sizes
from .._regression import DenseGamma, NoiseModel
from .._rivals import FLAT_GEOMETRIES, FlatNoise

_KIND = "calibration"
_VERSION = 2
_CURE = "Restore it from a copy, or run mrmf.calibrate again."

REFERENCES = ("low-fidelity", "identity")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration:
    """A noise model and a penalty weight for one design. Get one from `calibrate` or `load`.

    Attributes
    ----------
    groups : dict
        The runs in each coupling group, such as ``{(0, 1): 15, (1,): 497}``.
    noise : NoiseModel
    penalty : float
        The chosen weight of the penalty on level 0.
    reference : str
        "low-fidelity" or "identity".
    fix_coarse : bool
        Whether the coarse levels are held at their pooled sample covariances.
    penalties : ndarray
        The weights that were tried.
    mahalanobis, mahalanobis_error : ndarray
        For each, the mean Mahalanobis term at the minimiser, and its standard error.
    names : tuple or None
        The pilot's column names, if it had any.
    """

    groups: Groups
    noise: NoiseModel
    penalty: float
    reference: str
    fix_coarse: bool
    penalties: np.ndarray
    mahalanobis: np.ndarray
    mahalanobis_error: np.ndarray
    names: tuple[Any, ...] | None
    _core: FlatNoise

    @property
    def dimension(self) -> int:
        """The number of outputs."""
        return self.noise.dimension

    @property
    def sizes(self) -> tuple[int, ...]:
        """The runs of each level that an estimate must have."""
        return level_sizes(self.groups)

    @property
    def target(self) -> int:
        """The expected minimum Mahalanobis term: d(d+1)/2 times (data matrices - free levels)."""
        free = 1 if self.fix_coarse else len(self.noise.means)
        return triangle(self.dimension) * (sum(map(len, self.noise.levels)) - free)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned ``.npz`` archive, without pickle, to exactly this path.

        Examples
        --------
        >>> import mrmf
        >>> pilot = mrmf.datasets.gaussian(d=2).draw((500, 500), rng=0)
        >>> calibration = mrmf.calibrate(*pilot, sizes=(15, 300), rng=0, penalties=[0.1, 1])
        >>> calibration.save("calibration.npz")
        """
        as_text: set[str] = set()
        settings = {
            "groups": list(self.groups),
            "counts": list(self.groups.values()),
            "noise_levels": self.noise.levels,
            "shrinkage": self.noise.shrinkage,
            "penalty": self.penalty,
            "reference": self.reference,
            "fix_coarse": self.fix_coarse,
            "names": encode_label(self.names, as_text),
        }
        warn_of_labels_as_text(as_text)
        arrays = {
            "settings": json.dumps(settings, default=str),
            "means": np.array(self.noise.means),
            "curve": np.array([self.penalties, self.mahalanobis, self.mahalanobis_error]),
        }
        flat = {name: tuple(by_group.values()) for name, by_group in self._core.items()}
        noise = tuple(map(core(self.noise).block, range(len(self.noise.levels))))
        for name, blocks in {"noise": noise, **flat}.items():
            arrays.update({f"{name}{index}": block for index, block in enumerate(blocks)})
        write_archive(Path(path), _KIND, _VERSION, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Calibration":
        """Read a file that `save` wrote.

        Raises
        ------
        ValueError
            If the file is damaged, or was written by a newer version of mrmf.

        Examples
        --------
        >>> import mrmf
        >>> pilot = mrmf.datasets.gaussian(d=2).draw((500, 500), rng=0)
        >>> calibration = mrmf.calibrate(*pilot, sizes=(15, 300), rng=0, penalties=[0.1, 1])
        >>> calibration.save("calibration.npz")
        >>> mrmf.Calibration.load("calibration.npz").sizes
        (15, 300)
        """
        stored = read_archive(Path(path), _KIND, _VERSION, _CURE)
        try:
            return cls._from_arrays(stored)
        except (KeyError, IndexError, TypeError, ValueError, np.linalg.LinAlgError) as error:
            raise ValueError(
                f"path '{path}' is a damaged calibration ({error}). {_CURE}"
            ) from error

    @classmethod
    def _from_arrays(cls, stored: Mapping[str, np.ndarray]) -> "Calibration":
        """The calibration that the arrays of a file hold, with each of them checked."""
        settings = json.loads(str(stored["settings"]))
        groups, levels = (tuple(map(tuple, settings[key])) for key in ("groups", "noise_levels"))
        means = checks.positive_definite(stored["means"], "means", ndim=3)
        checks.choice(settings["reference"], "reference", REFERENCES)

        def block(key: str, group: tuple[int, ...]) -> np.ndarray:
            order = len(group) * triangle(means.shape[-1])
            return checks.symmetric(stored[key], key, ndim=2, d=order)

        gamma = DenseGamma(levels, means, [block(f"noise{i}", g) for i, g in enumerate(levels)])
        flat = {k: {g: block(f"{k}{i}", g) for i, g in enumerate(groups)} for k in FLAT_GEOMETRIES}
        penalties, mahalanobis, errors = checks.real_array(stored["curve"], "curve")
        counts = [checks.integer(n, "counts", 1) for n in settings["counts"]]
        if stored["version"] == 1:  # it has plain JSON, with text for any other type of label
            names = [tuple(n) if isinstance(n, list) else n for n in settings["names"] or ()]
        else:
            names = list(decode_label(settings["names"]) or ())
        return cls(
            groups=dict(zip(groups, counts, strict=True)),
            noise=NoiseModel(gamma, settings["shrinkage"], tuple(names) or None),
            penalty=checks.number(settings["penalty"], "penalty", 0),
            reference=settings["reference"],
            fix_coarse=bool(settings["fix_coarse"]),
            penalties=penalties,
            mahalanobis=mahalanobis,
            mahalanobis_error=errors,
            names=tuple(names) or None,
            _core=flat,
        )

    def __repr__(self) -> str:
        problem = "coarse levels fixed" if self.fix_coarse else "all levels free"
        return (
            f"<Calibration: d = {self.dimension}, sizes {self.sizes}, {problem}, penalty "
            f"{self.penalty:.3g} toward the {self.reference} reference>"
        )
