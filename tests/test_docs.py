"""Run the examples of the README, the manual and the notebooks, at small size.

A page's blocks run in order in one folder. A block that opens with `# file: NAME` is saved, not run.
"""

import inspect
import re
import shlex
import sys
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from nbclient import NotebookClient
from scipy.io import savemat

import bdris_torch as bd
from bdris_torch import registry
from bdris_torch.compiling.kernels import OLDEST_TORCH
from bdris_torch.experiments import sites
from bdris_torch.experiments.evaluation import methods
from bdris_torch.solvers.tucker import TuckerSolver
from tests.literal import draw
from tests.running import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FIRST_READ = ("README", "tutorial", "own-step", "own-captures", "testbed", "architecture")
"""The pages that every run of the tests covers. The others are marked as slow."""
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
SMALL = {
    "evaluate": "trials=2 snr_db=[20] plot.metrics=[]",
    "train": "trials=2 snr_db=[20] plot.metrics=[] seed=0 train.steps=2 train.batch_size=2 train.validation_trials=2",
    "report": "plot.metrics=[]",
    "paper": "trials=2 figures=[ser]",
}
NOT_OURS = ("make ", "pip ", "python3 -m venv", "source ", "tensorboard ", "python -m benchmarks", "srun ")
AMOUNTS = re.compile(r"\b(steps|max_steps|trials|batch_size)=[\d_]{2,}")
"""Keywords in Python whose values are cut down."""


def run_command(bdris, line):
    _, command, *words = shlex.split(line.replace("python train.py", "bdris train"), comments=True)
    small = SMALL.get(command, "").split()
    words = [word for word in words if word.split("=")[0] not in [setting.split("=")[0] for setting in small]]
    small += ["logger=none"] * (command == "train" and "logger" not in line)  # its pictures are slow
    words = [word for word in words if not word.startswith(("hydra/sweeper", "hydra.sweeper"))]  # none is installed
    needs_more = any(word in line for word in ("hydra/launcher", "hydra/sweeper", "cuda", "train.devices"))
    bdris(command, *words, *small, *["--show"] * needs_more)


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=[] if p.stem in FIRST_READ else pytest.mark.slow) for p in PAGES],
    ids=lambda page: page.name,
)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, bdris, monkeypatch):
    monkeypatch.setattr(methods, "SELECTION_TRIALS", 2)
    monkeypatch.setattr(sites, "DRAWS", 100)
    monkeypatch.setenv("BDRIS_CACHE", str(Path.cwd()))
    if page.stem == "compile" and torch.__version__ < OLDEST_TORCH:
        pytest.skip("bd.compiled needs a later torch")
    for kind in registry.REGISTERED:
        monkeypatch.setitem(registry.REGISTERED, kind, {})
    b = draw(bd.System(), "random_fixed", 30, trials=9)
    savemat("capture.mat", {"Y": b.Y[0].permute(2, 3, 1, 0).numpy(), "P": b.design.P.numpy(), "W": b.design.W.numpy()})
    np.savez("channels.npz", H=b.H[0], G=draw(bd.System(), trials=56).G[:, 0])  # four of them to validate on

    text, names = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if saved := re.match(r"# file: (\S+)", block):
            Path(saved[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(saved[1]).write_text(block, encoding="utf-8")
        elif language == "python":
            exec(compile(AMOUNTS.sub(r"\1=4", block), str(page), "exec"), names)
        elif language == "bash":
            for line in block.replace("\\\n", " ").splitlines():
                if line.startswith(("bdris ", "python train.py")):
                    run_command(bdris, line)
                else:
                    assert line.startswith(NOT_OURS), line
    for target in re.findall(r"\]\((?!https:)([^)#]+)", re.sub(r"```.*?```", "", text, flags=re.DOTALL)):
        assert (page.parent / target).exists(), target


def test_the_manual_lists_exactly_the_exported_names():
    section = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("## The public surface")[1]
    table = "".join(line for line in section.split("\n## ")[0].splitlines() if line.startswith("|"))
    assert sorted(re.findall(r"`(\w+)`", table)) == sorted(bd.__all__)


def test_the_manual_shows_the_real_sweep():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    assert textwrap.dedent(inspect.getsource(TuckerSolver.step)) in page


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_every_notebook_opens_by_installing_the_package_where_it_is_missing(tmp_path, monkeypatch):
    (cell,) = {code_cells(nbformat.read(path, as_version=4))[0].source for path in NOTEBOOKS}
    program, installed = cell.replace('%pip install --quiet "{source}"', "install(str(source))"), []
    monkeypatch.chdir(tmp_path)
    exec(program, {"install": installed.append})
    monkeypatch.setitem(sys.modules, "bdris_torch", None)  # which is how Python marks a module as missing
    with pytest.raises(ModuleNotFoundError, match="Upload the wheel"):
        exec(program, {"install": installed.append})
    Path("bdris_torch-0.3.0-py3-none-any.whl").touch()
    exec(program, {"install": installed.append})
    exec(program.replace('SOURCE = ""', 'SOURCE = "git+URL"'), {"install": installed.append})
    assert installed == ["bdris_torch-0.3.0-py3-none-any.whl", "git+URL"]


def at_small_size(path):
    notebook = nbformat.read(path, as_version=4)
    for cell in code_cells(notebook):
        cell.source = re.sub(r"^(TRIALS|STEPS) = \d+", r"\1 = 4", cell.source, flags=re.MULTILINE)
    return notebook


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebook_runs_on_the_public_surface_and_draws(path, tmp_path, monkeypatch):
    """In this process, since a kernel takes longer to import the libraries than to run the cells."""
    source = "\n".join(cell.source for cell in code_cells(at_small_size(path))[1:])  # the first only installs
    assert set(re.findall(r"\bbd\.(\w+)", source)) <= set(bd.__all__)
    assert "bdris_torch." not in source

    figures, make = [], Figure.__init__
    monkeypatch.setattr(Figure, "__init__", lambda self, *a, **k: figures.append(self) or make(self, *a, **k))
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    with torch.random.fork_rng(devices=[]):
        exec(compile(source, str(path), "exec"), {"__name__": "__main__"})
    plt.close("all")
    assert any(axes.has_data() for figure in figures for axes in figure.axes)


@pytest.mark.slow
def test_a_notebook_shows_its_figures_in_jupyter(tmp_path):
    notebook = at_small_size(NOTEBOOKS[0])
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in code_cells(notebook) for output in cell.outputs)
