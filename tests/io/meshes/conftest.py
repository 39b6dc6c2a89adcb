"""The fixture by which the tests of the mesh readers write a file and read it back."""

import pytest

import lognormal_ocp as lo


@pytest.fixture
def read(tmp_path):
    """Returns a function that writes text or bytes to a file, and reads that file as a domain."""

    def write_and_read(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return lo.Domain.read(tmp_path / name)

    return write_and_read
