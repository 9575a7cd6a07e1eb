"""The output folder: move a run's files in, and list them in its README."""

import json
import re
from pathlib import Path, PurePosixPath
from typing import Any

from nbformat import NotebookNode

from tfpde_lab.runner.sources import CommandError, replace

_MARK = "<!-- Written by `tfpde-lab figures`; edits are lost. -->"
# Which notebook made which file, so that a run of one notebook keeps the others' entries.
_INDEX = ".gallery.json"


def check(out: Path) -> None:
    """Refuse an output folder where the gallery would replace somebody's README."""
    readme = out / "README.md"
    if out.exists() and not out.is_dir():
        raise CommandError(f"--out {out} is a file, not a folder")
    if readme.exists() and _MARK.encode() not in readme.read_bytes():
        raise CommandError(f"{readme} is not a gallery and would be replaced; choose another --out")


def update(out: Path, results: dict[str, tuple[NotebookNode, Path]]) -> int:
    """Copy each notebook's staged files to `out`, rewrite the gallery, and count the files."""
    index = _read_index(out)
    count = 0
    for name, (notebook, staged) in results.items():
        files = sorted(p.relative_to(staged).as_posix() for p in staged.rglob("*") if p.is_file())
        for file in files:
            replace(out / file, (staged / file).read_bytes())
        count += len(files)
        index[name] = _entries(notebook, files)
    index = {name: entries for name, entries in sorted(index.items()) if entries}
    replace(out / _INDEX, (json.dumps(index, indent=1, ensure_ascii=False) + "\n").encode())
    replace(out / "README.md", _page(index).encode())
    return count


def _read_index(out: Path) -> dict[str, list[dict[str, Any]]]:
    try:
        return json.loads((out / _INDEX).read_bytes())
    except (FileNotFoundError, ValueError):
        return {}


def _entries(notebook: NotebookNode, files: list[str]) -> list[dict[str, Any]]:
    captions = {
        note["name"]: note["caption"]
        for cell in notebook.cells
        for output in cell.get("outputs", [])
        if (note := output.get("metadata", {}).get("tfpde_lab"))
    }
    groups: dict[str, list[str]] = {name: [] for name in captions}
    for file in files:
        groups.setdefault(str(PurePosixPath(file).with_suffix("")), []).append(file)
    return [{"caption": captions.get(name, name), "files": group} for name, group in groups.items()]


def _page(index: dict[str, list[dict[str, Any]]]) -> str:
    blocks = [_MARK, "# Figures and tables", "Each heading names the notebook that makes them."]
    for name, entries in index.items():
        blocks.append(f"## `{name}.ipynb`")
        for entry in entries:
            files = entry["files"]
            caption = re.sub(r"[\\`*_\[\]<>$&#|]", r"\\\g<0>", " ".join(entry["caption"].split()))
            blocks += [f"![{PurePosixPath(f).stem}]({f})" for f in files if f.endswith(".png")]
            links = ", ".join(f"[{PurePosixPath(f).suffix[1:].upper() or f}]({f})" for f in files)
            blocks.append(f"{caption} ({links})")
    return "\n\n".join(blocks) + "\n"
