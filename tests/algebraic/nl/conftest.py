import pytest


@pytest.fixture
def write(tmp_path):
    """A function that puts bytes in a file and gives its path."""

    def write(data, name="model.nl"):
        path = tmp_path / name
        path.unlink(missing_ok=True)  # Overwriting makes some file systems wait for the disk.
        path.write_bytes(data)
        return path

    return write
