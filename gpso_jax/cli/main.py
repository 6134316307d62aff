"""The entry point: choose a command, set the process up for it, and turn errors into messages."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence

from gpso_jax.cli import options, process
from gpso_jax.version import __version__

BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141

_COMMANDS = {
    "solve": "search a model in an .nl file",
    "paper": "reproduce the tables of the GPSO paper",
}
"""Each is a module with `add_arguments(parser)` and `run(arguments)`, imported only when chosen."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and give its exit code. Without `argv`, the process is the command's own."""
    began = process.start_time(own=argv is None)
    words = list(sys.argv[1:] if argv is None else argv)
    if words == ["-="]:
        print(options.list_options())
        return 0
    arguments = _parse(words)
    arguments.began = began
    try:
        # The steps on one model are too small for an accelerator.
        process.configure(own=argv is None, on_cpu=arguments.command != "paper")
        code = importlib.import_module(f"gpso_jax.cli.{arguments.command}").run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # As in `gpso solve model.nl | head`. Python flushes again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except OSError as error:
        return _refuse(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except (process.BadInput, MemoryError) as error:
        return _refuse(str(error) or "there is not enough memory.")
    except KeyboardInterrupt:
        print("gpso: interrupted.", file=sys.stderr)
        return INTERRUPTED
    if argv is None:
        process.leave(code)
    return code


def _parse(words: list[str]) -> argparse.Namespace:
    if "-AMPL" in words:
        return argparse.Namespace(command="ampl", words=words)
    parser = argparse.ArgumentParser(
        prog="gpso",
        description="Optimization of constrained, mixed-integer problems in JAX.",
        epilog="As a solver for AMPL and Pyomo: gpso STUB -AMPL [name=value ...]. "
        "gpso -= lists the names.",
    )
    parser.add_argument("-v", "--version", action="version", version=f"gpso {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if words[:1] == [name]:
            importlib.import_module(f"gpso_jax.cli.{name}").add_arguments(command)
    if words and words[0].endswith(".nl"):
        parser.error(f"a command is missing: gpso solve {words[0]}")
    return parser.parse_args(words)


def _refuse(message: str) -> int:
    print(f"gpso: {message}", file=sys.stderr)
    return BAD_INPUT
