"""A registered update serves in the commands as a registered prior does."""

import csv
from pathlib import Path

import numpy as np
import pytest

import bdris_torch as bd
from bdris_torch.experiments.reporting.labels import metric_title, setting_name
from tests.literal import normal
from tests.running import BRIEF, TINY, results

PLUGIN = """
import torch, bdris_torch as bd

@bd.register("update", "damped")
class Damped(torch.nn.Module):
    def __init__(self, share=1.0):
        super().__init__()
        self.share = torch.nn.Parameter(torch.tensor(share))

    def forward(self, equations):
        return equations.value + self.share * (equations.solve() - equations.value)
"""
EVALUATE = f"evaluate {TINY} --plugin plugin.py receiver.layers=2 snr_db=[10] trials=8 plot.metrics=[]"


@pytest.fixture(autouse=True)
def _plugin(bdris, own_registry):
    Path("plugin.py").write_text(PLUGIN)


def test_it_reaches_the_receiver_but_not_its_rival(bdris):
    call = f"{EVALUATE} receivers=[tucker,equal_depth]"
    bdris(f"{call} vary.receiver.updates.G=[null,damped,iterative] output_dir=out")
    plain, rival, damped, same_rival, iterative, _ = (row["nmse_cascade_db"] for row in results("out"))
    assert damped == pytest.approx(plain, abs=1e-3)
    assert abs(iterative - plain) > 1e-3
    assert same_rival == rival
    assert setting_name("vary.receiver.updates.G", "damped") == "update of G = damped"
    assert metric_title("vary.receiver.priors.H.name") == "Prior of H"


def test_it_trains_is_logged_is_saved_and_belongs_to_the_run(bdris):
    own = "--plugin plugin.py receiver.updates.G.name=damped receiver.updates.G.share=0.3"
    call = f"train {BRIEF} {own} learn=[P] rivals=[untrained] logger=csv output_dir=out"
    bdris(call)
    assert bd.load("out/model.npz")[0].updates["G"].share > 0.35
    with Path("out/csv_log/version_0/metrics.csv").open() as file:
        assert "parameters/updates.G.share" in next(csv.reader(file))
    bdris(f"{EVALUATE} model=out/model.npz output_dir=again")
    assert results("again")[0]["nmse_cascade_db"] == pytest.approx(results("out")[0]["nmse_cascade_db"], abs=1e-3)

    Path("plugin.py").write_text(PLUGIN.replace("self.share *", "2 * self.share *"))
    for same in (call, f"{EVALUATE} model=out/model.npz output_dir=again"):
        assert "the registered update 'damped'" in bdris(same, fails=True)


@pytest.mark.parametrize(("name", "users"), [("damped", 4), ("iterative", 14)])
def test_ones_own_may_have_learned_from_the_bank(bdris, name, users):
    rng = np.random.default_rng(0)
    np.savez("bank.npz", H=normal(rng, 1, 3, 4), G=normal(rng, 14, 4, 2))
    said = bdris(f"{EVALUATE} receivers=[tucker] receiver.updates.G={name} channel.file=bank.npz")
    assert f"Testing on {users} of" in said
