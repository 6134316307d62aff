"""The benchmarks of gpso_jax. `python -m experiments COMMAND --help` describes a command."""

import argparse
import importlib
import sys

COMMANDS = {
    "run": ("runner.run", "compare solvers on sets of problems"),
    "check": ("runner.check", "see whether the recommended solver has fallen below its baseline"),
    "speed": ("speed.compare", "time gpso_jax beside its peers"),
    "profile": ("speed.profile", "split a workload's time into phases and kernels"),
    "lanes-speed": ("speed.lanes", "time lanes beside separate runs"),
    "workers": ("workers", "measure how busy workers stay, what they gain and what a kill loses"),
    "accelerator": ("accelerator.command", "compile for a GPU or TPU, and count the launches"),
    "reproduction": ("reproduction", "show what the paper's results depend on"),
    "ammonia": ("ammonia", "design an ammonia converter: a worked example"),
    "picture": ("picture", "draw the README's picture"),
}
"""Each command's module and purpose. The module has `add_arguments(parser)`, and `main(arguments)`,
which may return an exit code. Only the chosen module is imported."""


def main(words):
    parser = argparse.ArgumentParser("python -m experiments", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (path, purpose) in COMMANDS.items():
        command = commands.add_parser(
            name, help=purpose, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        if words[:1] == [name]:
            module = importlib.import_module(f"experiments.{path}")
            command.description = module.__doc__
            module.add_arguments(command)
    arguments = parser.parse_args(words or ["--help"])
    return module.main(arguments)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
