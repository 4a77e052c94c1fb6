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
    """A folder of finished runs, which belongs to one table of inputs and one list of models.

    Opening it reads the stored `batches`, and checks that they come from these inputs and models.
    It then records the *lineup*, which is the `Identity` of the model at each level. `mended`
    accepts an edited model without a warning. No batch file is ever written twice or removed.
    """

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

        self._record(self._checked_lineup(version, mended, where))

    def _checked_lineup(self, version: int, mended: bool, where: str) -> dict[int, Identity]:
        """Check the models against the stored lineup, and return the lineup to store now."""
        current = dict(enumerate(map(identify, self._models)))
        comparable = current  # with the digests that the folder's version would have made
        if version != _VERSION:
            comparable = {level: identify_as_in(version, self._models[level]) for level in current}
        with_good_runs = {batch.level for batch in self.batches if (batch.errors == "").any()}
        for level in sorted(with_good_runs & current.keys()):
            check_lineup(self._lineup, comparable, level, mended, where)

        # A level with good runs keeps its stored identity, unless its name or code has changed.
        lineup = {level: self._lineup[level] for level in with_good_runs}
        if version < _VERSION:
            lineup = {level: Identity(stored.name) for level, stored in lineup.items()}
        for level, identity in current.items():
            stored = lineup.get(level)
            if stored is None or (stored.name, stored.code) != (identity.name, identity.code):
                lineup[level] = identity
        return lineup

    def write(self, batch: Batch) -> None:
        """Store a batch in a new file, with a digest of each of its inputs."""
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
        """Rename a level's files, so that they are kept but no longer read."""
        for path in self._folder.glob(f"level{level}-rows*.npz"):
            path.rename(path.with_name(f"misread-{path.name}"))

    def close(self) -> None:
        """Drop from the lineup the settings that changed during the call.

        Such a setting, like a model's count of its calls, is of no use for recognising the model.
        """
        lineup = dict(self._lineup)
        for level, model in enumerate(self._models):
            lasting = lineup[level].settings & identify(model).settings
            lineup[level] = lineup[level]._replace(settings=lasting)
        self._record(lineup)

    def _record(self, lineup: dict[int, Identity]) -> None:
        """Write the lineup to its file, if it has changed."""
        if lineup != self._lineup:
            models = [(level, [*identity, _PYTHON]) for level, identity in lineup.items()]
            arrays = {"models": json.dumps(models, default=sorted)}
            write_archive(self._folder / _LINEUP, _KIND, _VERSION, arrays)
            self._lineup = lineup


def _read_batch(stored: dict[str, np.ndarray]) -> Batch:
    """Return the batch that the arrays of a file hold, for any version of the format."""
    level, rows = int(stored["level"]), stored["rows"]
    names = decode_label(json.loads(str(stored.get("names", "null"))))
    batched = bool(stored.get("batched", len(rows) > 1))
    grid = from_arrays(stored, _RECORDS, {}) if "tree" in stored else None
    return Batch(level, rows, stored["outputs"], stored["errors"], names, batched, grid)


def _read_lineup(stored: dict[str, np.ndarray]) -> dict[int, Identity]:
    """Return what a file says about the models, by level.

    The file of a batch has only the name of its model. Digests of code are dropped if they come
    from another version of Python.
    """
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
    """Return the inputs in the form that the stored runs were made with, or raise.

    `stored` has the sorted (row, digest) pairs of those runs. If they were made with a mixed table
    converted to one type, the same conversion is returned. Otherwise a seed that was rounded at one
    level would be exact at another.
    """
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
    """Return a digest of eight bytes for each row of inputs, the same on every machine."""
    if rows.dtype.kind in "biuf":
        texts = [row.tobytes() for row in rows.astype("<f8" if rows.dtype.kind == "f" else "<i8")]
    else:
        texts = list(map(_as_bytes, rows.astype(object)))
    return np.frombuffer(b"".join(hashlib.blake2b(t, digest_size=8).digest() for t in texts), "<u8")


def _as_bytes(row: np.ndarray) -> bytes:
    """Return the bytes to hash for a row of objects: as floats if that is exact, or as text."""
    if are_exact_as_floats(row):
        return row.astype("<f8").tobytes()
    return ascii([str(entry) for entry in row]).encode()
