"""What users stored with a release opens whole. Each folder here holds one release's pickles and their values."""

import io
import json
import pickle
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import levelcross as lc

VALUES = {
    (path.parent.name, name): entry
    for path in sorted(Path(__file__).parent.glob("*/values.json"))
    for name, entry in json.loads(path.read_text()).items()
}
each_pickle = pytest.mark.parametrize(("release", "name"), VALUES)


@cache
def pickles_of(release):
    with tarfile.open(Path(__file__).parent / release / "pickles.tar.xz") as archive:
        return {Path(member.name).stem: archive.extractfile(member).read() for member in archive}


def check_value(stored, release, name):
    expression, value = VALUES[release, name]
    assert float(eval(expression, {"x": stored, "lc": lc, "np": np})) == pytest.approx(value, rel=1e-5, abs=0)


@each_pickle
@pytest.mark.filterwarnings("ignore::levelcross.AccuracyWarning")
def test_a_released_pickle_loads(release, name):
    check_value(pickle.loads(pickles_of(release)[name]), release, name)


@each_pickle
@pytest.mark.filterwarnings("ignore::levelcross.AccuracyWarning")
def test_stored_again_it_names_no_private_module(release, name, monkeypatch):
    modules = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    again = pickle.dumps(pickle.loads(pickles_of(release)[name]))
    monkeypatch.setattr(pickle, "loads", lambda data: Watching(io.BytesIO(data)).load())
    check_value(pickle.loads(again), release, name)
    assert {module for module in modules if module.startswith("levelcross.")} <= {"levelcross._pickling"}


@pytest.mark.parametrize("name", ["first_simulation", "first_law", "transient"])
def test_a_pickle_loads_before_the_package_is_imported(name):
    script = "import pickle, sys; print(repr(pickle.load(sys.stdin.buffer)))"
    done = subprocess.run([sys.executable, "-c", script], input=pickles_of("0.1")[name], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
