"""Arrays by name in an NPZ file, as `numpy.savez` and `numpy.load` have them.

On a small result NumPy spends most of its time on the arrays' headers. Those repeat, so they are remembered here.
"""

import io
import zipfile
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib import format as npy

from proxflow.common.arrays import Array

_SMALL_BYTES = 2**16
"""Larger arrays go through NumPy, which makes no second copy of them."""
_LEAD = 10
"""The bytes of a header of version 1 up to the end of its length."""


def write_archive(arrays: Mapping[str, Array]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            if array.nbytes < _SMALL_BYTES and not array.dtype.hasobject:
                archive.writestr(zipfile.ZipInfo(f"{name}.npy"), _header(array.dtype, array.shape) + array.tobytes())
            else:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array(member, array, allow_pickle=False)
    return buffer.getvalue()


class Archive(Mapping[str, Array]):
    """An open NPZ file, whose arrays are read as they are asked for."""

    def __init__(self, file: zipfile.ZipFile) -> None:
        self._file = file
        self._members = {one.filename.removesuffix(".npy"): one for one in file.infolist()}

    def __getitem__(self, name: str) -> Array:
        with self._file.open(self._members[name]) as member:
            if self._members[name].file_size >= _SMALL_BYTES:
                return npy.read_array(member, allow_pickle=False)
            content = member.read()
        end = _LEAD + int.from_bytes(content[_LEAD - 2 : _LEAD], "little")
        shape, by_columns, dtype = _layout(content[:end])
        return np.frombuffer(bytearray(content[end:]), dtype).reshape(shape, order="F" if by_columns else "C")

    def __contains__(self, name: object) -> bool:
        return name in self._members

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)


@lru_cache(1024)
def _header(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    buffer = io.BytesIO()
    npy.write_array_header_1_0(buffer, {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape})
    return buffer.getvalue()


@lru_cache(1024)
def _layout(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    npy.read_magic(buffer := io.BytesIO(header))
    return npy.read_array_header_1_0(buffer)
