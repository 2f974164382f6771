"""The container of a saved fit: a zip archive of one JSON header and NumPy arrays.

Every size that a file claims is checked before memory is allocated for it.
"""

import json
import math
import os
import re
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import IO, TypeAlias

import numpy as np

from jaxpoisson.memory import require_memory

# A value that JSON can hold.
Json: TypeAlias = bool | int | float | str | Sequence["Json"] | Mapping[str, "Json"] | None

HEADER = "fit.json"  # the name of the header within the archive

_HEADER_BYTES = 2**24  # any header may unpack to this many bytes
_HEADER_RATIO = 100  # and to this many more for each byte of the file
_DEPTH = 100  # the deepest nesting of lists and objects within a header
_CHUNK = 2**18  # the number of bytes that are unpacked at a time
# The header of a .npy file of Booleans, numbers or times, with one axis or two.
_NPY = re.compile(
    r"\{'descr': '([<>|](?:b1|[iuf]\d\d?|[mM]8\[[mun]?s\]))', 'fortran_order': (True|False), "
    r"'shape': \((\d{1,18}),(?: (\d{1,18}))?\), \} *\n"
)


class Damaged(ValueError):
    """This error means that a file is not as `save` would have written it."""


@dataclass(frozen=True)
class Stored:
    """A `Stored` holds what the header of a .npy member says of its array, without the values."""

    dtype: np.dtype
    shape: tuple[int, ...]
    by_column: bool  # whether the values are in Fortran order
    start: int  # the offset of the values within the member, in bytes


def write(file: IO[bytes], header: str, arrays: Mapping[str, np.ndarray]) -> None:
    """Write a zip archive to `file`, with the JSON text `header` and each array as <name>.npy."""
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(HEADER, header)
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


class Archive:
    """An `Archive` reads the members of an open zip file, each only when it is asked for.

    Creating one raises `Damaged` if a member is compressed other than by deflate, or if the
    members' claimed sizes or offsets do not fit in the file.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._size, self._zip = file.seek(0, os.SEEK_END), zipfile.ZipFile(file)
        members = self._zip.infolist()
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise Damaged("it has an unknown kind of compression")
        if sum(m.compress_size for m in members) > self._size or not all(
            0 <= m.header_offset < self._size for m in members
        ):
            raise Damaged("its parts do not fit in it")

    def header(self) -> Json:
        """Return the parsed JSON header. Raise `Damaged` if it is too long or too deeply nested.

        The limits are 16 MiB plus 100 times the size of the file, and 100 levels.
        """
        size = self._zip.getinfo(HEADER).file_size
        if size > _HEADER_BYTES + _HEADER_RATIO * self._size:
            raise Damaged("its header is far too long")
        header = json.loads(self._read(HEADER, 0, size))
        level = [header]
        for _ in range(_DEPTH):
            groups = (x.values() if isinstance(x, dict) else x for x in level if _nests(x))
            level = [x for group in groups for x in group if _nests(x)]
        if level:
            raise Damaged("its header is nested too deeply")
        return header

    def stored(self, name: str) -> Stored:
        """Return the type and shape of the array `name`, without reading its values.

        Raise `Damaged` unless it holds Booleans, numbers or times, and its shape accounts for every
        byte of its member.
        """
        with self._zip.open(f"{name}.npy") as member:
            magic, length = member.read(8), int.from_bytes(member.read(2), "little")
            found = _NPY.fullmatch(member.read(length).decode("latin-1"))
        if magic != np.lib.format.magic(1, 0) or not found:
            raise Damaged(f"{name} is not an array of numbers or times")
        dtype, shape = np.dtype(found[1]), tuple(int(n) for n in found.groups()[2:] if n)
        start = 10 + length
        if start + dtype.itemsize * math.prod(shape) != self._zip.getinfo(f"{name}.npy").file_size:
            raise Damaged(f"{name} does not have the size that it claims")
        return Stored(dtype, shape, found[2] == "True", start)

    def arrays(self, wanted: Mapping[str, Stored]) -> dict[str, np.ndarray]:
        """Read the `wanted` arrays in native byte order, after checking that memory suffices."""
        sizes = {name: s.dtype.itemsize * math.prod(s.shape) for name, s in wanted.items()}
        require_memory(4 * sum(sizes.values()), "this fit", "Load it on a larger machine.")
        arrays = {}
        for name, stored in wanted.items():
            flat = np.frombuffer(self._read(f"{name}.npy", stored.start, sizes[name]), stored.dtype)
            flat = flat.astype(stored.dtype.newbyteorder("="), copy=False)
            arrays[name] = flat.reshape(stored.shape, order="F" if stored.by_column else "C")
        return arrays

    def _read(self, name: str, start: int, size: int) -> bytearray:
        """Return `size` bytes of the member `name` from the offset `start`, or raise `Damaged`.

        Memory is allocated only as the bytes arrive, so a false size cannot exhaust it.
        """
        content = bytearray()
        with self._zip.open(name) as member:
            member.read(start)
            while chunk := member.read(min(_CHUNK, size - len(content))):
                content += chunk
        if len(content) < size:
            raise Damaged(f"{name} ends early")
        return content


def _nests(value: object) -> bool:
    """Return whether a JSON value is a list or an object, and so can hold other values."""
    return isinstance(value, dict | list)
