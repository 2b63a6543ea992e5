"""Every example in the README and the manual runs, and passes a type checker."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
from click.testing import CliRunner

import levelcross as lc
from levelcross.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def name(page):
    return page.relative_to(ROOT).as_posix()


def commands(page):
    lines = (line for block in blocks(page, "sh") for line in block.replace("\\\n", " ").splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("levelcross ")]


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name)
def test_python_examples(page, checkout):
    matplotlib.use("agg")
    namespace = {"__name__": "example"}
    for number, block in enumerate(blocks(page, "python"), 1):
        exec(compile(block, f"{name(page)}, example {number}", "exec"), namespace)
    assert namespace["lc"] is lc
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=name)
def test_command_line_examples(page, checkout):
    for arguments in commands(page):
        run = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert run.exit_code == 0, run.stderr


def test_mypy_accepts_the_examples(tmp_path):
    for number, page in enumerate(PAGES):
        script = tmp_path / f"{page.stem.replace('-', '_')}_{number}.py"
        script.write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    # The package is read as an installed one is: for its types, and not for faults of its own.
    options = ["--ignore-missing-imports", "--follow-imports=silent", "--allow-redefinition", "--config-file="]
    environment = {**os.environ, "MYPYPATH": str(ROOT / "src")}
    command = [sys.executable, "-m", "mypy", *options, "."]
    run = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, env=environment)
    assert run.returncode == 0, run.stdout


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: levelcross\.(\w+)", (ROOT / "docs/reference/api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(lc.__all__)
