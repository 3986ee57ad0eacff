#!/usr/bin/env python3
"""Runs a quick part of the tests at the lowest declared versions, or at the newest of everything.

.ci/versions.py lowest|newest [PYTEST OPTION...]
"""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
EXTRAS = ("hdf5", "web")
TOOLS = ("httpx", "hypothesis", "pytest", "pytest-xdist")
# These use every library of the base install and of the extras above.
TESTS = [
    "tests/released",
    "tests/datasets/pixels",
    "tests/datasets/test_manifest.py",
    "tests/catalog/test_filters.py",
    "tests/cli/test_build.py",
    "tests/cli/test_main.py",
    "tests/web/test_api.py",
    "tests/web/test_uploads.py",
]


def lowest_versions():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    optional = [line for extra in EXTRAS for line in project["optional-dependencies"][extra]]
    return [line.split(",")[0].replace(">=", "==") for line in project["dependencies"] + optional]


def newest_python():
    """Of those on PATH and in pyenv. A pyenv shim is there even if it cannot be run."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    found = [
        (int(match[1]), program)
        for folder in folders
        for program in folder.glob("python3.*")
        if (match := re.fullmatch(r"python3\.(\d+)", program.name))
    ]
    for _, program in sorted(found, reverse=True):
        if subprocess.run([program, "-c", "import ensurepip"], capture_output=True).returncode == 0:
            return program
    return sys.executable


def run(*command):
    # Without the safe path, a test's subprocess would import the checkout and not the install.
    environment = os.environ | {"PYTHONSAFEPATH": "1", "PYTHONPATH": ""}
    if status := subprocess.run(command, cwd=CHECKOUT, env=environment).returncode:
        sys.exit(status)


def main(which, *options):
    is_newest = which == "newest"
    python, pins = (newest_python(), []) if is_newest else (sys.executable, lowest_versions())
    venv = CHECKOUT / f".venv-{which}"
    run(python, "-m", "venv", venv)
    run(venv / "bin/python", "--version")
    run(venv / "bin/pip", "install", "--upgrade", f".[{','.join(EXTRAS)}]", *pins, *TOOLS)
    run(venv / "bin/pytest", "--numprocesses", "2", "--dist", "loadfile", *options, *TESTS)


if __name__ == "__main__":
    if sys.argv[1:2] not in (["lowest"], ["newest"]):
        sys.exit(__doc__)
    main(*sys.argv[1:])
