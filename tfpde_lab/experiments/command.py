"""``tfpde-lab fit``: one flag for each setting of `analyse`."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from .analyse import analyse
from .settings import DEFINITIONS, EXPERIMENTS, Definition, literal
from .sources import paths_of

# The settings whose flags take several words.
MANY_WORDS = ("value_column", "distance", "window", "select", "fixed", "read_options")
# The files are given by place, and every other setting by a flag.
FLAGGED = {name: definition for name, definition in DEFINITIONS.items() if name != "data_file"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Give the command's parser its arguments."""
    parser.add_argument("files", nargs="*", metavar="FILE", help="the measurements")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="default: the file's name, ending in _report"
    )
    parser.add_argument(
        "--settings", type=Path, metavar="JSON", help="a report's settings.json; flags override it"
    )
    for name, definition in FLAGGED.items():
        # With dashes and with underscores, but only once if those are the same.
        flags = dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"])
        nargs = "+" if name in MANY_WORDS else None
        parser.add_argument(*flags, nargs=nargs, metavar="X", help=_help(definition))


def run(arguments: argparse.Namespace) -> int:
    """Fit a file and write its report. The status is 1 if something must be settled first."""
    settings = _saved_settings(arguments.settings) if arguments.settings else {}
    for name, definition in FLAGGED.items():
        words = getattr(arguments, name)
        if words is not None:
            settings[name] = _value_of(words, definition)
    if arguments.files:
        settings["data_file"] = _one_or_all(arguments.files)
    if "data_file" not in settings or "experiment" not in settings:
        raise ValueError(f"Name a FILE, and --experiment as one of {', '.join(EXPERIMENTS)}.")

    report = analyse(**settings)
    print(report)
    if report.rivals.empty:
        print("Nothing was written: give that setting, and run again.", file=sys.stderr)
        return 1
    paths = paths_of(settings["data_file"] or "") or [Path("sample")]
    folder = arguments.out or f"{paths[0].stem}_report"
    print(f"Wrote {report.save(folder)}")
    return 0


def _help(definition: Definition) -> str:
    text = definition.about
    if definition.example:
        text = f'{text}, such as "{definition.example}"'
    if definition.options:
        text = f"{text}: {', '.join(definition.options)}"
    if definition.used_by != EXPERIMENTS:
        text = f"{text} (for {', '.join(definition.used_by)})"
    return text


def _saved_settings(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8-sig")))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} holds no settings: {error}") from None


def _value_of(words: str | list[str], definition: Definition) -> object:
    """One word is a setting's text, several are a list, and NAME=VALUE are a dict's entries."""
    if isinstance(words, str):
        return words
    are_entries = all("=" in word and not word.startswith("{") for word in words)
    if are_entries and isinstance(definition.default, dict):
        entries = [word.split("=", 1) for word in words]
        return {name: literal(value) for name, value in entries}
    return _one_or_all(words)


def _one_or_all(words: list[str]) -> str | list[str]:
    return words[0] if len(words) == 1 else words
