"""Compiles core/ and the Cython modules over it. Everything else is declared in pyproject.toml."""

import os
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# RSR_CHECKED=1 turns Cython's bounds checks on, for debugging.
CHECKED = os.environ.get("RSR_CHECKED") == "1"
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "wraparound": False,
    "initializedcheck": CHECKED,
    "cdivision": True,
}
# As in core/Makefile. Contraction would let each compiler and processor round differently.
FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-Wno-psabi", "-fvisibility=hidden"]
# RSR_SANITIZE=1 builds for AddressSanitizer, as tests/index/fuzz.py does.
SANITIZE = ["-O1", "-g", "-fsanitize=address"] if os.environ.get("RSR_SANITIZE") == "1" else []


def in_core(pattern):
    paths = [*Path("core").glob(pattern), *Path("core").glob(f"*/{pattern}")]
    return sorted(path.as_posix() for path in paths if path.parent.name != "examples")


library = {
    "sources": in_core("*.c"),
    "include_dirs": ["core"],
    "macros": [("_GNU_SOURCE", None), ("_FILE_OFFSET_BITS", "64")],
    "cflags": [*FLAGS, "-fno-wrapv", *SANITIZE],
    "obj_deps": {"": in_core("*.h")},
}
extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        include_dirs=["core", numpy.get_include()],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
        depends=in_core("*.[ch]"),
        extra_compile_args=FLAGS + SANITIZE,
        extra_link_args=SANITIZE,
    )
    for source in sorted(Path("rsretrieval").rglob("*.pyx"))
]


class BuildWithLibrary(build_ext):
    """`build_ext --inplace` links the library, but would not build it."""

    def run(self):
        self.run_command("build_clib")
        super().run()


setup(
    libraries=[("rsr", library)],
    ext_modules=cythonize(extensions, build_dir="build", compiler_directives=DIRECTIVES),
    cmdclass={"build_ext": BuildWithLibrary},
    options={"build_ext": {"parallel": os.cpu_count()}},
)
