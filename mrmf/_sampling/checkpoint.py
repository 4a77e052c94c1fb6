"""A folder of finished batches of model runs, one file per batch."""

import json
import os
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from .._base.labels import decode_label, encode_label
from .._base.storage import read_archive, write_archive
from .._base.tree import from_arrays, to_arrays
from .._fit import RECORDS
from .identity import Identity, check_lineup, identify
from .identity_v2 import from_version_1, from_version_2
from .inputs import digests
from .worker import Batch

_KIND = "checkpoint"
_VERSION = 3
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
        self._inputs, self._functions = inputs, models
        self._models = dict(enumerate(map(identify, models)))
        self._lineup: dict[int, Identity] = {}  # with the levels that only the folder has

    def write(self, batch: Batch) -> None:
        token = uuid.uuid4().hex[:12]
        name = f"level{batch.level}-rows{batch.rows[0]}-{batch.rows[-1]}-{token}.npz"
        arrays = {
            **{key: value for key, value in vars(batch).items() if key != "grid"},
            **(to_arrays(batch.grid, RECORDS, set()) if batch.grid else {}),
            "names": json.dumps(encode_label(batch.names, set())),
            "digests": digests(self._inputs[batch.rows]),
            "model": self._models[batch.level].name,
        }
        write_archive(self._folder / name, _KIND, _VERSION, arrays)

    def open(self, mended: bool) -> list[Batch]:
        """The stored runs of these models. From now on the folder is known as theirs."""
        batches, lineup = [], {}
        for path in sorted(self._folder.glob("level*-rows*.npz")):
            batch, name = self._read(path)
            batches.append(batch)
            lineup[batch.level] = from_version_1(name, self._functions)
        lineup |= self._read_lineup()
        worked = {batch.level for batch in batches if (batch.errors == "").any()}
        for level in sorted(worked & self._models.keys()):
            check_lineup(lineup, self._models, level, mended, f"checkpoint '{self._folder}'")
        for level in worked & self._models.keys():
            self._models[level] = self._models[level].as_known_to(lineup[level])
        self._lineup = {level: lineup[level] for level in worked} | self._models
        if self._lineup != lineup:
            self._write_lineup()
        return [batch for batch in batches if batch.level in self._models]

    def close(self) -> None:
        """Forget what the runs have changed in the models, such as a count of calls."""
        now = map(identify, self._functions)
        lasting = {level: self._models[level].lasting(own) for level, own in enumerate(now)}
        if lasting != self._models:
            self._lineup |= lasting
            self._write_lineup()

    def _write_lineup(self) -> None:
        models = json.dumps(list(self._lineup.items()))
        write_archive(self._folder / _LINEUP, _KIND, _VERSION, {"models": models})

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
            grid = from_arrays(stored, RECORDS) if "tree" in stored else None
            batch = Batch(level, rows, stored["outputs"], stored["errors"], names, batched, grid)
            known = rows < len(self._inputs)
            differs = stored["digests"][known] != digests(self._inputs[rows[known]])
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
            models = json.loads(str(stored["models"]))
            if stored["version"] < _VERSION:
                return {level: from_version_2(own, self._functions) for level, own in models}
            return {level: Identity(*own) for level, own in models}
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(f"checkpoint file '{path}' is damaged. {_CURE}") from error
