"""Execute the notebooks, each in an empty directory.

    python .ci/notebooks.py [--write] [NOTEBOOK...]

They are stored with outputs, so that they can be read without running. `--write` renews those.
"""

import copy
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

LONGEST_HTML = 200_000
"""An animation takes megabytes, and a reader without a kernel could not play it."""


def shows_a_picture(notebook: nbformat.NotebookNode) -> bool:
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    return any("image/png" in output.get("data", {}) for output in outputs)


def execute(path: Path, write: bool) -> None:
    """Fail unless the notebook is stored with its outputs, runs through and shows a picture."""
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    if not (write or (shows_a_picture(notebook) and all(c.execution_count for c in cells))):
        sys.exit(f"{path} lacks outputs. Run this with --write.")
    metadata = copy.deepcopy(notebook.metadata)
    with tempfile.TemporaryDirectory() as folder:
        where = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=600, resources=where, record_timing=False).execute()
    if not shows_a_picture(notebook):
        sys.exit(f"{path} shows no picture.")
    if write:
        for cell in cells:  # Warnings name this machine's folders.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
            for output in cell.outputs:
                if len(output.get("data", {}).get("text/html", "")) > LONGEST_HTML:
                    output.data = {"text/plain": "Run this cell to see the animation."}
        notebook.metadata = metadata
        nbformat.write(notebook, path)


def main() -> None:
    os.environ.pop("MPLBACKEND", None)  # The kernel then draws inline, as it does for a reader.
    folder, words = Path(__file__).resolve().parents[1] / "notebooks", sys.argv[1:]
    paths = [Path(word) for word in words if word != "--write"] or sorted(folder.glob("*.ipynb"))
    if not paths:
        sys.exit(f"There are no notebooks in {folder}.")
    for path in paths:
        start = time.monotonic()
        execute(path, "--write" in words)
        print(f"{path.name}: {time.monotonic() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
