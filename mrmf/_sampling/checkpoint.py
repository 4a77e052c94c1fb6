"""A folder of finished batches of model runs, one file per batch."""

import hashlib
import json
import os
import sys
import uuid
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._base.labels import decode_label, encode_label
from .._base.storage import read_archive, write_archive
from .._base.tree import Records, from_arrays, to_arrays
from .._base.warning import warn
from .._data import Grid
from .identity import Identity, check_lineup, identify
from .inputs import are_exact_as_floats
from .old_identity import identify_as_in, read_old_identity
from .outputs import Batch

_KIND = "checkpoint"
_VERSION = 4
_LINEUP = "models.npz"
_CURE = "Delete that one file, and any runs in it will be made again."
_PYTHON = sys.implementation.cache_tag  # bytecode is compared only with that of the same Python
# By its name in the file, each attribute of the coordinates of an xarray output.
_GRID = {
    "run_dimension": "run_dimension",
    "sizes": "sizes",
    "is_dataset": "is_dataset",
    "coordinates": "coordinates",
    "stacked": "stacked",
    "attributes": "attributes",
    "global_attributes": "global_attributes",
}
_RECORDS: Records = {"grid": (Grid, _GRID)}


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
        self.inputs, self._models = inputs, models
        self._lineup = dict(enumerate(map(identify, models)))

    def write(self, batch: Batch) -> None:
        token = uuid.uuid4().hex[:12]
        name = f"level{batch.level}-rows{batch.rows[0]}-{batch.rows[-1]}-{token}.npz"
        arrays = {
            **{key: value for key, value in vars(batch).items() if key != "grid"},
            **(to_arrays(batch.grid, _RECORDS, set()) if batch.grid else {}),
            "names": json.dumps(encode_label(batch.names, set())),
            "digests": _digests(self.inputs[batch.rows]),
            "model": self._lineup[batch.level].name,
        }
        write_archive(self._folder / name, _KIND, _VERSION, arrays)

    def open(self, mended: bool) -> list[Batch]:
        """The stored runs of these models. From now on the folder is known as theirs."""
        batches, digests, lineup, version = [], [], {}, _VERSION
        for path in sorted(self._folder.glob("level*-rows*.npz")):
            batch, own, name, version = _read_batch(path)
            batches.append(batch)
            digests += own
            lineup[batch.level] = Identity(name)
        self._match_inputs(digests)
        if (self._folder / _LINEUP).exists():
            described, version = self._read_lineup()
            lineup |= described
        worked = {batch.level for batch in batches if (batch.errors == "").any()}
        self._claim(lineup, version, worked, mended)
        return [batch for batch in batches if batch.level < len(self._models)]

    def _match_inputs(self, stored: list[tuple[int, int]]) -> None:
        """`stored` has rows with their digests. Runs that were made on mixed inputs as numbers of
        one type go on so, or a seed that was rounded at one level would be exact at another."""
        known = [(row, digest) for row, digest in sorted(stored) if row < len(self.inputs)]
        rows, expected = [row for row, _ in known], np.array([own for _, own in known], "<u8")
        differs = _digests(self.inputs[rows]) != expected
        if not differs.any():
            return
        if self.inputs.dtype == object and str not in set(map(type, self.inputs.flat)):
            for plain in (np.array(self.inputs.tolist()), self.inputs.astype(float)):
                if np.array_equal(_digests(plain[rows]), expected):
                    warn(
                        f"checkpoint '{self._folder}' was made with the inputs as {plain.dtype}, "
                        f"so the models get them so again. Pass inputs.astype('{plain.dtype}') to "
                        "say that you mean it, or choose a new folder."
                    )
                    self.inputs = plain
                    return
        raise ValueError(
            f"checkpoint '{self._folder}' was made from other inputs: row {rows[differs.argmax()]} "
            "differs. Pass the same inputs (more rows may follow them), or choose a new folder. To "
            "run a model on chosen inputs, give their positions in place of its size."
        )

    def _claim(
        self, lineup: dict[int, Identity], version: int, worked: set[int], mended: bool
    ) -> None:
        """Check the models against those that the folder knows, and then record them."""
        now = self._lineup
        if version < _VERSION:
            now = {level: identify_as_in(version, own) for level, own in enumerate(self._models)}
        for level in sorted(worked & now.keys()):
            check_lineup(lineup, now, level, mended, f"checkpoint '{self._folder}'")

        kept = {i: lineup[i] if version == _VERSION else Identity(lineup[i].name) for i in worked}
        for level, ours in self._lineup.items():
            if level not in kept or (kept[level].name, kept[level].code) != (ours.name, ours.code):
                kept[level] = ours
        self._lineup = kept
        if kept != lineup:
            self._write_lineup()

    def close(self) -> None:
        """Forget the settings that have not lasted, such as a model's count of its calls."""
        before = dict(self._lineup)
        for level, model in enumerate(self._models):
            lasting = before[level].settings & identify(model).settings
            self._lineup[level] = before[level]._replace(settings=lasting)
        if self._lineup != before:
            self._write_lineup()

    def _write_lineup(self) -> None:
        models = json.dumps(list(self._lineup.items()), default=sorted)
        arrays = {"models": models, "python": _PYTHON}
        write_archive(self._folder / _LINEUP, _KIND, _VERSION, arrays)

    def set_aside(self, level: int) -> None:
        """Keep a level's files, under names that are not read."""
        for path in self._folder.glob(f"level{level}-rows*.npz"):
            path.rename(path.with_name(f"misread-{path.name}"))

    def _read_lineup(self) -> tuple[dict[int, Identity], int]:
        path, lineup = self._folder / _LINEUP, {}
        stored = read_archive(path, _KIND, _VERSION, _CURE)
        version = int(stored["version"])
        try:
            for level, own in json.loads(str(stored["models"])):
                if version < _VERSION:
                    known, python = read_old_identity(own, version)
                else:
                    known, python = (
                        Identity(own[0], *map(frozenset, own[1:])),
                        str(stored["python"]),
                    )
                lineup[level] = known if python == _PYTHON else known._replace(code=frozenset())
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(f"checkpoint file '{path}' is damaged. {_CURE}") from error
        return lineup, version


def _read_batch(path: Path) -> tuple[Batch, list[tuple[int, int]], str, int]:
    """With the digest of each row, the name of its model, and the version of the file."""
    stored = read_archive(path, _KIND, _VERSION, _CURE)
    try:
        level, rows = int(stored["level"]), stored["rows"]
        names = decode_label(json.loads(str(stored.get("names", "null"))))
        batched = bool(stored.get("batched", len(rows) > 1))
        grid = from_arrays(stored, _RECORDS) if "tree" in stored else None
        batch = Batch(level, rows, stored["outputs"], stored["errors"], names, batched, grid)
        digests = list(zip(rows.tolist(), stored["digests"].tolist(), strict=True))
        return batch, digests, str(stored["model"]), int(stored["version"])
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(f"checkpoint file '{path}' is damaged. {_CURE}") from error


def _digests(rows: np.ndarray) -> np.ndarray:
    """Eight bytes for each row, the same on every machine."""
    if rows.dtype.kind in "biuf":
        texts = [row.tobytes() for row in rows.astype("<f8" if rows.dtype.kind == "f" else "<i8")]
    else:
        texts = list(map(_as_bytes, rows.astype(object)))
    return np.frombuffer(b"".join(hashlib.blake2b(t, digest_size=8).digest() for t in texts), "<u8")


def _as_bytes(row: np.ndarray) -> bytes:
    if are_exact_as_floats(row):
        return row.astype("<f8").tobytes()
    return ascii([str(entry) for entry in row]).encode()
