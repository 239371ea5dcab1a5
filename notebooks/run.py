"""Run notebooks and store their outputs: python notebooks/run.py NOTEBOOK..."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in map(Path, sys.argv[1:]):
    notebook = nbformat.read(path, as_version=4)
    # The kernel is killed, because one that is asked to shut down can hang on a busy machine.
    client = NotebookClient(notebook, timeout=900, shutdown_kernel="immediate", record_timing=False)
    client.execute(cwd=str(path.parent))
    nbformat.write(notebook, path)
