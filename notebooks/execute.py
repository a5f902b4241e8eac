"""Execute the notebooks, two at a time, and fail if any cell does.

python notebooks/execute.py [--save] [notebook ...]
"""

import argparse
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from traitlets.config import Config

HERE = Path(__file__).resolve().parent


def run(notebook, directory):
    with tempfile.TemporaryDirectory() as sockets:
        config = Config()
        if os.name == "posix":
            # Kernels that start together can pick the same TCP port, but not the same file.
            config.KernelManager.update(transport="ipc", ip=f"{sockets}/kernel")
        options = {"timeout": 900, "record_timing": False, "coalesce_streams": True}
        NotebookClient(notebook, config=config, **options).execute(cwd=directory)


def execute(path, save):
    """Whether the notebook ran. A notebook that failed is never saved."""
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    try:
        run(notebook, path.parent)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        print(f"FAILED {path.name}\n{error}", flush=True)
        return False
    if save:
        # Warnings are about the machine that ran the notebook, and name its paths.
        for cell in notebook.cells:
            for output in [x for x in cell.get("outputs", []) if x.get("name") == "stderr"]:
                print(f"{path.name}: not saved: {output.text}", file=sys.stderr)
                cell.outputs.remove(output)
        nbformat.write(notebook, path)
    print(f"ok     {path.name} ({time.perf_counter() - start:.0f} s)", flush=True)
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, help="the default is all of them")
    parser.add_argument("--save", action="store_true", help="write the outputs back")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(HERE.glob("*.ipynb"))
    for path in paths:
        if not path.is_file():
            parser.error(f"there is no notebook {path}")
    # Kernels must run this interpreter, even if its environment is not activated.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.getenv("PATH", "")])
    with ThreadPoolExecutor(2) as pool:
        passed = list(pool.map(lambda path: execute(path, arguments.save), paths))
    sys.exit(0 if passed and all(passed) else 1)


if __name__ == "__main__":
    main()
