"""The time that `tfpde-lab figures` takes on the paper's six notebooks."""

import subprocess
import sys
import tempfile
import time

from .timing import duration


def main() -> None:
    """Print the wall-clock time, with the output going to a temporary folder."""
    with tempfile.TemporaryDirectory() as folder:
        only = [word for number in range(1, 7) for word in ("--only", f"0{number}")]
        command = [sys.executable, "-m", "tfpde_lab.cli", "figures", "--out", folder, *only]
        started = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
    print(f"Notebooks 01-06: {duration(time.perf_counter() - started)}")
