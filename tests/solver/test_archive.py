"""Our reader and writer of NPZ files, against NumPy's."""

import io
import zipfile

import numpy as np
import pytest

from proxflow.outputs.formats.archive import Archive, write_archive

GRID = np.arange(24.0).reshape(2, 3, 4)
ARRAYS = {
    "number": np.array(2**63, np.uint64),
    "by columns": np.asfortranarray(GRID),
    "strided": GRID[:, ::-1, ::2],
    "large": np.arange(30_000.0).reshape(100, -1).T,
    "empty": np.zeros((3, 0)),
    "flags": GRID > 3,
    "expectations.θ.npy": np.array(["=1+1", "θ"]),
    "no text": np.array([], str),
    "blank": np.array(""),
}


def saved(**arrays):
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer


def test_each_reads_what_the_other_wrote():
    ours = io.BytesIO(write_archive(ARRAYS))
    for found in (np.load(ours), Archive(zipfile.ZipFile(ours)), Archive(zipfile.ZipFile(saved(**ARRAYS)))):
        assert list(found) == list(ARRAYS)
        for name, array in ARRAYS.items():
            np.testing.assert_array_equal(found[name], array, strict=True)
            assert found[name].flags.writeable


def test_nothing_is_pickled_or_unpickled():
    objects = np.array([{}, None])
    with pytest.raises(ValueError, match="allow_pickle"):
        write_archive({"a": objects})
    with pytest.raises(ValueError, match=r"(?i)object"):
        Archive(zipfile.ZipFile(saved(a=objects)))["a"]
