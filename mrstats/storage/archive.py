"""The container of a saved result: a zip of one JSON manifest and arrays in NumPy's .npy format."""

from __future__ import annotations

import hashlib
import io
import json
import math
import zipfile
from collections.abc import Mapping
from typing import IO

import numpy as np

from mrstats.common import limits
from mrstats.common.errors import DataError
from mrstats.common.typing import Array

MANIFEST = "manifest.json"
KINDS = "biufMm"  # booleans, numbers, dates and durations; never objects, which .npy would pickle
PIECE = 2**22  # bytes to pack or unpack at a time; Ctrl-C is heard between them
_TRUST = "If you know where it comes from, load it with trusted=True."


class Packer:
    """Collects arrays, keeping equal ones once."""

    def __init__(self) -> None:
        self.members: dict[str, bytes] = {}
        self._names: dict[bytes, str] = {}

    def add(self, array: Array) -> str:
        """Return the name of the member that holds `array`."""
        stream = io.BytesIO()
        np.lib.format.write_array(stream, np.asarray(array, order="C"), version=(1, 0), allow_pickle=False)
        data = stream.getvalue()
        name = self._names.setdefault(hashlib.sha256(data).digest(), f"arrays/{len(self.members)}.npy")
        self.members[name] = data
        return name

    def pack(self, manifest: Mapping[str, object]) -> bytes:
        """Return the archive. Its members carry no date, so equal results give equal files."""
        stream = io.BytesIO()
        with zipfile.ZipFile(stream, "w") as archive:
            for name, data in ({MANIFEST: json.dumps(manifest, allow_nan=False).encode()} | self.members).items():
                member = zipfile.ZipInfo(name)
                member.compress_type = zipfile.ZIP_DEFLATED
                member.external_attr = 0o644 << 16
                with archive.open(member, "w", force_zip64=len(data) > 2**30) as out:
                    for start in range(0, len(data), PIECE):
                        out.write(memoryview(data)[start : start + PIECE])
        return stream.getvalue()


class Unpacker:
    """Reads an archive. Unless it is trusted, all that is read counts towards the limit on unpacked size."""

    def __init__(self, stream: IO[bytes], trusted: bool) -> None:
        start = stream.tell()
        is_zip = b"PK\x03\x04".startswith(stream.read(4))
        stream.seek(start)
        try:
            self._archive = zipfile.ZipFile(stream)
        except zipfile.BadZipFile:
            if is_zip:
                raise DataError("The file is cut off or damaged: its table of contents is missing.") from None
            raise not_ours() from None
        self._trusted = trusted
        self._unpacked = 0
        self._check(sum(member.file_size for member in self._archive.infolist()))

    def _check(self, size: int) -> None:
        if not self._trusted:
            limits.check_limit(size, limits.MAX_UNPACKED_BYTES, "bytes once unpacked", _TRUST)

    def spend(self, size: int) -> None:
        """Count `size` bytes that are about to be allocated."""
        self._unpacked += size
        self._check(self._unpacked)

    def _read(self, name: str) -> bytearray:
        member = self._archive.getinfo(name)
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is compressed by a method other than deflate")
        self.spend(member.file_size)
        data = bytearray()
        with self._archive.open(member) as stream:
            while piece := stream.read(PIECE):  # zipfile stops at the declared size, and checks the CRC
                data += piece
        return data

    def manifest(self) -> object:
        """Return the parsed manifest."""
        if MANIFEST not in self._archive.namelist():
            raise not_ours()
        if not self._trusted:
            size = self._archive.getinfo(MANIFEST).file_size
            limits.check_limit(size, limits.MAX_MANIFEST_BYTES, "bytes of JSON once unpacked", _TRUST)
        return json.loads(self._read(MANIFEST))

    def array(self, name: str) -> Array:
        """Return an array, having checked its header against the bytes that follow."""
        data = self._read(name)
        head = io.BytesIO(data[: 2**16 + 10])
        if np.lib.format.read_magic(head) != (1, 0):
            raise ValueError(f"{name} is not in version 1.0 of the .npy format")
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(head)
        if dtype.kind not in KINDS:
            raise ValueError(f"{name} holds {dtype} values, and only numbers and dates are ever saved")
        size = math.prod(shape)
        if size * dtype.itemsize != len(data) - head.tell() or min(shape, default=0) < 0:
            raise ValueError(f"{name} does not have the size that its header gives")
        self.spend(0 if size else 8 * math.prod(filter(None, shape)))  # an empty array can claim any other dimension
        array = np.frombuffer(data, dtype, size, head.tell()).reshape(shape, order="F" if fortran else "C")
        return array.astype(dtype.newbyteorder("="), order="C")


def not_ours() -> DataError:
    """Return the error for a file of another kind."""
    return DataError("This is not a result saved by mrstats. To read a file of data, use mrstats.read.")
