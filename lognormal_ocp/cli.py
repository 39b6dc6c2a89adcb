"""The `lognormal-ocp` command: arguments and exit codes."""

import argparse
import errno
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import TextIO

from lognormal_ocp import __version__
from lognormal_ocp.errors import InputError, Interrupted, NumericalError, exit_status
from lognormal_ocp.runtime.toolchain import ensure_home


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        prog="lognormal-ocp",
        description="Optimal control of elliptic PDEs with lognormal coefficients.",
        epilog="Try: lognormal-ocp example > case.toml && lognormal-ocp run case.toml -o out",
    )
    main.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = main.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="solve a case; goes on where an earlier run stopped")
    check = commands.add_parser("check", help="validate a case; show its mesh, field and memory")
    for command in (run, check):
        command.add_argument("case", type=Path, metavar="CASE.toml")
        command.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE",
            help="override a key, as in method.max_solves=500",
        )  # fmt: skip
    run.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="for results")
    run.add_argument("--fresh", action="store_true", help="discard this problem's stored solves")
    run.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    example = commands.add_parser("example", help="print a commented case")
    example.add_argument(
        "name", nargs="?", default="paper", help="paper, square, cube, shared or site"
    )
    return main


def main(argv: Sequence[str] | None = None) -> int:
    with _outliving_readers():
        return _execute(parser().parse_args(argv))


def _execute(arguments: argparse.Namespace) -> int:
    if arguments.command == "example":
        from lognormal_ocp.case.reading import example

        try:
            print(example(arguments.name), end="")
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        return 0

    # Each library reads its variable once, as it loads.
    if not any(name.endswith("_NUM_THREADS") for name in os.environ):
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    from lognormal_ocp.parallel import signals

    signals.listen(patient=False)
    from lognormal_ocp.case import commands

    try:
        ensure_home()
        if arguments.command == "check":
            commands.check(arguments.case, arguments.set)
        else:
            options = arguments.output, arguments.fresh, arguments.quiet
            commands.run(arguments.case, arguments.set, *options)
    except Interrupted:
        commands.say("interrupted; the same command goes on from here")
        return 128 + (signals.received or [signal.SIGINT])[0]
    except (InputError, NumericalError, OSError, MemoryError) as error:
        place = f"{arguments.case}: " if isinstance(error, InputError) else ""
        commands.say(f"error: {place}{str(error) or 'out of memory'}")
        return exit_status(error)
    return 0


@contextmanager
def _outliving_readers() -> Iterator[None]:
    """A command's work matters more than its words: `run ... | head -1` must not lose a result."""
    out, err = (stream and _Outlet(stream) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        try:
            yield
        finally:
            if out:
                out.flush()  # at exit, Python would complain of what is left


class _Outlet:
    """A stream that discards its text once the reader has gone."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._unless_unread():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._unless_unread():
            self._stream.flush()

    @contextmanager
    def _unless_unread(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # A terminal that has hung up gives EIO.
            if not isinstance(error, ConnectionError) and error.errno != errno.EIO:
                raise
            with Path(os.devnull).open("w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
