"""Refusal of requests that cannot fit in memory, before anything is allocated."""

from functools import cache
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_limit() -> int:
    """Bytes of memory in this machine, or in the container if that is less."""
    import psutil

    limit = psutil.virtual_memory().total
    for name in _CONTAINER_LIMITS:
        try:
            limit = min(limit, int(Path(name).read_text()))
        except (OSError, ValueError):  # no container, or one without a limit
            continue
    return limit


def require_memory(n_bytes: float, request: str, remedy: str) -> None:
    """Raise if `request` needs more memory than there is."""
    if n_bytes > memory_limit():
        raise ValueError(
            f"{request} would need about {n_bytes / 2**30:,.0f} GiB of memory, and this machine "
            f"has {memory_limit() / 2**30:,.0f} GiB. {remedy}"
        )


def require_dense(n: int, purpose: str, remedy: str, copies: int = 5) -> None:
    """Raise if the working copies of an n × n matrix cannot fit in memory."""
    if n > 1000:
        require_memory(8 * copies * n**2, f"The {n:,} × {n:,} matrix for {purpose}", remedy)
