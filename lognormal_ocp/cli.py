"""The `lognormal-ocp` command: its arguments, its exit status and its output streams.

The subcommands `run` and `check` are carried out by `case/commands.py`. That module is imported
late, so that `--help` and `example` answer without starting MPI or loading DOLFINx.

The exit status is 0 on success, 2 for bad input, 1 for any other failure, and 128 plus the number
of the signal after an interruption.
"""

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
from lognormal_ocp.parallel import signals
from lognormal_ocp.runtime.cache import ensure_home


def parser() -> argparse.ArgumentParser:
    """Returns the parser of the subcommands `run`, `check` and `example`."""
    main = argparse.ArgumentParser(
        prog="lognormal-ocp",
        description="Optimal control of elliptic PDEs with lognormal coefficients.",
        epilog="Try: lognormal-ocp example > case.toml && lognormal-ocp run case.toml -o out",
    )
    main.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = main.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="solve a case; goes on where an earlier run stopped")
    check = commands.add_parser("check", help="validate a case; show its mesh, field and memory")
    hint = "override a key, as in method.max_solves=500"
    for command in (run, check):
        command.add_argument("case", type=Path, metavar="CASE.toml")
        command.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=hint)
    run.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="for results")
    run.add_argument("--fresh", action="store_true", help="discard this problem's stored solves")
    run.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    example = commands.add_parser("example", help="print a commented case")
    example_help = "paper, square, cube, shared or site"
    example.add_argument("name", nargs="?", default="paper", help=example_help)
    return main


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command with these arguments, or those of `sys.argv`, and returns its status."""
    # A reader that leaves early, as in `lognormal-ocp run ... | head -1`, must not cost the result.
    # A stream is None if it was closed before Python started.
    out, err = (stream and _PipeSafeStream(stream) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        try:
            args = parser().parse_args(argv)
            return _print_example(args.name) if args.command == "example" else _run_or_check(args)
        finally:
            if out:
                out.flush()  # Otherwise Python flushes at exit, and reports the broken pipe.


def _print_example(name: str) -> int:
    """Prints the example case file of this name, and returns the exit status."""
    from lognormal_ocp.case.reading import example

    try:
        print(example(name), end="")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


def _run_or_check(args: argparse.Namespace) -> int:
    """Runs or checks a case, reports an expected failure in one line, and returns the status."""
    # The MPI ranks fill the cores, so BLAS gets one thread by default. Each library reads its
    # variable only once, as it loads, so this has to come before the import below.
    if not any(name.endswith("_NUM_THREADS") for name in os.environ):
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    signals.listen(deferred=False)  # During the set-up, a signal ends the process at once.
    from lognormal_ocp.case import commands

    try:
        ensure_home()
        if args.command == "check":
            commands.check(args.case, args.set)
        else:
            commands.run(args.case, args.set, args.output, args.fresh, args.quiet)
    except Interrupted:
        commands.say("interrupted; the same command goes on from here")
        return 128 + (signals.received[0] if signals.received else signal.SIGINT)
    except (InputError, NumericalError, OSError, MemoryError) as error:
        prefix = f"{args.case}: " if isinstance(error, InputError) else ""
        commands.say(f"error: {prefix}{str(error) or 'out of memory'}")
        return exit_status(error)
    return 0


class _PipeSafeStream:
    """A wrapper of stdout or stderr that discards its text once the reader has gone."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._ignoring_broken_pipe():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._ignoring_broken_pipe():
            self._stream.flush()

    @contextmanager
    def _ignoring_broken_pipe(self) -> Iterator[None]:
        """Redirects the stream to the null device if the block finds that its reader has gone."""
        try:
            yield
        except OSError as error:
            # A closed pipe gives a ConnectionError, and a terminal that has hung up gives EIO.
            if not isinstance(error, ConnectionError) and error.errno != errno.EIO:
                raise
            with Path(os.devnull).open("w") as null_device:
                os.dup2(null_device.fileno(), self._stream.fileno())
