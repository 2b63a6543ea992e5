"""What holds of the package however it was installed."""

import subprocess
import sys
from importlib import metadata, resources
from importlib.machinery import EXTENSION_SUFFIXES

import levelcross as lc


def test_importing_and_solving_load_no_heavy_library():
    script = (
        "import sys, levelcross as lc\n"
        "lc.Queue(0.5, 1.0, lc.PartialRejection(3)).solve().workload.mean()\n"
        "print(sorted({'pandas', 'matplotlib', 'click', 'scipy.stats', 'dask', 'tqdm'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.strip() == "[]"


def test_every_compiled_module_has_a_stub():
    package = resources.files("levelcross")
    names = [file.name for file in (package / "_core").iterdir()]
    compiled = {name.partition(".")[0] for name in names if name.endswith(tuple(EXTENSION_SUFFIXES))}
    assert {name.removesuffix(".pyi") for name in names if name.endswith(".pyi")} == compiled >= {"volterra"}
    assert (package / "py.typed").is_file()


def test_the_version_is_the_distributions():
    assert lc.__version__ == metadata.version("levelcross")
