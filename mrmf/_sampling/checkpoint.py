"""A folder of finished batches of model runs, one file per batch."""

import hashlib
import json
import os
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from .._base.labels import decode_label, encode_label
from .._base.storage import read_archive, write_archive
from .identity_v2 import Identity, check_lineup, identify
from .worker import Batch

_KIND = "checkpoint"
_VERSION = 2
_LINEUP = "models.npz"
_CURE = "Delete that one file, and any runs in it will be made again."


class Checkpoint:
    """Stores batches with a digest of each input row, so that foreign runs are recognised. No batch
    file is ever written twice or removed."""

    def __init__(
        self, folder: str | os.PathLike[str], inputs: np.ndarray, models: Sequence[object]
    ) -> None:
        self._folder = Path(folder).absolute()  # a model may change the directory
        if self._folder.is_file():
            raise ValueError(f"checkpoint '{folder}' is a file. Give the path of a folder.")
        self._folder.mkdir(parents=True, exist_ok=True)
        self._inputs, self._models = inputs, dict(enumerate(map(identify, models)))

    def write(self, batch: Batch) -> None:
        token = uuid.uuid4().hex[:12]
        name = f"level{batch.level}-rows{batch.rows[0]}-{batch.rows[-1]}-{token}.npz"
        arrays = {
            **vars(batch),
            "names": json.dumps(encode_label(batch.names, set())),
            "digests": self._digests(batch.rows),
            "model": self._models[batch.level].name,
        }
        write_archive(self._folder / name, _KIND, _VERSION, arrays)

    def open(self, mended: bool) -> list[Batch]:
        """The stored runs of these models. From now on the folder is known as theirs."""
        batches, lineup = [], {}
        for path in sorted(self._folder.glob("level*-rows*.npz")):
            batch, name = self._read(path)
            batches.append(batch)
            lineup[batch.level] = Identity(name)
        lineup |= self._read_lineup()
        worked = {batch.level for batch in batches if (batch.errors == "").any()}
        for level in sorted(worked & self._models.keys()):
            check_lineup(lineup, self._models, level, mended, f"checkpoint '{self._folder}'")
        kept = {level: lineup[level] for level in worked} | self._models
        if kept != lineup:
            models = json.dumps(list(kept.items()))
            write_archive(self._folder / _LINEUP, _KIND, _VERSION, {"models": models})
        return [batch for batch in batches if batch.level in self._models]

    def set_aside(self, level: int) -> None:
        """Keep a level's files, under names that are not read."""
        for path in self._folder.glob(f"level{level}-rows*.npz"):
            path.rename(path.with_name(f"misread-{path.name}"))

    def _read(self, path: Path) -> tuple[Batch, str]:
        stored = read_archive(path, _KIND, _VERSION, _CURE)
        try:
            level, model, rows = int(stored["level"]), str(stored["model"]), stored["rows"]
            names = decode_label(json.loads(str(stored.get("names", "null"))))
            batched = bool(stored.get("batched", len(rows) > 1))
            batch = Batch(level, rows, stored["outputs"], stored["errors"], names, batched)
            known = rows < len(self._inputs)
            differs = stored["digests"][known] != self._digests(rows[known])
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(f"checkpoint file '{path}' is damaged. {_CURE}") from error
        if differs.any():
            raise ValueError(
                f"checkpoint '{self._folder}' was made from other inputs: row "
                f"{rows[known][differs][0]} differs. Pass the same inputs (more rows may follow "
                "them), or choose a new folder. To run a model on chosen inputs, give their "
                "positions in place of its size."
            )
        return batch, model

    def _read_lineup(self) -> Mapping[int, Identity]:
        if not (path := self._folder / _LINEUP).exists():
            return {}
        stored = read_archive(path, _KIND, _VERSION, _CURE)
        try:
            return {level: Identity(*own) for level, own in json.loads(str(stored["models"]))}
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(f"checkpoint file '{path}' is damaged. {_CURE}") from error

    def _digests(self, rows: np.ndarray) -> np.ndarray:
        portable = self._inputs[rows].astype("<f8" if self._inputs.dtype.kind == "f" else "<i8")
        digests = (hashlib.blake2b(row.tobytes(), digest_size=8).digest() for row in portable)
        return np.frombuffer(b"".join(digests), dtype="<u8")
