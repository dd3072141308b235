"""Runs the tutorials at a small budget, the code blocks of the README and the docs, and docstrings' examples."""

import doctest
import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import huggingface_hub
import jupytext
import pytest
import torch

pytestmark = pytest.mark.manual
ROOT = Path(__file__).parent.parent
ENVIRONMENT = os.environ | {
    "SMOKE_TEST": "1",
    "MPLBACKEND": "Agg",
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
}

SEEDED = "import torch; torch.manual_seed(0)"  # pages draw their runs, and BoTorch its starts, from torch's generator


def run(command, folder):
    result = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    assert "Warning" not in result.stderr, result.stderr


@pytest.mark.parametrize("path", sorted((ROOT / "tutorials").glob("*.py")), ids=lambda path: path.stem)
def test_a_tutorial_is_a_notebook_that_runs_and_plots(path, tmp_path):
    assert {cell.cell_type for cell in jupytext.read(path).cells} == {"markdown", "code"}
    if network := re.search(r'^NETWORK = "(.*)"', path.read_text(), re.MULTILINE):
        try:
            huggingface_hub.hf_hub_download(network[1], "config.json")
        except OSError as error:
            pytest.skip(f"{network[1]} cannot be downloaded: {error}")
    run([sys.executable, path], tmp_path)
    assert list(tmp_path.glob("*.png"))


def blocks(path, language):
    return re.findall(rf"^```{language}\n(.*?)^```", path.read_text(), re.DOTALL | re.MULTILINE)


PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("path", [page for page in PAGES if "```" in page.read_text()], ids=lambda path: path.stem)
def test_a_pages_code_runs(path, tmp_path):
    for text in blocks(path, "(?:toml|spice)"):  # each begins with a comment that names it
        (tmp_path / text.split()[1]).write_text(text)
    if python := blocks(path, "python"):
        run([sys.executable, "-c", "\n".join([SEEDED, *python])], tmp_path)
    for script in blocks(path, "sh"):
        if script.startswith("make "):  # CI runs these targets themselves
            for line in script.splitlines():
                run(["bash", "-c", line.replace("make", "make --dry-run", 1)], ROOT)
        else:
            run(["bash", "-e", "-c", script], tmp_path)


SOURCES = [path.relative_to(ROOT) for path in sorted((ROOT / "hrk_torch").rglob("*.py")) if ">>>" in path.read_text()]


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.stem)
def test_a_modules_examples_print_what_they_show(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        failed, attempted = doctest.testmod(import_module(".".join(path.with_suffix("").parts)))
    assert attempted
    assert not failed


@pytest.mark.parametrize("package", ["", ".analysis", ".designs", ".acquisition", ".modules", ".problems"])
def test_every_exported_name_has_a_line(package):
    lines = (ROOT / "docs" / "api.md").read_text().partition("## In full")[0]
    assert not [name for name in import_module(f"hrk_torch{package}").__all__ if f"`{name}`" not in lines]
