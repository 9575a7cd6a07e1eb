"""The ``tfpde-lab`` command.

Each subcommand is one function, which takes the parsed arguments and returns the exit status.
The function's docstring is the subcommand's help text.
"""

import argparse
import io
import re
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from .experiments import command as fit_command
from .runner import parameters, server, sources, storage
from .runner.sources import CommandError
from .support.errors import ConvergenceError
from .support.summary import printable
from .support.version import __version__

# The shells' convention for a program that Ctrl-C ended: 128 plus the number of SIGINT.
_STATUS_INTERRUPTED = 130
# A path of these characters needs no quotes in any shell.
_PLAIN_PATH = r"[\w./\\:-]*"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    for stream in sys.stdout, sys.stderr:
        # Redirected on Windows, a stream is cp1252, which has no Greek letters.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")

    parser = _parser()
    args, unknown = parser.parse_known_args(argv)
    if unknown and args.command is not _lab:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    args.jupyter_options = unknown

    try:
        return args.command(args)
    except (CommandError, OSError) as error:
        print(printable(f"tfpde-lab: {error}"), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("tfpde-lab: interrupted", file=sys.stderr)
        return _STATUS_INTERRUPTED


def _fit(args: argparse.Namespace) -> int:
    """Find the order from a file of measurements, and write a report with a verdict."""
    try:
        return fit_command.run(args)
    except (ValueError, ConvergenceError, MemoryError) as error:
        raise CommandError(error) from error


def _figures(args: argparse.Namespace) -> int:
    """Run the notebooks and write their figures and tables."""
    from .runner import execute, gallery  # slow to import

    paths = sources.select(args.notebooks or sources.shipped(), args.only)
    values = parameters.assign(paths, dict(args.parameter))
    gallery.check(args.out)

    # Nothing reaches the output folder until every notebook has succeeded.
    with tempfile.TemporaryDirectory() as staging:
        jobs = []
        for path in paths:
            notebook = sources.read(path)
            environment = {
                "TFPDE_LAB_OUT": str(Path(staging, path.stem)),
                "TFPDE_LAB_PDF": "1" if args.pdf else "0",
            }
            jobs.append(execute.Job(path.stem, notebook, Path.cwd(), values[path], environment))

        executed = {}
        for job, notebook in zip(jobs, execute.run(jobs, args.jobs), strict=True):
            executed[job.name] = notebook
            warnings = execute.stderr_text(notebook)
            if warnings:
                print(f"{job.name} warned:\n{warnings.rstrip()}", file=sys.stderr)
        count = gallery.update(args.out, executed, staging)

    print(f"Wrote {count} files to {args.out}; see {args.out / gallery.PAGE}")
    return 0


def _refresh(args: argparse.Namespace) -> int:
    """Run the notebooks in a folder and store their outputs in them."""
    from .runner import execute  # slow to import

    paths = sources.select(args.folder, args.only)
    no_export = {"TFPDE_LAB_OUT": ""}
    jobs = [
        execute.Job(path.stem, sources.read(path), path.parent, {}, no_export) for path in paths
    ]
    before = {path: path.read_bytes() for path in paths}
    executed = list(zip(paths, execute.run(jobs, args.jobs), strict=True))

    for path, content in before.items():
        if path.read_bytes() != content:
            raise CommandError(f"{path.stem} was edited during the run, so nothing was stored")
    for path, notebook in executed:
        warnings = execute.stderr_text(notebook)
        if warnings:
            raise CommandError(f"{path.stem} warned, so nothing was stored:\n{warnings.rstrip()}")

    for path, notebook in executed:
        storage.write_atomically(path, storage.with_outputs(sources.read(path), notebook))
    print(f"Stored the outputs of {sources.names(paths)}")
    return 0


def _init(args: argparse.Namespace) -> int:
    """Copy the notebooks to a folder, without overwriting anything."""
    sources.copy_shipped(args.folder)
    if args.folder == sources.usual_folder():
        command = "tfpde-lab lab"
    elif re.fullmatch(_PLAIN_PATH, str(args.folder)):
        command = f"tfpde-lab lab {args.folder}"
    else:
        command = f'tfpde-lab lab "{args.folder}"'  # Every shell knows double quotes.
    print(f"Next, open them with: {command}")
    return 0


def _lab(args: argparse.Namespace) -> int:
    """Open JupyterLab on a folder of notebooks; other --options=value go to JupyterLab."""
    if not args.folder.exists():
        sources.copy_shipped(args.folder)
    server.launch(args.folder, args.jupyter_options)
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tfpde-lab", description="A workbench for time-fractional diffusion equations."
    )
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def add_command(
        name: str, command: Callable[[argparse.Namespace], int]
    ) -> argparse.ArgumentParser:
        about = command.__doc__
        subparser = subparsers.add_parser(name, help=about, description=about, allow_abbrev=False)
        subparser.set_defaults(command=command)
        return subparser

    fit = add_command("fit", _fit)
    figures = add_command("figures", _figures)
    init = add_command("init", _init)
    lab = add_command("lab", _lab)
    refresh = add_command("refresh", _refresh)

    fit_command.add_arguments(fit)
    _add_figures_arguments(figures)
    for subparser in init, lab, refresh:
        _add_folder_argument(subparser)
    for subparser in figures, refresh:
        _add_run_arguments(subparser)
    return parser


def _add_figures_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default="figures", metavar="DIR", help="default: figures"
    )
    parser.add_argument(
        "-p",
        dest="parameter",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="set a parameter in the notebooks that have it; may be repeated",
    )
    parser.add_argument("--pdf", action="store_true", help="write figures as PDF too")
    parser.add_argument(
        "--notebooks", type=Path, metavar="DIR", help="run these instead of the shipped notebooks"
    )


def _add_folder_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        type=Path,
        nargs="?",
        default=sources.usual_folder(),
        metavar="DIR",
        help="default: notebooks, or this folder if the notebooks are here",
    )


def _add_run_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only",
        nargs="+",
        action="extend",
        default=[],
        metavar="PREFIX",
        help="only the notebooks whose names start so, such as 04",
    )
    parser.add_argument(
        "--jobs",
        type=_positive_integer,
        metavar="N",
        help="notebooks at a time; default: the cores, up to 4",
    )


def _positive_integer(text: str) -> int:
    number = int(text) if text.isdecimal() else 0
    if number < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return number


if __name__ == "__main__":
    sys.exit(main())
