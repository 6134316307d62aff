"""The sets of problems. Each file here adds those of its dict `SETS`; see `runner/model.py`."""

import importlib
import pkgutil

SETS = {
    name: chosen
    for module in pkgutil.iter_modules(__path__)
    for name, chosen in importlib.import_module(f"{__name__}.{module.name}").SETS.items()
}
