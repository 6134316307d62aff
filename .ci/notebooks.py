"""Execute the notebooks, each in an empty directory: python .ci/notebooks.py [NOTEBOOK...]."""

import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path: Path) -> nbformat.NotebookNode:
    """Fail unless the notebook is stored without outputs, runs through and shows a picture."""
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    if any(cell.outputs or cell.execution_count for cell in cells):
        sys.exit(f"{path} holds outputs. Clear them before committing.")
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    if not any("image/png" in output.get("data", {}) for cell in cells for output in cell.outputs):
        sys.exit(f"{path} shows no picture.")
    return notebook


def main() -> None:
    os.environ.pop("MPLBACKEND", None)  # The kernel then draws inline, as it does for a reader.
    folder = Path(__file__).resolve().parents[1] / "notebooks"
    paths = list(map(Path, sys.argv[1:])) or sorted(folder.glob("*.ipynb"))
    if not paths:
        sys.exit(f"There are no notebooks in {folder}.")
    for path in paths:
        start = time.monotonic()
        execute(path)
        print(f"{path.name}: {time.monotonic() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
