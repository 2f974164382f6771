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

VARIABLE = "JAXPOISSON_CACHE"  # the environment variable that names the folder, or turns it off
MOST_BYTES = 2**29  # the most that all entries together may take

_OFF = ("0", "off", "no", "false")  # the values of that variable that turn the cache off
_SUFFIX = ".program"
_DIGEST = hashlib.sha256().digest_size  # the length of the checksum with which an entry begins
# The lines of /proc/cpuinfo that identify a processor and its instruction sets.
_PROCESSOR_FIELDS = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part")


def read(description: str) -> bytes | None:
    """Return the bytes that the disk cache holds under the key `description`.

    The result is None if the entry is missing, fails its checksum, or could be written by others.
    """
    with suppress(OSError):
        if (path := _path(description)) is not None and _is_private(path):
            content = path.read_bytes()
            if content[:_DIGEST] == _checksum(path, content[_DIGEST:]):
                with suppress(OSError):
                    os.utime(path)  # the entries that have gone unused for longest go first
                return content[_DIGEST:]
    return None


def write(description: str, content: bytes) -> None:
    """Store `content` in the disk cache under the key `description`. A failure is ignored.

    Other processes see either the whole entry or what was there before. The least recently used
    entries are deleted if the cache then exceeds `MOST_BYTES`.
    """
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
    """Return the cache's folder, or None if the cache is off or the user has no home folder.

    The folder is JAXPOISSON_CACHE if that is set, else one within a local
    JAX_COMPILATION_CACHE_DIR, and otherwise the user's cache folder.
    """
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
    """Return the file for the key `description` on this machine, and make its folder if need be.

    The result is None if there is no cache folder, or if others could write to it.
    """
    if (place := folder()) is None:
        return None
    place.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(place):
        return None
    return place / (hashlib.sha256(environment() + description.encode()).hexdigest() + _SUFFIX)


def _is_private(path: Path) -> bool:
    """Return whether `path` belongs to this user, and neither group nor others may write to it."""
    if not hasattr(os, "getuid"):  # Windows keeps a user's cache folder private by itself
        return True
    status = path.stat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _checksum(path: Path, content: bytes) -> bytes:
    """Return the SHA-256 digest of an entry's file name and content together."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _trim(place: Path) -> None:
    """Delete the least recently used entries of a folder until the rest fit in `MOST_BYTES`."""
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
    """Return the Python version, XLA flags and processor, which are part of every entry's key."""
    return repr((sys.version, os.environ.get("XLA_FLAGS"), _processor())).encode()


def _processor() -> list[str]:
    """Return strings that identify the processor and its instruction sets.

    Where the system does not list those, the computer's name stands in for them.
    """
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(2**14).split("\n\n")[0]
    except OSError:
        first = ""
    found = [line for line in first.splitlines() if line.startswith(_PROCESSOR_FIELDS)]
    return [platform.machine(), *(found or [platform.processor(), platform.node()])]
