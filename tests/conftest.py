import gc
import os
from functools import cache
from pathlib import Path

import hydra
import pytest
import torch
from hypothesis import settings

from bdris_torch import registry
from bdris_torch.cli import main
from bdris_torch.experiments import remedies
from bdris_torch.experiments.devices import agreement
from bdris_torch.experiments.results import Plots
from tests import composing
from tests.stand_in.plugs import plugged_in

os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
hydra.compose = composing.compose


def pytest_collection_finish():
    """Spare the garbage collector the millions of objects that the libraries have made by now."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def external_data():
    """Captures and a ray-traced bank that are not part of the project; tests skip without them."""
    if "BDRIS_TEST_DATA" not in os.environ:
        pytest.skip("BDRIS_TEST_DATA does not name a folder with captures/ and factory-60ghz/")
    return Path(os.environ["BDRIS_TEST_DATA"])


@pytest.fixture
def gpu():
    """A stand-in for a GPU, with real values and CUDA's rules. `tests/stand_in/__init__.py` shows its use."""
    with plugged_in() as stand_in:
        yield stand_in


@pytest.fixture(scope="session")
def findings_on_the_cpu():
    """`bdris check` ends by running every path, whatever its settings. On the CPU the tests do that only once."""
    usual_paths, once = agreement.paths, cache(agreement.compare_with_cpu)

    def compare(device, dtype):
        is_usual = device.type == "cpu" and agreement.paths is usual_paths
        return (once if is_usual else agreement.compare_with_cpu)(device, dtype)

    return compare


@pytest.fixture
def bdris(tmp_path, monkeypatch, capsys, findings_on_the_cpu):
    """Run a command in an empty folder. Returns what it printed; with `fails`, its one error message."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bdris_torch.cli.commands.check.compare_with_cpu", findings_on_the_cpu)

    def run(*arguments, fails=False):
        words = [word for a in arguments for word in (a.split() if a is arguments[0] else [str(a)])]
        code, (out, err) = main(words if fails else [*words, "--traceback"]), capsys.readouterr()
        assert code == int(fails), out + err
        if fails:
            assert err.count("error: ") == 1
            assert "Traceback" not in err
            assert "--traceback" not in err, "an error that nothing explained: " + err
        return err if fails else out + err

    return run


@pytest.fixture
def own_registry(monkeypatch):
    """Whatever the test registers is forgotten after it."""
    for kind in registry.REGISTERED:
        monkeypatch.setitem(registry.REGISTERED, kind, {})


@pytest.fixture
def without_figures(monkeypatch):
    """Runs draw no figures in their folders. Drawing is slow, and has tests of its own."""
    monkeypatch.setattr(Plots, "save", lambda *_: None)


@pytest.fixture
def brief_remedies(monkeypatch):
    """`bdris estimate` soon gives up the models that it tries on a capture which none of them fits."""
    monkeypatch.setattr(remedies, "SWEEPS", 20)
