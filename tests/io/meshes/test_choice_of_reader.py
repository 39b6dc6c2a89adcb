"""A file that no reader fits, or on which a library fails in the child process, gives a message."""

import pytest

import lognormal_ocp as lo
from lognormal_ocp.io.meshes import child


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("m.msh", "", "is empty"),
        ("m.vtu", "version https://git-lfs", "git lfs pull"),
        ("m.geo", "Point(1) = {0, 0, 0};", "suffix '.geo' is not that of a mesh format"),
    ],
)
def test_a_file_that_is_no_mesh_is_refused_with_the_cause(read, name, text, cause):
    with pytest.raises(lo.InputError, match=f"^file: .*{cause}") as refusal:
        read(name, text)
    assert "Gmsh" not in str(refusal.value)


@pytest.mark.parametrize(
    ("library", "cause"),
    [
        ("import os; os.abort()", "its reader crashed"),
        ("bytearray(2**33)", "more data than the memory holds"),
        ("raise ModuleNotFoundError(name='h5py')", "needs the package h5py"),
        (
            "from resource import *\n"
            f"assert 0 < getrlimit(RLIMIT_CPU)[0] < {child.BASE_CPU_SECONDS + 10}\n"
            "setrlimit(RLIMIT_CPU, (1, getrlimit(RLIMIT_CPU)[1]))\n"
            "while True: pass",
            "does not come to an end",
        ),
    ],
    ids=["crash", "too much memory", "not installed", "hang"],
)
def test_a_library_that_fails_becomes_a_message(read, tmp_path, monkeypatch, library, cause):
    (tmp_path / "h5py.py").write_text(library)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(lo.InputError, match=cause):
        read("m.med", "anything")
