"""Compile the Cython kernels. Everything else is in pyproject.toml."""

import os
import sys

from Cython.Build import cythonize
from setuptools import Extension, setup

# Without fused multiply-add, a model predicts the same bits on every processor.
FLAGS = ["/fp:precise"] if sys.platform == "win32" else ["-O3", "-g0", "-ffp-contract=off"]
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "initializedcheck": False,
}

kernels = Extension("*", ["drrf_cli/**/*.pyx"], extra_compile_args=FLAGS)
setup(
    ext_modules=cythonize([kernels], compiler_directives=DIRECTIVES, build_dir="build"),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
