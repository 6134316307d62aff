import pytest


@pytest.fixture
def write(tmp_path):
    """A function that puts bytes in a file and gives its path."""

    def write(data, name="model.nl"):
        path = tmp_path / name
        path.write_bytes(data)
        return path

    return write
