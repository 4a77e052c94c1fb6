"""A folder of finished batches of model runs, one file a batch."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._base.storage import read_archive, write_archive

_KIND = "checkpoint"
_VERSION = 1
_CURE = "Delete that one file, and its runs will be made again."


@dataclass(frozen=True)
class Batch:
    """Runs of one model. `errors` is '' for a good run; `outputs` has no columns if all raised."""

    level: int
    rows: np.ndarray
    outputs: np.ndarray
    errors: np.ndarray


class Checkpoint:
    """Stores batches with a digest of each input row, so that foreign runs are recognised."""

    def __init__(
        self, folder: str | os.PathLike[str], inputs: np.ndarray, models: Sequence[object]
    ) -> None:
        self._folder = Path(folder)
        if self._folder.is_file():
            raise ValueError(f"checkpoint '{folder}' is a file. Give the path of a folder.")
        self._folder.mkdir(parents=True, exist_ok=True)
        self._inputs = inputs
        self._names = [_name(model) for model in models]

    def write(self, batch: Batch) -> None:
        name = f"level{batch.level}-rows{batch.rows[0]}-{batch.rows[-1]}.npz"
        arrays = {
            **vars(batch),
            "digests": self._digests(batch.rows),
            "model": self._names[batch.level],
        }
        write_archive(self._folder / name, _KIND, _VERSION, arrays)

    def read(self) -> Iterator[Batch]:
        for path in sorted(self._folder.glob("level*-rows*.npz")):
            stored = read_archive(path, _KIND, _VERSION, _CURE)
            try:
                level, model = int(stored["level"]), str(stored["model"])
                batch = Batch(level, stored["rows"], stored["outputs"], stored["errors"])
                known = batch.rows < len(self._inputs)
                differs = stored["digests"][known] != self._digests(batch.rows[known])
            except (KeyError, IndexError) as error:
                raise ValueError(f"checkpoint file '{path}' is damaged. {_CURE}") from error
            if differs.any():
                raise ValueError(
                    f"checkpoint '{self._folder}' was made from other inputs: row "
                    f"{batch.rows[known][differs][0]} differs. Pass the same inputs (more rows "
                    "may follow them), or choose a new folder."
                )
            if level >= len(self._names):
                continue
            if model != self._names[level] and model in self._names:
                raise ValueError(
                    f"checkpoint '{self._folder}' has the runs of '{model}' at level {level}, but "
                    f"that model is now at level {self._names.index(model)}. Keep the order of "
                    "the models, or choose a new folder."
                )
            yield batch

    def _digests(self, rows: np.ndarray) -> np.ndarray:
        portable = self._inputs[rows].astype("<f8" if self._inputs.dtype.kind == "f" else "<i8")
        digests = (hashlib.blake2b(row.tobytes(), digest_size=8).digest() for row in portable)
        return np.frombuffer(b"".join(digests), dtype="<u8")


def _name(model: object) -> str:
    model = getattr(model, "func", model)  # see through functools.partial
    return getattr(model, "__qualname__", type(model).__qualname__)
