"""Refusing to start a comparison whose peers are not installed."""

import importlib.util


def require(parser, *modules, extra="peers"):
    if missing := [name for name in modules if importlib.util.find_spec(name) is None]:
        parser.error(f'this needs {", ".join(missing)}: pip install ".[{extra}]"')
