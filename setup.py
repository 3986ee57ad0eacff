"""Compiles the Cython core. Everything else is declared in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# RSR_CHECKED=1 turns Cython's bounds checks on, for debugging.
CHECKED = os.environ.get("RSR_CHECKED") == "1"
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "wraparound": False,
    "initializedcheck": CHECKED,
    "cdivision": True,
}
# Contraction would let each compiler and processor round differently.
FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-Wno-psabi"]
# RSR_SANITIZE=1 builds for AddressSanitizer, as tests/index/fuzz.py does.
SANITIZE = ["-O1", "-g", "-fsanitize=address"] if os.environ.get("RSR_SANITIZE") == "1" else []
CORE = Path("rsretrieval/index")

extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        include_dirs=[CORE.as_posix(), source.parent.as_posix()],
        depends=[
            header.as_posix() for header in sorted({*CORE.glob("*.h"), *source.parent.glob("*.h")})
        ],
        extra_compile_args=FLAGS + SANITIZE,
        extra_link_args=SANITIZE,
    )
    for source in sorted(CORE.rglob("*.pyx"))
]

setup(
    ext_modules=cythonize(extensions, build_dir="build", compiler_directives=DIRECTIVES),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
