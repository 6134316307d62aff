"""Pointing a warning at the user's own line."""

import traceback
from pathlib import Path


def callers_level() -> int:
    """The `stacklevel` of the first frame outside this package."""
    files = (frame.filename for frame in reversed(traceback.extract_stack()))
    package = Path(__file__).parents[1]
    return next((n for n, file in enumerate(files) if package not in Path(file).parents), 1)
