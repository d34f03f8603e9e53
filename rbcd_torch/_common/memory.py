"""How much memory this process may take."""

import contextlib
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
#: Windows does not tell its memory without a further library.
_ASSUMED_ON_WINDOWS = 16 << 30


def machine_memory() -> int:
    """Give the bytes of the machine's memory, or fewer under a cgroup's limit or a `ulimit`."""
    if sys.platform == "win32":
        return _ASSUMED_ON_WINDOWS
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min([_fixed_limit(), *(limit for limit in limits if limit != resource.RLIM_INFINITY)])


@functools.cache
def _fixed_limit() -> int:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for path in _limit_files():
        with contextlib.suppress(OSError, ValueError):  # A group without a limit says "max".
            memory = min(memory, int(path.read_text()))
    return memory


def _limit_files() -> Iterator[Path]:
    """List the files for this process's cgroups, and for all above them, in both versions.

    A container has its limit at the top. SLURM and systemd set theirs further down.
    """
    lines = _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []
    for line in lines:
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:
                yield _GROUPS / level / "memory.max"
            elif "memory" in controllers.split(","):
                yield _GROUPS / "memory" / level / "memory.limit_in_bytes"
