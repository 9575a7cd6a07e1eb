"""The output folder of ``tfpde-lab figures``, whose README is a gallery of its files."""

import json
import re
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import TypeAlias, TypedDict

from nbformat import NotebookNode

from .sources import CommandError
from .storage import write_atomically

PAGE = "README.md"
# The page's first line, by which it is told from somebody's own README.
_MARK = "<!-- Written by `tfpde-lab figures`; edits are lost. -->"
# Which notebook made which file, so that a run of one notebook keeps the others' entries.
_INDEX_FILE = ".gallery.json"
_MARKDOWN_SYNTAX = r"[\\`*_\[\]<>$&#|]"


class _Entry(TypedDict):
    """One figure, table or report, in all its formats."""

    caption: str
    files: list[str]


#: The entries of each notebook, by its name.
_Index: TypeAlias = dict[str, list[_Entry]]


def check(out: Path) -> None:
    """Refuse an output folder where the gallery would replace somebody's README."""
    if out.exists() and not out.is_dir():
        raise CommandError(f"--out {out} is a file, not a folder")
    page = out / PAGE
    if page.exists() and _MARK.encode() not in page.read_bytes():
        raise CommandError(f"{page} is not a gallery and would be replaced; choose another --out")


def update(out: Path, executed: Mapping[str, NotebookNode], staging: str) -> int:
    """Copy the notebooks' files to `out`, rewrite the gallery, and return the number of files.

    Each notebook has written its files to the folder of its name in `staging`.
    """
    index = _read_index(out)
    count = 0
    for name, notebook in executed.items():
        folder = Path(staging, name)
        paths = filter(Path.is_file, folder.rglob("*"))
        files = sorted(path.relative_to(folder).as_posix() for path in paths)
        for file in files:
            write_atomically(out / file, (folder / file).read_bytes())
        count += len(files)
        index[name] = _entries(notebook, files)

    index = {name: entries for name, entries in sorted(index.items()) if entries}
    index_text = json.dumps(index, indent=1, ensure_ascii=False)
    write_atomically(out / _INDEX_FILE, f"{index_text}\n".encode())
    write_atomically(out / PAGE, _markdown(index).encode())
    return count


def _read_index(out: Path) -> _Index:
    try:
        return json.loads((out / _INDEX_FILE).read_bytes())
    except (FileNotFoundError, ValueError):
        return {}


def _entries(notebook: NotebookNode, files: list[str]) -> list[_Entry]:
    """Group the files that differ only in their suffix, in the order that the notebook shows."""
    entries: dict[str, _Entry] = {}
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            # Left there by `views.publish_figure` and `views.publish_table`.
            published = output.get("metadata", {}).get("tfpde_lab")
            if published:
                entries[published["name"]] = {"caption": published["caption"], "files": []}
    for file in files:
        name = str(PurePosixPath(file).with_suffix(""))
        entry = entries.setdefault(name, {"caption": name, "files": []})
        entry["files"].append(file)
    return list(entries.values())


def _markdown(index: _Index) -> str:
    blocks = [_MARK, "# Figures and tables", "Each heading names the notebook that makes them."]
    for name, entries in index.items():
        blocks.append(f"## `{name}.ipynb`")
        blocks += map(_entry_markdown, entries)
    return "\n\n".join(blocks) + "\n"


def _entry_markdown(entry: _Entry) -> str:
    """Return the entry's picture, if it has one, above its caption and a link to each format."""
    pictures = ""
    links = []
    for file in map(PurePosixPath, entry["files"]):
        if file.suffix == ".png":
            pictures += f"![{file.stem}]({file})\n\n"
        file_format = file.suffix.removeprefix(".").upper()
        links.append(f"[{file_format or file}]({file})")
    one_line = " ".join(entry["caption"].split())
    caption = re.sub(_MARKDOWN_SYNTAX, r"\\\g<0>", one_line)
    return f"{pictures}{caption} ({', '.join(links)})"
