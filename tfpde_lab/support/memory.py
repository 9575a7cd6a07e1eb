"""How much memory this process can still have, within the limits of containers and batch jobs."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple


class _CgroupLayout(NamedTuple):
    """Where a version of Linux's control groups keeps a group's figures."""

    mount: str
    limit_file: str
    #: The entry of ``memory.stat`` for what is in use, without the page cache, which gives way.
    usage_entry: str


_CGROUP_LAYOUTS = (
    _CgroupLayout("sys/fs/cgroup", "memory.max", "anon"),
    _CgroupLayout("sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
)


def available_memory() -> float:
    """Return the bytes that are free, within ``ulimit`` and the limits of containers and jobs."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    rooms = [psutil.virtual_memory().available, *cgroup_rooms(Path("/"), used.rss)]
    if hasattr(process, "rlimit"):
        for resource, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            soft_limit, _ = process.rlimit(resource)
            if soft_limit != psutil.RLIM_INFINITY:
                rooms.append(soft_limit - taken)
    return min(rooms)


def cgroup_rooms(root: Path, own_usage: int) -> Iterator[int]:
    """Yield the bytes left in this process's control group, and in each that encloses it."""
    for group in _enclosing_cgroups(root):
        for layout in _CGROUP_LAYOUTS:
            folder = root / layout.mount / group.relative_to("/")
            try:
                limit = int((folder / layout.limit_file).read_text())
            except (OSError, ValueError):  # There is no such group, or its limit is "max".
                continue
            yield limit - max(own_usage, _cgroup_usage(folder, layout))


def _enclosing_cgroups(root: Path) -> set[Path]:
    groups = {Path("/")}
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1])
            groups.update([group, *group.parents])
    return groups


def _cgroup_usage(folder: Path, layout: _CgroupLayout) -> int:
    """The bytes that all processes of the group use, or 0 if it does not say."""
    try:
        lines = (folder / "memory.stat").read_text().splitlines()
        entries = dict(line.split() for line in lines)
        return int(entries[layout.usage_entry])
    except (OSError, ValueError, KeyError):
        return 0
