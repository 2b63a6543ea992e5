"""Builds every Cython module in src/levelcross/_core. Each names its C files in a `# distutils: sources` line."""

import multiprocessing
import os
import sys
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.modified import newer_group

# Baseline instructions and strict floating point only: vector paths are chosen when the package loads.
FLAGS = ["/O2", "/std:c11"] if sys.platform == "win32" else ["-O3", "-g0", "-std=c11", "-fvisibility=hidden"]
FLAGS += os.environ.get("LEVELCROSS_CFLAGS", "").split()
LINK_FLAGS = [flag for flag in FLAGS if flag.startswith("-fsanitize")]
HEADERS = sorted(header.as_posix() for header in Path("csrc").glob("*.h"))


class SharedKernels(build_ext):
    """Compiles each C kernel once, however many modules use it, which also lets the modules build in parallel."""

    def build_extensions(self) -> None:
        objects = {path: self.kernel(path) for path in Path("csrc").glob("*.c")}
        for extension in self.extensions:
            extension.extra_objects = [objects[Path(name)] for name in extension.sources if Path(name) in objects]
            extension.depends = [*extension.depends, *extension.extra_objects]
            extension.sources = [name for name in extension.sources if Path(name) not in objects]
        self.parallel = self.parallel or True
        super().build_extensions()

    def kernel(self, path: Path) -> str:
        [target] = self.compiler.object_filenames([str(path)], output_dir=self.build_temp)
        if self.force or newer_group([str(path), *HEADERS], target):
            self.compiler.compile([str(path)], self.build_temp, debug=self.debug, extra_postargs=FLAGS)
        return target


extensions = [
    Extension(
        f"levelcross._core.{path.stem}",
        [path.as_posix()],
        include_dirs=["csrc", numpy.get_include()],
        depends=HEADERS,
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
        extra_compile_args=FLAGS,
        extra_link_args=LINK_FLAGS,
    )
    for path in sorted(Path("src/levelcross/_core").glob("*.pyx"))
]

setup(
    cmdclass={"build_ext": SharedKernels},
    ext_modules=cythonize(
        extensions,
        build_dir="build/cython",
        include_path=["src"],
        # A worker that is not forked would run this script again.
        nthreads=os.cpu_count() if multiprocessing.get_start_method() == "fork" else 0,
        compiler_directives={"language_level": 3, "boundscheck": False, "wraparound": False, "cdivision": True},
    ),
)
