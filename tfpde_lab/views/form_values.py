"""What the form holds, and what it keeps in ``uploads/``, beside the notebook."""

import contextlib
import json
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath
from typing import Any, TypeAlias

from ..experiments.settings import DEFINITIONS, read_setting

#: Settings by name, as they were given or typed. Each setting has a type of its own.
Values: TypeAlias = dict[str, Any]

_UPLOADS = Path("uploads")
_SAVED_FIELDS = _UPLOADS / "form.json"


class FormValues:
    """The notebook's parameters as they were `given`, and the `current` values of the fields."""

    def __init__(self, given: Values) -> None:
        self.given = given
        self.current = given.copy()

    def checked(self, names: Iterable[str]) -> Values:
        """Return the checked values of those of `names` that have a field."""
        checked = {}
        for name in names:
            if name in self.current:
                # What was typed into a field that has since been hidden does not count.
                values = self.current if self.is_used(name) else self.given
                checked[name] = read_setting(name, values[name])
        return checked

    def is_used(self, name: str) -> bool:
        """Whether the chosen experiment has this setting. An unknown name is never hidden."""
        definition = DEFINITIONS.get(name)
        return definition is None or self.current["experiment"] in definition.used_by

    def save(self) -> None:
        """Write down the fields that differ from the parameters."""
        changed = {name: value for name, value in self.current.items() if value != self.given[name]}
        saved = {"parameters": repr(self.given), "changed": changed}
        _UPLOADS.mkdir(exist_ok=True)
        _SAVED_FIELDS.write_text(json.dumps(saved), encoding="utf-8")

    def recall(self) -> None:
        """Take up the saved fields, unless the parameters have changed since."""
        # The file may be missing or damaged.
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            saved = json.loads(_SAVED_FIELDS.read_text(encoding="utf-8"))
            if saved["parameters"] == repr(self.given):
                changed = saved["changed"]
                for name in self.given.keys() & changed:
                    self.current[name] = changed[name]


def store_upload(name: str, content: bytes) -> Path:
    """Write a file to the first numbered folder where it overwrites no other; return its path."""
    # The name comes from the browser, so only its last part is kept.
    name = PureWindowsPath(name).name.strip(".") or "upload"
    number = 1
    while True:
        path = Path(_UPLOADS, str(number), name)
        if not path.exists() or path.read_bytes() == content:
            break
        number += 1
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path
