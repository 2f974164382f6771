"""Compiled code kept on disk between processes.

An entry is machine code, so it is read only from a folder that no other user can write. Every
failure here costs time and nothing else, and the user is told of it once.
"""

import hashlib
import os
import platform
import subprocess
import sys
import threading
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from jaxpoisson.messages import warn

VARIABLE = "JAXPOISSON_CACHE"  # the environment variable that names the folder, or turns it off
MOST_BYTES = 2**29  # the most that all entries together may take

_OFF = ("0", "off", "no", "false")  # the values of that variable that turn the cache off
_SUFFIX = ".program"
_DIGEST = hashlib.sha256().digest_size  # the length of the checksum with which an entry begins
# The lines of /proc/cpuinfo that identify a processor and its instruction sets.
_PROCESSOR_FIELDS = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part")
_MACOS_PROCESSOR = ("/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string")

_has_warned = threading.Event()  # whether this process has said that nothing can be kept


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


def write(description: str, content: bytes) -> bool:
    """Store `content` in the disk cache under the key `description`, and return whether it worked.

    Other processes see either the whole entry or what was there before. The least recently used
    entries are deleted if the cache then exceeds `MOST_BYTES`.
    """
    if (path := _path(description)) is None:
        return False
    # On Windows, `tempfile` takes a refusal for a clash of names, and tries billions of others.
    draft = path.with_name(f"draft-{uuid.uuid4().hex}{_SUFFIX}")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(_checksum(path, content) + content)
        os.replace(draft, path)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        # Windows will not replace an entry that another process has written and is reading.
        return read(description) is not None
    trim(path.parent, f"*{_SUFFIX}")
    return True


def is_off() -> bool:
    """Return whether the user has turned the cache off."""
    return os.environ.get(VARIABLE, "").lower() in _OFF


def folder() -> Path | None:
    """Return the cache's folder, or None if the cache is off or the user has no home folder.

    The folder is JAXPOISSON_CACHE if that is set, else one within a local
    JAX_COMPILATION_CACHE_DIR, and otherwise the user's cache folder.
    """
    if is_off():
        return None
    chosen, shared = os.environ.get(VARIABLE), os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    if not chosen and shared and "://" not in shared:
        return Path(shared) / "jaxpoisson"
    from platformdirs import user_cache_path

    try:
        return (Path(chosen) if chosen else user_cache_path("jaxpoisson")).expanduser()
    except (RuntimeError, KeyError):  # the user has no home folder
        return None


def private_folder(part: str = "") -> Path | None:
    """Return the cache's folder, or the one called `part` within it, and make it if need be.

    The result is None if there is no such folder, or if other users could write to it.
    """
    if (place := folder()) is None:
        return None
    try:
        for each in dict.fromkeys((place, place / part)):
            each.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(each):
                return None
    except OSError:
        return None
    return place / part


def obstacle() -> str:
    """Return, in words, why nothing could be written to the cache's folder."""
    if (place := folder()) is None:
        return "this user has no home folder"
    with suppress(OSError):
        if place.is_dir() and not _is_private(place):
            reason = "" if hasattr(os, "getuid") else ", since it lies outside your profile"
            return f"other users may be able to write to {place}{reason}"
    return f"the folder {place} cannot be written"


def warn_that_nothing_is_kept(cause: str) -> None:
    """Warn that every process will compile again, because of `cause`, unless we already have."""
    if not _has_warned.is_set():
        _has_warned.set()
        warn(
            f"compiled code cannot be kept, so every process will compile it again: {cause}. Set "
            f"{VARIABLE} to a folder of your own, or to 'off' to do without the cache.",
            RuntimeWarning,
        )


def trim(place: Path, pattern: str) -> int:
    """Delete the least recently used files of a folder until the rest fit in `MOST_BYTES`.

    Only the files that match `pattern` count. The result is the number that there were.
    """
    entries = []
    for path in place.glob(pattern):
        with suppress(OSError):  # another process is trimming too
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with suppress(OSError):  # on Windows, another process has it open
                path.unlink()
    return len(entries)


def _path(description: str) -> Path | None:
    """Return the file for the key `description` on this machine, or None if there is no folder."""
    if (place := private_folder()) is None:
        return None
    return place / (hashlib.sha256(environment() + description.encode()).hexdigest() + _SUFFIX)


def _is_private(path: Path) -> bool:
    """Return whether `path` belongs to this user, and no other user may write to it.

    Windows does not tell Python who may write to a file. It keeps each user's profile private, so
    there a path counts as private if it lies within the profile, once all links are followed.
    """
    if hasattr(os, "getuid"):
        status = path.stat()
        return status.st_uid == os.getuid() and not status.st_mode & 0o022
    profile = (os.environ.get(name) for name in ("USERPROFILE", "LOCALAPPDATA"))
    return any(path.resolve().is_relative_to(Path(own).resolve()) for own in profile if own)


def _checksum(path: Path, content: bytes) -> bytes:
    """Return the SHA-256 digest of an entry's file name and content together."""
    return hashlib.sha256(path.name.encode() + content).digest()


@cache
def environment() -> bytes:
    """Return the Python version, XLA flags and processor, which are part of every entry's key."""
    return repr((sys.version, os.environ.get("XLA_FLAGS"), _processor())).encode()


def _processor() -> list[str]:
    """Return strings that identify the processor and its instruction sets.

    Linux lists those in a file. Elsewhere the processor's name is joined with the instruction sets
    that NumPy has found.
    """
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(2**14).split("\n\n")[0]
    except OSError:
        first = ""
    if found := [line for line in first.splitlines() if line.startswith(_PROCESSOR_FIELDS)]:
        return [platform.machine(), *found]
    name = platform.processor()
    if sys.platform == "darwin":  # where that name is only "arm"
        with suppress(OSError, subprocess.CalledProcessError):
            name = subprocess.check_output(_MACOS_PROCESSOR, text=True)
    return [platform.machine(), name, repr(np.show_config("dicts").get("SIMD Extensions"))]
