"""Refusal of requests that cannot fit in memory, before anything is allocated.

The limit is found once in a process. On Linux it includes that of the process's control group and
of its parents, which containers, Slurm jobs and systemd units set.
"""

import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

from jaxpoisson.arrays import default_device

_ROOT = Path("/")
# The file that holds a Linux control group's memory limit, for each type of file system.
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
# Where a container usually shows its limit. These are read if no control group is found.
_CONTAINER_LIMITS = ("sys/fs/cgroup/memory.max", "sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_limit() -> int:
    """Return the bytes of memory in this machine, or the limit of its job or container if less."""
    import psutil

    files = list(_limit_files()) or [_ROOT / name for name in _CONTAINER_LIMITS]
    limits = [int(text) for file in files if (text := _read(file).strip()).isdecimal()]
    return min([psutil.virtual_memory().total, *limits])


def require_memory(n_bytes: float, request: str, remedy: str, on_device: bool = False) -> None:
    """Raise a ValueError if `n_bytes` is more memory than this process may use.

    The message begins with `request`, which names what needs the memory, and ends with `remedy`.
    `on_device` says that the arrays will lie on JAX's default device. The limit is then that
    device's own, if it reports one.
    """
    limit, owner = memory_limit(), "this process may use"
    if on_device and (of_device := (default_device().memory_stats() or {}).get("bytes_limit")):
        limit, owner = of_device, f"the device ({default_device().device_kind}) offers"
    if n_bytes > limit:
        raise ValueError(
            f"{request} would need about {_size(n_bytes)} of memory, and {owner} {_size(limit)}. "
            f"{remedy}"
        )


def require_dense(
    n: int, purpose: str, remedy: str, copies: int = 5, on_device: bool = True
) -> None:
    """Raise a ValueError unless `copies` float64 matrices of shape (n, n) fit in memory.

    The message says that the matrix is for `purpose`, and ends with `remedy`. Sizes up to 1,000
    always pass. The matrices lie on JAX's default device, unless `on_device` is False.
    """
    if n > 1000:
        request = f"The {n:,} × {n:,} matrix for {purpose}"
        require_memory(8 * copies * n**2, request, remedy, on_device)


def _limit_files() -> Iterator[Path]:
    """Yield the memory-limit files of this process's control group and of its visible parents."""
    groups = {}
    for controllers, group in re.findall(
        r"(?m)^\d+:(.*?):(/.*)", _read(_ROOT / "proc/self/cgroup")
    ):
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    mounts = re.findall(
        r"(?m)^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S* (\S+)",
        _read(_ROOT / "proc/self/mountinfo"),
    )
    for top, folder, kind, options in mounts:
        if kind not in groups or (kind == "cgroup" and "memory" not in options.split(",")):
            continue
        # A mount shows the groups from `top` down, which in a container is the container's own.
        group, top = groups[kind], _unescaped(top)
        if group.is_relative_to(top) and ".." not in (below := group.relative_to(top)).parts:
            for level in (below, *below.parents):
                yield _ROOT / _unescaped(folder).lstrip("/") / level / _LIMIT_FILES[kind]


def _read(path: Path) -> str:
    """Return the text of a file, or an empty string if it is missing or may not be read."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _unescaped(path: str) -> str:
    """Return a path from /proc/self/mountinfo with its octal escapes, as of spaces, decoded."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _size(n_bytes: float) -> str:
    """Return a number of bytes as text, such as "512 MiB" or "1.5 GiB"."""
    if n_bytes < 2**30:
        return f"{n_bytes / 2**20:,.0f} MiB"
    return f"{n_bytes / 2**30:,.1f}".removesuffix(".0") + " GiB"
