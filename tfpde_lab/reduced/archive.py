"""The file of a reduced model: a NumPy .npz archive of arrays and one JSON text, never pickle.

docs/format.md describes the format. Only what training learned is stored.
"""

import hashlib
import io
import json
import os
import secrets
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..support.memory import require_memory
from ..support.types import Array
from .bases import Bases, Scope
from .fingerprint import description, fingerprint
from .galerkin import FAILURES, Galerkin

FORMAT, VERSION = "tfpde-lab reduced model", 2
#: What reading a damaged file may raise.
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, RuntimeError),
    *(LookupError, TypeError, ValueError, AttributeError, SyntaxError, OverflowError),
)
# The reduced solution at each sample is stored at this many times.
_ANSWERS = 12
# The most that deflate can shrink a member by.
_MOST_COMPRESSION = 1100


def save(
    path: str | os.PathLike[str], galerkin: Galerkin, bases: Bases, scope: Scope, overwrite: bool
) -> None:
    """Write the model `galerkin`, whose `bases` have spare modes, beside `path`; then move it."""
    path, fom = Path(path), galerkin.fom
    exists = FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    if path.exists() and not overwrite:
        raise exists
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {path.parent} does not exist.")
    metadata = {
        "format": FORMAT,
        "version": VERSION,
        "problem": description(fom.problem),
        "time": {name: getattr(fom, name) for name in ("t_final", "steps", "scheme", "grading")},
        "samples": [dict(values) for values in scope.samples],
        "ranges": dict(scope.ranges),
        "tol": scope.tol,
        "deim": [bases.deim_method, bases.oversample],
        "size": galerkin.bases.size,
        "span": bases.span,
    }
    arrays: dict[str, Any] = fingerprint(fom.problem, fom.integrator.mesh, scope, bases.span)
    arrays |= dict(zip(("modes", "singular_values"), bases.states, strict=True))
    for k, (pod, points) in enumerate(zip(bases.nonlinear, galerkin.points, strict=True)):
        arrays |= dict(zip(nonlinear_members(k), (*pod, points), strict=True))
    arrays |= {"answers": answers(galerkin, scope), "metadata": np.array(json.dumps(metadata))}
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            np.savez(file, **arrays, checksum=np.array(_checksum(arrays)))
            file.flush()
            os.fsync(file.fileno())
        if path.exists() and not overwrite:
            raise exists
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def nonlinear_members(k: int) -> list[str]:
    """Return the names of the modes, the spectrum and the points of the k-th nonlinear term."""
    names = ("nonlinear_modes", "nonlinear_singular_values", "points")
    return [f"{name} {k}" if k else name for name in names]


def answers(galerkin: Galerkin, scope: Scope) -> Array:
    """Return the reduced states at each sample and a few steps; NaN where a solve fails."""
    mesh = galerkin.fom.integrator.mesh
    times = mesh.at(np.geomspace(1, mesh.steps, _ANSWERS).round())
    result = np.full((len(scope.samples), _ANSWERS, galerkin.size), np.nan)
    for k, values in enumerate(scope.samples):
        try:
            result[k] = galerkin.states(values, times)
        except FAILURES:
            continue
    return result


def read(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the metadata and the arrays of an intact file of a known version."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
                if size > _MOST_COMPRESSION * path.stat().st_size:
                    raise ValueError("its sizes are wrong")
                require_memory(2 * size, f"Reading {path}", "Load it on a larger machine.")
                arrays = {n.removesuffix(".npy"): _array(archive, n) for n in archive.namelist()}
            metadata = json.loads(arrays["metadata"].item())
            if metadata["format"] != FORMAT:
                raise ValueError(f"its format is {metadata['format']!r}")
            if metadata["version"] <= VERSION:
                summed = metadata["version"] > 1 or "checksum" in arrays
                if summed and arrays.pop("checksum").item() != _checksum(arrays):
                    raise ValueError("its checksum is wrong")
                return metadata, arrays
        except DAMAGE as error:
            raise damaged(path, error) from error
    raise ValueError(
        f"{path} has format version {metadata['version']}, newer than the version {VERSION} "
        "that this release reads. Upgrade tfpde-lab."
    )


def damaged(path: object, error: Exception) -> ValueError:
    """Return the error for a file that is not what was saved."""
    return ValueError(
        f"{path} is truncated, damaged or not a saved reduced model ({error}). "
        "Copy the file again, or save the model anew."
    )


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    """The member is read to its end before its header is believed: only then is its CRC tested."""
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} has an unknown compression")
    return np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)


def _checksum(arrays: Mapping[str, Array]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()
