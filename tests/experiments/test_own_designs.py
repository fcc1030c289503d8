"""A registered design serves wherever the name of a design does."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch import registry
from tests.literal import normal
from tests.running import BRIEF, TINY, results

pytestmark = pytest.mark.usefixtures("own_registry")
SYSTEM = bd.System(N=4, Q=2, K=10, M_R=3)
PLUGIN = """
import bdris_torch as bd

@bd.register("design", "mine")
def mine(system):
    return bd.make_design("chirp", system)
"""


def drawn(system):
    return bd.Design(torch.exp(6.3j * torch.rand(system.K, system.N)), bd.make_design("chirp", system).W)


def test_it_follows_a_sweep_over_K_and_gives_the_numbers_of_the_design_that_it_returns(bdris):
    Path("plugin.py").write_text(PLUGIN)
    call = f"evaluate {TINY.replace('system.K=10', '')} --plugin plugin.py snr_db=[10] trials=4 plot.metrics=[]"
    entries = "receivers=[tucker,{name:tucker,design:chirp,label:built_in},{name:tucker,design:mine,label:entry}]"
    bdris(f"{call} {entries} design=mine receiver.layers=2 vary.system.K=[8,12] output_dir=out")
    rows = results("out")
    assert [(row["K"], row["design"]) for row in rows] == [(K, d) for K in (8, 12) for d in ("mine", "chirp", "mine")]
    assert len({row["nmse_cascade_db"] for row in rows}) == 2
    assert "Raise K to" in bdris(f"{call} design=mine system.K=2", fails=True)


def test_training_starts_from_it_and_the_model_needs_no_plugin(bdris):
    Path("plugin.py").write_text(PLUGIN)
    bdris(f"train {BRIEF} --plugin plugin.py design=mine learn=[step] rivals=[] train.steps=1 output_dir=out")
    assert results("out")[0]["design"] == "mine"
    registry.REGISTERED["design"].clear()
    torch.testing.assert_close(bd.load("out/model.npz")[1].P, bd.make_design("chirp", SYSTEM).P)
    assert "a plugin registers" in bdris("evaluate design=mine", fails=True)


def test_what_it_draws_follows_from_the_seed():
    bd.register("design", "drawn")(drawn)
    state = torch.get_rng_state()
    first, same, other = (bd.make_design("drawn", SYSTEM, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first.P, same.P)
    assert not torch.equal(first.P, other.P)
    assert torch.equal(state, torch.get_rng_state())
    link = bd.Simulator(SYSTEM, "drawn", seed=1, batch_size=4, cal_blocks=2)
    torch.testing.assert_close(link[0].design.P[:10], first.P.to(torch.complex64))
    _, design = bd.train(bd.Tucker(layers=1, learn=["step"]), link, learn=[], steps=1, trainer={"limit_val_batches": 0})
    torch.testing.assert_close(design.P[:10], first.P)


def test_it_may_have_a_matrix_in_each_block():
    bd.register("design", "mine")(lambda system: bd.make_design("reciprocal", system))
    mine, built_in = (bd.Simulator(SYSTEM, name, batch_size=2) for name in ("mine", "reciprocal"))
    assert mine.entries == built_in.entries
    assert torch.equal(mine[0].Y, built_in[0].Y)


def test_it_may_have_been_fitted_to_a_bank_or_amplify():
    bd.register("design", "loud")(lambda system: replace(drawn(system), S=2 * torch.eye(system.N)))
    seen = []

    class Watched(bd.Bank):
        def __call__(self, *arguments):
            seen.append(self.users)
            return super().__call__(*arguments)

    rng = np.random.default_rng(0)
    link = bd.Simulator(SYSTEM, "loud", Watched(normal(rng, 1, 3, 4), normal(rng, 14, 4, 2)), batch_size=2)
    with pytest.warns(bd.BdrisWarning, match=r"'loud' changes the signal's power by \+6.0 dB"):
        bd.evaluate("zf", link, trials=2)
    assert set(seen) == {"test"}


@pytest.mark.parametrize(
    ("name", "function", "message"),
    [
        ("mine", lambda system: (torch.ones(10, 4), torch.ones(10, 2)), "returned a tuple"),
        ("mine", lambda system: bd.make_design("chirp"), r"has \(K, N, M_T\) = \(32, 16, 2\)"),
        ("mine", lambda: None, "is given the bd.System"),
        ("mine", lambda system: bd.Design(torch.ones(3, 10, 4), torch.ones(10, 2)), "leading axes"),
        ("mine", lambda system: bd.Design(torch.ones(10, 4) / 0, torch.ones(10, 2)), "not finite"),
        ("mine", lambda system: bd.Design(np.random.default_rng().random((10, 4)), torch.ones(10, 2)), "one call to"),
        ("chirp", drawn, "built in"),
        ("best", drawn, "built in"),
    ],
)
def test_a_faulty_one_is_refused_with_its_cause(name, function, message):
    bd.register("design", name)(function)
    with pytest.raises(bd.BdrisError, match=message):
        bd.Simulator(SYSTEM, name)[0]
