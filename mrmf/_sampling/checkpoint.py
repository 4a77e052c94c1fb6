"""A folder of finished batches of model runs, one file per batch."""

import hashlib
import json
import os
import sys
import uuid
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from .._base.messages import warn
from .._base.storage import (
    Records,
    decode_label,
    encode_label,
    from_arrays,
    read_archive,
    to_arrays,
    write_archive,
)
from .._data import Grid
from .identity import Identity, check_lineup, identify
from .inputs import are_exact_as_floats
from .old_identity import identify_as_in, old_digests
from .outputs import Batch

_KIND = "checkpoint"
_VERSION = 4
_LINEUP = "models.npz"
_CURE = "Delete that one file, and any runs in it will be made again."
_PYTHON = sys.implementation.cache_tag  # bytecode is compared only with that of the same Python
_RECORDS: Records = {"grid": (Grid, {field.name: field.name for field in fields(Grid)})}


class Checkpoint:
    """Opening it checks that the stored `batches` are of these inputs and models, and from then on
    the folder is known as theirs. No batch file is ever written twice or removed."""

    def __init__(
        self,
        folder: str | os.PathLike[str],
        inputs: np.ndarray,
        models: Sequence[Any],
        mended: bool,
    ) -> None:
        self._folder, self._models = Path(folder).absolute(), models  # a model may change directory
        if self._folder.is_file():
            raise ValueError(f"checkpoint '{folder}' is a file. Give the path of a folder.")
        self._folder.mkdir(parents=True, exist_ok=True)
        self.batches: list[Batch] = []
        self._lineup: dict[int, Identity] = {}
        digests: list[tuple[int, int]] = []
        version, where = _VERSION, f"checkpoint '{self._folder}'"
        for path in [*sorted(self._folder.glob("level*-rows*.npz")), *self._folder.glob(_LINEUP)]:
            stored = read_archive(path, _KIND, _VERSION, _CURE)
            try:
                version = int(stored["version"])
                self._lineup |= _read_lineup(stored)
                if path.name != _LINEUP:
                    self.batches.append(_read_batch(stored))
                    digests += zip(stored["rows"].tolist(), stored["digests"].tolist(), strict=True)
            except (LookupError, TypeError, ValueError) as error:
                raise ValueError(f"checkpoint file '{path}' is damaged. {_CURE}") from error
        self.inputs = _matching_inputs(inputs, sorted(digests), where)

        now = dict(enumerate(map(identify, models)))
        worked = {batch.level for batch in self.batches if (batch.errors == "").any()}
        as_then = (
            now if version == _VERSION else {i: identify_as_in(version, models[i]) for i in now}
        )
        for level in sorted(worked & now.keys()):
            check_lineup(self._lineup, as_then, level, mended, where)
        kept = {level: self._lineup[level] for level in worked}
        if version < _VERSION:
            kept = {
                level: Identity(stored_identity.name) for level, stored_identity in kept.items()
            }
        for level, identity in now.items():
            if level not in kept or (kept[level].name, kept[level].code) != (
                identity.name,
                identity.code,
            ):
                kept[level] = identity
        self._record(kept)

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

    def set_aside(self, level: int) -> None:
        """Keep a level's files, under names that are not read."""
        for path in self._folder.glob(f"level{level}-rows*.npz"):
            path.rename(path.with_name(f"misread-{path.name}"))

    def close(self) -> None:
        """Forget the settings that have not lasted, such as a model's count of its calls."""
        lineup = dict(self._lineup)
        for level, model in enumerate(self._models):
            lasting = lineup[level].settings & identify(model).settings
            lineup[level] = lineup[level]._replace(settings=lasting)
        self._record(lineup)

    def _record(self, lineup: dict[int, Identity]) -> None:
        if lineup != self._lineup:
            models = [(level, [*identity, _PYTHON]) for level, identity in lineup.items()]
            arrays = {"models": json.dumps(models, default=sorted)}
            write_archive(self._folder / _LINEUP, _KIND, _VERSION, arrays)
            self._lineup = lineup


def _read_batch(stored: dict[str, np.ndarray]) -> Batch:
    level, rows = int(stored["level"]), stored["rows"]
    names = decode_label(json.loads(str(stored.get("names", "null"))))
    batched = bool(stored.get("batched", len(rows) > 1))
    grid = from_arrays(stored, _RECORDS, {}) if "tree" in stored else None
    return Batch(level, rows, stored["outputs"], stored["errors"], names, batched, grid)


def _read_lineup(stored: dict[str, np.ndarray]) -> dict[int, Identity]:
    """What a file knows of the models. That of a batch has only one name."""
    if "models" not in stored:
        return {int(stored["level"]): Identity(str(stored["model"]))}
    lineup = {}
    for level, (name, code, settings, python) in json.loads(str(stored["models"])):
        if stored["version"] < _VERSION:
            code, settings = old_digests(int(stored["version"]), code, settings)
        code = code if python == _PYTHON else ()
        lineup[level] = Identity(name, frozenset(code), frozenset(settings))
    return lineup


def _matching_inputs(inputs: np.ndarray, stored: list[tuple[int, int]], where: str) -> np.ndarray:
    """`stored` has rows with their digests. Runs that were made on mixed inputs as numbers of one
    type go on so, or a seed that was rounded at one level would be exact at another."""
    rows = [row for row, _ in stored if row < len(inputs)]
    expected = np.array([digest for _, digest in stored[: len(rows)]], "<u8")
    if not (differs := _digests(inputs[rows]) != expected).any():
        return inputs
    if inputs.dtype == object and not any(isinstance(entry, str) for entry in inputs.flat):
        for plain in (np.array(inputs.tolist()), inputs.astype(float)):
            if np.array_equal(_digests(plain[rows]), expected):
                warn(
                    f"{where} was made with the inputs as {plain.dtype}, so the models get them so "
                    f"again. Pass inputs.astype('{plain.dtype}') to say so, or use a new folder."
                )
                return plain
    raise ValueError(
        f"{where} was made from other inputs: row {rows[differs.argmax()]} differs. Pass the same "
        "inputs (more rows may follow them), or choose a new folder. To run a model on chosen "
        "inputs, give their positions in place of its size."
    )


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
