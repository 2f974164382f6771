"""A zip archive of one JSON header and plain arrays. No size that it claims is taken on trust."""

import json
import math
import os
import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from jaxpoisson.memory import require_memory

HEADER = "fit.json"

_HEADER_BYTES, _HEADER_RATIO = 2**24, 100  # a header gets these, and this many a byte of the file
_DEPTH = 100
_CHUNK = 2**18
_NPY = re.compile(
    r"\{'descr': '([<>|](?:b1|[iuf]\d\d?|[mM]8\[[mun]?s\]))', 'fortran_order': (True|False), "
    r"'shape': \((\d{1,18}),(?: (\d{1,18}))?\), \} *\n"
)


class Damaged(ValueError):
    """The file is not as `save` would have written it."""


@dataclass(frozen=True)
class Stored:
    """What an array's first bytes say of it, and where its values start."""

    dtype: np.dtype
    shape: tuple[int, ...]
    by_column: bool
    start: int


def write(file: IO[bytes], header: str, arrays: Mapping[str, np.ndarray]) -> None:
    """Write an archive."""
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(HEADER, header)
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


class Archive:
    """Reads the parts of an open file, each only when it is asked for."""

    def __init__(self, file: IO[bytes]) -> None:
        self._size, self._zip = file.seek(0, os.SEEK_END), zipfile.ZipFile(file)
        members = self._zip.infolist()
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise Damaged("it has an unknown kind of compression")
        if sum(m.compress_size for m in members) > self._size or not all(
            0 <= m.header_offset < self._size for m in members
        ):
            raise Damaged("its parts do not fit in it")

    def header(self) -> Any:
        """The JSON."""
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
        """The type and shape of an array, which must account for every byte of its part."""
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
        """The values of these arrays."""
        sizes = {name: s.dtype.itemsize * math.prod(s.shape) for name, s in wanted.items()}
        require_memory(4 * sum(sizes.values()), "this fit", "Load it on a larger machine.")
        arrays = {}
        for name, stored in wanted.items():
            flat = np.frombuffer(self._read(f"{name}.npy", stored.start, sizes[name]), stored.dtype)
            flat = flat.astype(stored.dtype.newbyteorder("="), copy=False)
            arrays[name] = flat.reshape(stored.shape, order="F" if stored.by_column else "C")
        return arrays

    def _read(self, name: str, start: int, size: int) -> bytearray:
        """Memory is taken as the bytes arrive, and no more of them are unpacked than `size`."""
        content = bytearray()
        with self._zip.open(name) as member:
            member.read(start)
            while chunk := member.read(min(_CHUNK, size - len(content))):
                content += chunk
        if len(content) < size:
            raise Damaged(f"{name} ends early")
        return content


def _nests(value: Any) -> bool:
    return isinstance(value, dict | list)
