"""What the machine gives a run: a C compiler, a folder for what it makes, memory and cores."""

import math
import os
import shlex
import shutil
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from lognormal_ocp.errors import InputError

OWN_PROCESS = Path("/proc/self")


@cache
def cache_folder(parent: Path | None = None) -> Path:
    """A folder of our own, so that we may delete what is stale in it."""
    parent = parent or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fenics"
    folder = parent / "lognormal_ocp"
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):  # a read-only home, as in many containers
        folder = Path(tempfile.mkdtemp(prefix="lognormal_ocp-forms-"))
    return folder


def compiler() -> list[str]:
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if not shutil.which(command[0]):
        raise InputError(f"forms need the C compiler {command[0]}; install it, or set CC")
    return command


def memory_limit() -> float:
    """The bytes for all ranks on this machine: its own, or fewer by the job's control groups."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    for group in _control_groups("memory"):
        limits += _numbers(group, "memory.max", "memory.high", "memory.limit_in_bytes")
    return min(limits)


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
