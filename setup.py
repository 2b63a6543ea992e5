"""Builds every Cython module in src/levelcross/_core. Each names its C files in a `# distutils: sources` line."""

import os
import sys
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

# Baseline instructions and strict floating point only: vector paths are chosen when the package loads.
FLAGS = ["/O2", "/std:c11"] if sys.platform == "win32" else ["-O3", "-g0", "-std=c11", "-fvisibility=hidden"]

extensions = [
    Extension(
        f"levelcross._core.{path.stem}",
        [path.as_posix()],
        include_dirs=["csrc", numpy.get_include()],
        depends=sorted(header.as_posix() for header in Path("csrc").glob("*.h")),
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
        extra_compile_args=FLAGS + os.environ.get("LEVELCROSS_CFLAGS", "").split(),
    )
    for path in sorted(Path("src/levelcross/_core").glob("*.pyx"))
]

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/cython",
        include_path=["src"],
        compiler_directives={"language_level": 3, "boundscheck": False, "wraparound": False, "cdivision": True},
    )
)
