"""Run notebooks: `python -m docs.notebooks [--inplace] NOTEBOOK ...`.

`--inplace` stores their new outputs. The cells' timings and the traces of finished progress bars
are left out, since they would differ in every run.
"""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def run(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False).execute(cwd=path.parent)
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [x for x in cell.outputs if x.get("data") != {"text/plain": ""}]
    return notebook


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m docs.notebooks", description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--inplace", action="store_true", help="store the new outputs")
    args = parser.parse_args()
    for path in args.paths:
        print(f"Running {path}", flush=True)
        notebook = run(path)
        if args.inplace:
            nbformat.write(notebook, path)
