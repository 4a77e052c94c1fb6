"""Versioned, pickle-free archives of arrays, written atomically."""

import os
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np


def write_archive(path: Path, kind: str, version: int, arrays: Mapping[str, Any]) -> None:
    """Write an ``.npz`` file that is either whole or absent, whenever the process dies."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            np.savez(file, format=f"mrmf {kind}", version=version, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def read_archive(path: Path, kind: str, version: int, cure: str) -> dict[str, np.ndarray]:
    """Read an archive of this kind and of at most this version; `cure` ends an error message."""
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            found_kind, found_version = str(arrays["format"]), int(arrays["version"])
        except Exception as error:  # zipfile, zlib and NumPy each have their own types
            raise ValueError(
                f"path '{path}' is damaged or is not an mrmf {kind} file. {cure}"
            ) from error
    if found_kind != f"mrmf {kind}":
        raise ValueError(f"path '{path}' holds '{found_kind}', not an mrmf {kind}. {cure}")
    if found_version > version:
        raise ValueError(
            f"path '{path}' has {kind} format version {found_version}, and this mrmf reads "
            f"versions up to {version}. Upgrade mrmf."
        )
    return arrays
