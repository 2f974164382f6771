"""Compiled code kept on disk between processes.

An entry is machine code, so it is read only from a folder that no other user can write. Every
failure here costs time and nothing else.
"""

import hashlib
import os
import platform
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

VARIABLE = "JAXPOISSON_CACHE"
MOST_BYTES = 2**29

_OFF = ("0", "off", "no", "false")
_SUFFIX = ".program"
_DIGEST = hashlib.sha256().digest_size
_PROCESSOR_FIELDS = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part")


def read(description: str) -> bytes | None:
    """The entry for a program, if there is a whole one."""
    with suppress(OSError):
        if (path := _path(description)) is not None and _is_private(path):
            content = path.read_bytes()
            if content[:_DIGEST] == _checksum(path, content[_DIGEST:]):
                with suppress(OSError):
                    os.utime(path)  # the entries that have gone unused for longest go first
                return content[_DIGEST:]
    return None


def write(description: str, content: bytes) -> None:
    """Keep an entry. Other processes see either all of it or what was there before."""
    with suppress(OSError):
        if (path := _path(description)) is None:
            return
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", path.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(path, content) + content)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(path.parent)


def folder() -> Path | None:
    """Where entries are kept, unless that is turned off or there is no place for them."""
    chosen = os.environ.get(VARIABLE, "")
    if chosen.lower() in _OFF:
        return None
    shared = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    if not chosen and shared and "://" not in shared:
        return Path(shared) / "jaxpoisson"
    from platformdirs import user_cache_path

    try:
        return (Path(chosen) if chosen else user_cache_path("jaxpoisson")).expanduser()
    except (RuntimeError, KeyError):  # the user has no home folder
        return None


def _path(description: str) -> Path | None:
    if (place := folder()) is None:
        return None
    place.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(place):
        return None
    return place / (hashlib.sha256(environment() + description.encode()).hexdigest() + _SUFFIX)


def _is_private(path: Path) -> bool:
    if not hasattr(os, "getuid"):  # Windows keeps a user's cache folder private by itself
        return True
    status = path.stat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _trim(place: Path) -> None:
    entries = []
    for path in place.glob(f"*{_SUFFIX}"):
        with suppress(FileNotFoundError):  # another process is trimming too
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


@cache
def environment() -> bytes:
    """The machine and its software, on which compiled code depends besides its description."""
    return repr((sys.version, os.environ.get("XLA_FLAGS"), _processor())).encode()


def _processor() -> list[str]:
    """Its instruction sets where the system lists them, and else the name of this computer."""
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(2**14).split("\n\n")[0]
    except OSError:
        first = ""
    found = [line for line in first.splitlines() if line.startswith(_PROCESSOR_FIELDS)]
    return [platform.machine(), *(found or [platform.processor(), platform.node()])]
