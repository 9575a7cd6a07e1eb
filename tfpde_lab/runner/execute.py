"""Running notebooks through papermill, several at a time, so that no failure goes unnoticed.

Each notebook has a thread here, and a kernel of its own, which is a process of this interpreter.
"""

import contextlib
import copy
import logging
import os
import queue
import re
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, field
from pathlib import Path

import papermill
import psutil
from jupyter_client import AsyncKernelClient, AsyncKernelManager
from jupyter_client.channels import AsyncZMQSocketChannel
from jupyter_client.kernelspec import KernelSpec
from nbformat import NotebookNode
from tqdm import tqdm

from .parameters import Parameters, inject
from .sources import CommandError
from .storage import JsonObject

# Papermill logs what we report ourselves, with the notebook's name.
logging.getLogger("papermill").addHandler(logging.NullHandler())

# Each kernel takes memory, so by default no more than these run at once.
_MOST_WORKERS = 4
# One BLAS thread keeps jobs from competing, and makes rounding independent of their number.
_ONE_BLAS_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
}
# The longest that a lost wake-up delays a cell; see `_PollingChannel`.
_POLL_SECONDS = 0.1
# IPython colours its error messages with these escape codes.
_ANSI_COLOUR = r"\x1b\[[\d;]*m"


@dataclass(frozen=True)
class Job:
    """One notebook to run, with its kernel's working folder and extra environment."""

    name: str
    notebook: NotebookNode
    cwd: Path
    parameters: Parameters = field(default_factory=dict)
    environment: dict[str, str] = field(default_factory=dict)


def run(jobs: Sequence[Job], workers: int | None = None) -> list[NotebookNode]:
    """Return the executed notebooks. The first failure, or an interrupt, stops every kernel."""
    if workers is None:
        workers = min(os.cpu_count() or 1, _MOST_WORKERS)
    notebooks = [_with_parameters(job) for job in jobs]
    kernels = _Kernels()
    with _progress_bar(notebooks) as bar, ThreadPoolExecutor(workers) as pool:
        try:
            futures = {
                pool.submit(_execute, job, notebook, kernels, bar): job
                for job, notebook in zip(jobs, notebooks, strict=True)
            }
            for count, future in enumerate(as_completed(futures), start=1):
                future.result()  # Raises the job's failure.
                bar.write(f"[{count}/{len(jobs)}] {futures[future].name}", file=sys.stderr)
        except BaseException:  # Ctrl-C too: the pool would otherwise wait for every kernel.
            pool.shutdown(wait=False, cancel_futures=True)
            kernels.stop()
            raise
    return [future.result() for future in futures]


def stderr_text(notebook: NotebookNode) -> str:
    """Return what an executed notebook wrote to standard error, which is where warnings go."""
    return "".join(
        output["text"] for output in _outputs(notebook) if output.get("name") == "stderr"
    )


def _with_parameters(job: Job) -> NotebookNode:
    notebook = copy.deepcopy(job.notebook)
    if job.parameters:
        inject(notebook, job.parameters)
    return notebook


def _progress_bar(notebooks: Sequence[NotebookNode]) -> tqdm:
    cells = [cell for notebook in notebooks for cell in notebook.cells if cell.cell_type == "code"]
    # With None, tqdm draws on a terminal only.
    disable = True if os.environ.get("TQDM_DISABLE") else None
    return tqdm(total=len(cells), unit="cell", leave=False, disable=disable)


def _execute(job: Job, notebook: NotebookNode, kernels: "_Kernels", bar: tqdm) -> NotebookNode:
    environment = {**_ONE_BLAS_THREAD, **os.environ, "TQDM_DISABLE": "1"}
    # An inherited backend would keep the kernel from drawing inline.
    environment.pop("MPLBACKEND", None)
    environment.update(job.environment)
    try:
        # Given a path, papermill would read braces in it as a template. Given cwd, it would
        # change the folder of all our threads.
        executed = papermill.execute_notebook(
            notebook,
            output_path=None,
            kernel_name="python3",
            language="python",
            progress_bar=False,
            kernel_manager_class=kernels.manager_class(environment),
            resources={"metadata": {"path": str(job.cwd)}},
            on_cell_executed=lambda **_: bar.update(),
        )
    except papermill.PapermillExecutionError as error:
        source = "\n".join(f"    {line}" for line in error.source.splitlines())
        cause = _cause(error.ename, error.evalue)
        raise CommandError(f"{job.name} failed in the cell\n\n{source}\n\n{cause}") from error
    except RuntimeError as error:  # How Jupyter reports a kernel that died or never started.
        raise CommandError(f"{job.name} lost its kernel: {error}") from error

    for output in _outputs(executed):
        if output["output_type"] == "error":
            cause = _cause(output["ename"], output["evalue"])
            raise CommandError(f"{job.name} failed in a widget's callback: {cause}")
    return executed


def _cause(error_type: str, message: str) -> str:
    return re.sub(_ANSI_COLOUR, "", f"{error_type}: {message}")


def _outputs(notebook: NotebookNode) -> Iterator[JsonObject]:
    for cell in notebook.cells:
        yield from cell.get("outputs", [])
    # An Output widget, as in `interact`, keeps errors to itself, where papermill does not look.
    for saved in notebook.metadata.get("widgets", {}).values():
        for widget in saved["state"].values():
            yield from widget["state"].get("outputs", [])


class _Kernels:
    """The kernels of one run, so that the main thread can end them."""

    def __init__(self) -> None:
        self._processes: list[psutil.Process] = []
        self._stopped = threading.Event()

    def manager_class(self, environment: dict[str, str]) -> type[AsyncKernelManager]:
        """Return a class for papermill, whose kernel has this environment and is one of these."""
        register = self._register

        class Manager(_ThisInterpreterManager):
            async def start_kernel(self, **options: object) -> None:  # type: ignore[override]
                await super().start_kernel(**options, env=environment)
                register(self.provisioner.pid)  # type: ignore[union-attr]

        return Manager

    def stop(self) -> None:
        """Kill the kernels that run, and each that starts later."""
        self._stopped.set()
        for process in self._processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()

    def _register(self, pid: int) -> None:
        self._processes.append(psutil.Process(pid))
        if self._stopped.is_set():
            self.stop()


class _ThisInterpreterManager(AsyncKernelManager):
    """Starts this Python. The registered "python3" may belong to another environment."""

    @property
    def kernel_spec(self) -> KernelSpec:
        command = [sys.executable, "-m", "ipykernel_launcher", "--log-level=CRITICAL"]
        return KernelSpec(argv=[*command, "-f", "{connection_file}"], language="python")

    def client(self, **options: object) -> AsyncKernelClient:  # type: ignore[override]
        return super().client(**options, shell_channel_class=_PollingChannel)


class _PollingChannel(AsyncZMQSocketChannel):
    """A channel that looks again now and then, instead of trusting to be woken.

    nbclient writes to the shell socket on behalf of Output widgets while it waits on that same
    socket for a cell's reply. ZeroMQ can then lose the wake-up, and the run hangs for ever.
    """

    async def get_msg(self, timeout: float | None = None) -> JsonObject:  # type: ignore[override]
        if timeout is not None:
            return await super().get_msg(timeout)
        while True:
            with contextlib.suppress(queue.Empty):
                return await super().get_msg(_POLL_SECONDS)
