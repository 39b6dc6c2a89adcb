"""Forms and C kernels compile, or fail with a remedy, on machines that lack something."""

import fcntl
import os
import pwd
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from helpers import python
from petsc4py import PETSc

import lognormal_ocp as lo
from lognormal_ocp.runtime import jit, toolchain
from lognormal_ocp.runtime.cache import ensure_home


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """Returns an empty cache folder, on a system that has no file locks."""
    monkeypatch.setattr(jit, "cache_folders", lambda _: (tmp_path,))
    monkeypatch.delattr(fcntl, "flock")
    return tmp_path


def test_an_unfinished_module_is_left_to_its_maker_until_it_is_abandoned(cache):
    for name in "busy.c", "busy.o", "killed.c", "killed.o", "done.c", "done.c.cached", "done.x.so":
        (cache / name).touch()
        os.utime(cache / name, (0, time.time() - (5 if "busy" in name else 500)))

    def build(jit_options):
        if jit_options["cache_dir"] == cache:
            raise TimeoutError
        return jit_options["cache_dir"]

    assert jit.compiled(MPI.COMM_SELF, build).parent == cache
    left = {"busy.c", "busy.o", "done.c", "done.c.cached", "done.x.so"}
    assert {path.name for path in cache.iterdir()} == left


@pytest.mark.parametrize(
    ("output", "advice"),
    [
        ("a.c:57:14: fatal error: pyconfig.h: No such file or directory", "Python's headers"),
        ("fatal error: error writing to /tmp/cc.s: No space left on device", "under TMPDIR"),
        ("cannot execute cc1", "set CC. It said: cannot execute cc1$"),
    ],
)
def test_a_compiler_that_fails_gives_one_message(cache, monkeypatch, capfd, output, advice):
    script = cache / "cc"
    script.write_text(f"#!/bin/sh\necho '{output}' >&2\nexit 1\n")
    script.chmod(0o755)
    monkeypatch.setenv("CC", str(script))
    with pytest.raises(lo.InputError, match=advice):
        _ = lo.Domain.unit("interval", 2).measure
    assert capfd.readouterr().err == ""


def test_the_output_of_a_successful_build_is_passed_on(cache, capfd):
    jit.compiled(MPI.COMM_SELF, lambda **_: subprocess.run(["sh", "-c", "echo note >&2"]))
    assert capfd.readouterr().err == "note\n"


@pytest.mark.parametrize(
    ("owner", "name"), [(PETSc, "ScalarType"), (dolfinx, "default_scalar_type")]
)
@pytest.mark.parametrize("scalar_type", [np.complex128, np.float32])
def test_other_scalars_are_refused(monkeypatch, owner, name, scalar_type):
    monkeypatch.setattr(owner, name, scalar_type)
    with pytest.raises(lo.InputError, match=f"built for {scalar_type.__name__}"):
        lo.Problem(lo.Domain.unit("interval", 2), lo.ModeField([1]), beta=1, target=1).solve([0])


def test_a_home_is_made_only_where_there_is_none(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    ensure_home()
    assert Path.home() == tmp_path
    monkeypatch.setenv("HOME", os.devnull)
    ensure_home()
    assert Path.home().is_dir()
    monkeypatch.delenv("HOME")
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    ensure_home()
    assert Path.home().is_dir()


SOLVE = """
import os, sys, lognormal_ocp as lo
if "read-only" in sys.argv:  # Permissions would not stop root.
    os.access = lambda path, mode, access=os.access: mode != os.W_OK and access(path, mode)
problem = lo.Problem(lo.Domain.unit("interval", 4), lo.ModeField([0.5]), source=8.0)
print(problem.solve([0.0]).state.x.array.max())
"""


@pytest.mark.slow
def test_a_warm_cache_is_used_read_only_and_rebuilt_where_it_is_emptied(tmp_path):
    def highest_head(*arguments, **variables):
        env = {"XDG_CACHE_HOME": str(tmp_path)} | variables
        return float(python("-c", SOLVE, *arguments, env=env)[0])

    assert highest_head() == pytest.approx(1)
    assert highest_head("read-only", CC="no-such-compiler") == pytest.approx(1)
    libraries = sorted(tmp_path.rglob("*.so"))
    assert {library.name[:7] for library in libraries} == {"kernels", "libffcx"}
    for library in libraries:
        library.write_bytes(b"")
    assert highest_head() == pytest.approx(1)
    assert all(library.stat().st_size for library in libraries)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux reports noexec mounts")
def test_a_cache_that_runs_no_code_gets_a_remedy(cache, monkeypatch):
    def build(jit_options):
        raise ImportError("failed to map segment from shared object")

    monkeypatch.setattr(os, "statvfs", lambda _: SimpleNamespace(f_flag=os.ST_NOEXEC))
    monkeypatch.setattr(toolchain, "cache_folders", lambda: (cache,))
    (source := cache / "one.c").write_text("int one(void) { return 1; }")
    for load in (lambda: jit.compiled(MPI.COMM_SELF, build), lambda: toolchain.c_library(source)):
        with pytest.raises(lo.InputError, match="mounted noexec; point XDG_CACHE_HOME"):
            load()
