"""What the machine gives a run: a C compiler, a folder for what it makes, memory and cores."""

import atexit
import ctypes
import hashlib
import math
import os
import platform
import re
import resource
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from lognormal_ocp.errors import InputError

OWN_PROCESS = Path("/proc/self")


def ensure_home() -> None:
    """DOLFINx cannot be loaded without a home folder to look into, which a container may lack."""
    try:
        with suppress(FileNotFoundError):
            (Path.home() / ".config/dolfinx").stat()
    except (RuntimeError, OSError):
        os.environ["HOME"] = str(_scratch_folder())


@cache
def cache_folders(parent: Path | None = None) -> tuple[Path, ...]:
    """Where compiled code is looked for. New code goes to the last, which can be written to.

    They are folders of our own, so that we may delete what is stale in them.
    """
    parent = parent or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fenics"
    folder = parent / "lognormal_ocp"
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    # Many containers have a read-only home, and some bring a warm cache in it.
    return (folder,) if os.access(folder, os.W_OK) else (folder, _scratch_folder())


@cache
def _scratch_folder() -> Path:
    """One that lasts as long as this process."""
    folder = tempfile.mkdtemp(prefix="lognormal_ocp-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def compiler() -> list[str]:
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if not shutil.which(command[0]):
        raise InputError(f"forms need the C compiler {command[0]}; install it, or set CC")
    return command


@cache
def c_library(source: Path, *options: str) -> ctypes.CDLL:
    """Compiles a file, or those of a folder, for this processor, or loads it from the cache."""
    flags, features = ["-O2", "-shared", "-fPIC", *options], _processor_features()
    # Machines that share the cache must not load what was tuned for another processor.
    key = hashlib.sha256(f"{flags} {platform.machine()} {features}".encode())
    files = sorted(source.glob("*.[ch]")) if source.is_dir() else [source]
    key.update(b"".join(file.read_bytes() for file in files))
    for folder in cache_folders():
        library = folder / f"{source.stem}-{key.hexdigest()[:16]}.so"
        with suppress(OSError):  # It is missing or damaged.
            return ctypes.CDLL(str(library))
    check_runs_code(library.parent)
    sources = [str(file) for file in files if file.suffix == ".c"]
    _compile([*flags, *sources], library, is_tuned=bool(features))
    return ctypes.CDLL(str(library))


def _compile(arguments: list[str], library: Path, is_tuned: bool) -> None:
    draft = library.with_suffix(f".{uuid.uuid4().hex}")
    command = [*compiler(), *arguments, "-o", str(draft)]
    for tuning in (["-march=native"] if is_tuned else [], []):
        done = subprocess.run(command + tuning, capture_output=True, start_new_session=True)
        if done.returncode == 0:
            draft.replace(library)
            return
    raise compile_failure(library.parent, done.stderr.decode(errors="replace"))


def check_runs_code(folder: Path) -> None:
    if os.statvfs(folder).f_flag & getattr(os, "ST_NOEXEC", 0):
        raise InputError(
            f"compiled code cannot be loaded from {folder}, whose file system is mounted noexec; "
            "point XDG_CACHE_HOME to a folder that you can write to and run programs from"
        )


def _processor_features() -> str:
    found = re.search("^(flags|Features).*", _text(Path("/proc/cpuinfo")), re.M)
    return found[0] if found else ""


def compile_failure(folder: Path, said: str) -> InputError:
    """The likeliest cause and its remedy, from what the compiler has said."""
    name = compiler()[0]
    if re.search(r"\b(Python|pyconfig)\.h\W+[A-Za-z]", said):
        return InputError(
            f"forms need Python's headers, and {name} finds no Python.h in "
            f"{sysconfig.get_path('include')}; install them, as by apt install python3-dev"
        )
    if full := re.search("No space left on device|Disk quota exceeded|File too large", said):
        return InputError(
            f"cannot compile: {full[0]}; make room in {folder} and under TMPDIR, or point "
            "XDG_CACHE_HOME and TMPDIR elsewhere"
        )
    words = " ".join(said.split())[-300:]
    return InputError(f"{name} cannot compile in {folder}; check it, or set CC. It said: {words}")


def check_scalars(kind: type) -> None:
    if kind.__name__ != "float64":
        raise InputError(
            f"this PETSc and DOLFINx are built for {kind.__name__}, and real double precision is "
            "needed; install dolfinx-solver-real alone, or a real build from conda or Spack"
        )


def memory_limit() -> float:
    """The bytes for all ranks on this machine: its own, or fewer by the job's control groups."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    for group in _control_groups("memory"):
        limits += _numbers(group, "memory.max", "memory.high", "memory.limit_in_bytes")
    return min(limits)


def process_limit() -> float:
    """The bytes for this process by `ulimit`, with which some batch systems bound each rank."""
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((each for each in limits if each != resource.RLIM_INFINITY), default=math.inf)


def peak_memory() -> float:
    """The most bytes that this process has held; 0 where the system does not tell."""
    lines = _text(OWN_PROCESS / "status").splitlines()
    return next((1024.0 * int(line.split()[1]) for line in lines if line.startswith("VmHWM:")), 0)


def usable_cores() -> int:
    """Those to which this process is bound, or fewer by the job's quota of processor time."""
    binds = hasattr(os, "sched_getaffinity")
    counts = [len(os.sched_getaffinity(0)) if binds else os.cpu_count() or 1]
    for group in _control_groups("cpu"):
        match _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period]:
                counts.append(math.ceil(quota / period))
    return min(counts)


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of all around it, as each of their limits holds."""
    for line in _text(OWN_PROCESS / "cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and controller not in controllers.split(","):  # version 2 names none
            continue
        for top, mount in _mounts(controller if controllers else "cgroup2"):
            # A container is shown its own group as the top, at times under another name.
            group = Path(name).relative_to(top) if Path(name).is_relative_to(top) else Path()
            yield from (mount / each for each in (group, *group.parents))


def _mounts(label: str) -> Iterator[tuple[str, Path]]:
    """The groups mounted with this type or option, each with its place."""
    for line in _text(OWN_PROCESS / "mountinfo").split("\n")[:-1]:
        _, _, _, top, mount, *_, kind, _, options = line.split(" ")
        if kind.startswith("cgroup") and label in (kind, *options.split(",")):
            yield top, Path(mount)


def _numbers(group: Path, *files: str) -> list[int]:
    """Those in the files that the group has. "max" and -1 stand for no limit, and are left out."""
    return [int(word) for file in files for word in _text(group / file).split() if word.isdigit()]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
