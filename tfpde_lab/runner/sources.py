"""The notebooks on disk: finding them, reading them, and copying the shipped ones out."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

# nbformat is slow to import, and the commands `fit` and `init` do without it.
if TYPE_CHECKING:
    from nbformat import NotebookNode

START_PAGE = "00_start_here.ipynb"
# The names of checkpoints and caches start so.
_HIDDEN = (".", "__")


class CommandError(Exception):
    """A failure that the command line reports in a sentence, without a traceback."""


def shipped() -> Path:
    """Return the folder of the notebooks: inside an installed wheel, or beside a checkout."""
    package = Path(__file__).resolve().parent.parent
    in_wheel = package / "notebooks"
    if in_wheel.is_dir():
        return in_wheel
    return package.parent / "notebooks"


def usual_folder() -> Path:
    """Return ./notebooks, or this folder if that is missing and the notebooks are here."""
    usual = Path("notebooks")
    if usual.exists():
        return usual
    notebooks_are_here = any(os.path.exists(path.name) for path in shipped().glob("*.ipynb"))
    return Path() if notebooks_are_here else usual


def select(folder: Path, only: Sequence[str] = ()) -> list[Path]:
    """Return the notebooks in `folder` whose names start with one of `only`, or all of them."""
    paths = sorted(folder.glob("*.ipynb"))
    if not paths:
        raise CommandError(f"there are no notebooks in {folder}")

    chosen = set()
    for prefix in only:
        matches = [path for path in paths if path.name.startswith(prefix)]
        if not matches:
            raise CommandError(f"--only {prefix} matches no notebook; there are {names(paths)}")
        chosen.update(matches)
    return sorted(chosen) if only else paths


def names(paths: Iterable[Path]) -> str:
    """Return the notebooks' names, as a message lists them."""
    return ", ".join(path.stem for path in paths)


def read(path: Path) -> NotebookNode:
    """Read a notebook."""
    import nbformat

    try:
        return nbformat.read(path, as_version=4)
    except (ValueError, nbformat.ValidationError) as error:
        raise CommandError(f"{path.name} is not a notebook: {error}") from error


def copy_shipped(destination: Path) -> None:
    """Copy the shipped notebooks, keep the files already there, and print what was done."""
    source = shipped()
    copied = 0
    for path in sorted(source.rglob("*")):
        relative = path.relative_to(source)
        is_hidden = any(part.startswith(_HIDDEN) for part in relative.parts)
        if is_hidden or path.is_dir():
            continue
        target = destination / relative
        target.parent.mkdir(parents=True, exist_ok=True)
        if os.path.lexists(target):
            print(f"Kept {target}, which is already there")
        else:
            shutil.copyfile(path, target)
            copied += 1
    print(f"Copied {copied} files to {destination.resolve()}")
