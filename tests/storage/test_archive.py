import json
import os

import numpy as np
import pytest

from gpso_jax.storage.archive import read_archive, write_archive

ARRAYS = {"file": np.arange(3.0), "flag": np.array(True)}


@pytest.fixture
def path(tmp_path):
    write_archive(tmp_path / "saved", "thing", 2, {"a": [1]}, ARRAYS)
    return tmp_path / "saved"


def test_round_trip_keeps_the_exact_path_and_opens_in_numpy(path):
    header, arrays = read_archive(path, "thing", 3)
    assert header == {"a": [1]}
    np.testing.assert_equal(arrays, ARRAYS)
    assert os.listdir(path.parent) == ["saved"]
    with np.load(path, allow_pickle=False) as plain:
        np.testing.assert_equal(plain["file"], ARRAYS["file"])
        assert json.loads(plain["header.json"])["version"] == 2


def test_a_failed_write_leaves_the_earlier_file(path):
    with pytest.raises(ValueError, match="pickle"):
        write_archive(path, "thing", 2, {}, {"objects": np.array([{}])})
    assert read_archive(path, "thing", 2)[0] == {"a": [1]}
    assert os.listdir(path.parent) == ["saved"]


def test_unsuitable_files_are_named_with_the_cause(path):
    with pytest.raises(ValueError, match=r"saved.*holds a thing"):
        read_archive(path, "other", 2)
    with pytest.raises(ValueError, match=r"saved.*newer"):
        read_archive(path, "thing", 1)
    np.savez(path.with_suffix(".npz"), a=1)
    path.write_text("a,b")
    for foreign in (path, path.with_suffix(".npz")):
        with pytest.raises(ValueError, match=r"saved.*not written by"):
            read_archive(foreign, "thing", 2)
    with pytest.raises(FileNotFoundError, match="no directory"):
        write_archive(path.parent / "missing" / "file", "thing", 1, {}, {})


def test_no_damage_goes_unnoticed(path):
    whole = path.read_bytes()
    for at in range(len(whole)):
        for broken in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x11]) + whole[at + 1 :]):
            path.write_bytes(broken)
            try:
                content = read_archive(path, "thing", 2)
            except ValueError as error:
                assert str(path) in str(error)
            else:  # The byte was one that zip does not use, such as a date.
                np.testing.assert_equal(content, ({"a": [1]}, ARRAYS))
