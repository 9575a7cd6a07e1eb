"""A notebook's parameters, and the values that ``-p NAME VALUE`` gives them.

As in papermill, the parameters are the names that the cell tagged "parameters" assigns. A typed
value is text if the default is text, and otherwise a Python literal.
"""

from __future__ import annotations

import ast
import difflib
import pickle
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from .sources import CommandError, names, read

if TYPE_CHECKING:
    from nbformat import NotebookNode

#: Values by name. Each may be any Python literal.
Parameters: TypeAlias = dict[str, object]


def assign(paths: Sequence[Path], typed: Mapping[str, str]) -> dict[Path, Parameters]:
    """Give each notebook those of the typed parameters that it declares."""
    declared = {path: _defaults(path) for path in paths}
    known = sorted({name for defaults in declared.values() for name in defaults})
    for name in typed:
        if name not in known:
            raise _unknown_parameter(name, known, paths)

    assigned = {}
    for path, defaults in declared.items():
        assigned[path] = {
            name: _parse(path, name, text, defaults[name])
            for name, text in typed.items()
            if name in defaults
        }
    return assigned


def inject(notebook: NotebookNode, values: Parameters) -> None:
    """Insert a cell that sets `values`, after the cell of the defaults."""
    from nbformat.v4 import new_code_cell

    # Papermill's own way would turn tuples, sets and a dictionary's keys into strings.
    source = f"globals().update(__import__('pickle').loads({pickle.dumps(values)!r}))"
    defaults = _parameters_cell(notebook)
    place = notebook.cells.index(defaults) + 1 if defaults else 0
    notebook.cells.insert(place, new_code_cell(source))


def _parameters_cell(notebook: NotebookNode) -> NotebookNode | None:
    for cell in notebook.cells:
        if "parameters" in cell.metadata.get("tags", []):
            return cell
    return None


def _defaults(path: Path) -> Parameters:
    """Return a notebook's parameters, with None for each default that is not a plain constant."""
    cell = _parameters_cell(read(path))
    if not cell:
        return {}
    # Papermill's own reader skips any line with two equals signs, even in a comment.
    try:
        statements = ast.parse(cell.source).body
    except SyntaxError as error:
        raise CommandError(f"{path.stem}: its parameters cell is not Python: {error}") from error

    defaults: Parameters = {}
    for statement in statements:
        if isinstance(statement, ast.Assign):
            targets = statement.targets
        elif isinstance(statement, ast.AnnAssign):
            targets = [statement.target]
        else:
            continue
        default = statement.value.value if isinstance(statement.value, ast.Constant) else None
        for target in targets:
            if isinstance(target, ast.Name):
                defaults[target.id] = default
    return defaults


def _parse(path: Path, name: str, text: str, default: object) -> object:
    """Return the value that `text` means for a parameter with this default."""
    if isinstance(default, str):
        return text
    try:
        value = ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError):
        value = text

    needs_number = isinstance(default, (int, float))
    is_number_or_none = value is None or isinstance(value, (int, float))
    if needs_number and not is_number_or_none:
        expected = "True or False" if isinstance(default, bool) else "a number"
        raise CommandError(f"{path.stem}: {name} must be {expected}, not {text!r}")
    # On a command line, 3,4 is a list.
    return list(value) if isinstance(value, tuple) else value


def _unknown_parameter(name: str, known: list[str], paths: Sequence[Path]) -> CommandError:
    nearest = difflib.get_close_matches(name, known, n=1)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    listed = ", ".join(known) or "none"
    return CommandError(
        f"{name!r} is not a parameter of {names(paths)}; {hint}The parameters are: {listed}"
    )
