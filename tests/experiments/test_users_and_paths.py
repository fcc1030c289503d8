"""Several users, a direct path and frequency offsets in comparisons, in training and in the commands."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch.cli.commands import check
from bdris_torch.experiments import sites
from bdris_torch.experiments.training.losses import losses
from bdris_torch.receivers.zero_forcing import zero_forcing
from tests.running import BRIEF, TINY, results

SYSTEM = bd.System(N=4, Q=2, M_R=3, M_T=4, users=2, K=20, T=5, modulation="8psk")
USERS = bd.Simulator(SYSTEM, "random_fixed", user_gains_db=[0, -20], snr_db=15, batch_size=12)
TESTBED = replace(USERS, direct_link=bd.DirectLink(off_blocks=0), offsets=bd.FrequencyOffsets(largest=2))


def db(ratios):
    return float(10 * ratios.mean().log10())


def test_results_give_each_users_own_figures(tmp_path):
    found = bd.evaluate(["tucker", "ls"], USERS, trials=12, progress=False)
    b = USERS[0]
    estimate = bd.Tucker()(*b[:4])
    users = found.by_user()
    assert [(row["receiver"], row["vary.user"]) for row in users.rows[:3]] == [("tucker", 1), ("tucker", 2), ("ls", 1)]
    for row, own in zip(users.rows, (slice(2), slice(2, 4)), strict=False):
        ours, true = (bd.cascade(x.H, x.G[..., own], b.design) for x in (estimate, b))
        errors = (ours - true).flatten(1).norm(dim=1).square() / true.flatten(1).norm(dim=1).square()
        assert row["nmse_cascade_db"] == pytest.approx(db(errors), abs=1e-3)
        wrong, _ = bd.symbol_errors(estimate.X[..., own], b.X[..., own], "8psk")
        assert row["ser"] == pytest.approx(float(wrong.sum()) / (12 * 4 * 2))
    assert users.rows[1]["ser"] > 0
    assert found.rows[0]["nmse_worst_user_db"] == users.rows[1]["nmse_cascade_db"]
    assert users.rows[3]["nmse_cascade_db"] - users.rows[2]["nmse_cascade_db"] == pytest.approx(20, abs=2)
    assert repr(users) in repr(found)
    assert "0 in 96" in repr(users)
    assert "User" in users.latex("ser")
    assert users.plot().axes[0].get_xlabel() == "User"
    with pytest.raises(bd.BdrisError, match=r"system\.users"):
        bd.evaluate("tucker", trials=1, progress=False).by_user()


def test_the_sum_rate_of_users_has_their_direct_path_and_no_joint_precoder():
    link = replace(TESTBED, snr_db=0)
    found = bd.evaluate("perfect", link, trials=12, rate={"water_filling": True}, progress=False)
    b = link[0]
    H, G, known = b.H, b.G[:, -1], {"D": b.D[:, -1], "users": 2, "water_filling": True}
    expected = bd.rate(H, G, bd.steer(H, G, 2, b.noise_var, **known), b.noise_var, **known)
    assert found.rows[0]["rate"] == pytest.approx(float(expected.mean()), rel=1e-4)
    assert found.plot("rate").axes[0].get_ylabel().startswith("Sum rate")


@pytest.mark.parametrize("fresh", [False, True])
def test_zero_forcing_knows_the_direct_path_and_the_offsets(fresh):
    link = replace(TESTBED, system=replace(SYSTEM, fresh_symbols=fresh), snr_db=float("inf"), dtype=torch.complex128)
    b = link[0]
    torch.testing.assert_close(zero_forcing(b.Y, b.design, b.H, b.G, b.D, b.offsets), b.X)
    assert bd.evaluate("zf", link, trials=4, progress=False).rows[0]["ser"] == 0


def test_the_loss_of_streams_sees_a_weak_user():
    b = USERS[0]
    estimate = b._replace(G=b.G * torch.tensor([1.01, 1.01, 2, 2]))
    assert losses()["stream_nmse"](b, estimate).mean() == pytest.approx((-40 + 0) / 2, abs=0.01)


def test_the_coherence_counts_a_direct_path_as_an_element():
    def coherence(link, design):
        return float(losses()["coherence"](replace(link, design=design)[0], None)[0])

    assert coherence(USERS, "dft") == pytest.approx(0, abs=1e-4)
    assert coherence(TESTBED, "dft_direct") == pytest.approx(0, abs=1e-4)
    assert coherence(TESTBED, "dft") > 1


@pytest.mark.parametrize("channel", [bd.Geometric(paths=1), bd.Bank(torch.ones(3, 4), torch.ones(30, 4, 3))])
def test_priors_are_fitted_to_single_users(channel, monkeypatch):
    monkeypatch.setattr(sites, "DRAWS", 10)
    G, _ = sites.known_channels(replace(USERS, channel=channel))["G"]
    assert G.shape[1:] == (4, 2)
    assert (torch.linalg.matrix_rank(G, rtol=1e-4) == 1).all()


@pytest.mark.usefixtures("without_figures")
def test_a_run_of_other_offsets_or_gains_is_another_run(tmp_path):
    options = {"trials": 1, "folder": tmp_path, "progress": False}
    bd.evaluate("zf", TESTBED, **options)
    for change in ({"offsets": bd.FrequencyOffsets(fixed=[1, 2])}, {"offsets": None}, {"user_gains_db": None}):
        with pytest.raises(bd.BdrisError, match=next(iter(change))):
            bd.evaluate("zf", replace(TESTBED, **change), **options)


def test_the_commands_train_and_test_users_from_a_bank(bdris):
    b = bd.Simulator(bd.System(N=4, M_R=3), batch_size=50)[0]
    np.savez("bank.npz", H=b.H, G=b.G[:, 0])
    link = "channel.file=bank.npz user_gains_db=[0,-3,-6]"
    bdris("train", *f"{BRIEF} {link} system.users=3 receiver.priors.G=gaussian rivals=[] output_dir=one".split())
    bdris("evaluate", *f"{link} model=one/model.npz trials=4 snr_db=[10] plot.metrics=[ser] output_dir=two".split())
    assert [(row["users"], row["M_T"], "ser_user3" in row) for row in results("two")] == [(3, 6, True)] * 2
    assert bd.load("one/model.npz")[0].priors["G"].side == 4 * 2
    assert Path("two/plots/ser_of_each_user.png").exists()


def test_users_can_be_varied(bdris):
    words = f"{TINY} vary.system.users=[1,2] receivers=[tucker] trials=2 snr_db=[20] plot.metrics=[] output_dir=out"
    bdris("evaluate", *words.split())
    assert [(row["M_T"], row["ser_user2"] != "") for row in results("out")] == [(2, False), (4, True)]
    assert " user " in bdris("report", "runs=out", "plot.metrics=[]").split("\n\n")[1]


def test_a_testbeds_link_is_compared_with_its_joint_bound_and_with_rivals_that_estimate_it(monkeypatch):
    monkeypatch.setattr(sites, "DRAWS", 500)
    link = replace(TESTBED, user_gains_db=None, snr_db=30, design="dft_direct")
    receiver = bd.Tucker(direct=True, offsets=True)
    found = bd.evaluate([receiver, "bound", "covariance_same_design"], link, trials=12, rate=True, progress=False)
    (ours, bound, rival), b = found.rows, link[0]
    estimate = receiver(*b[:4])
    D_errors = (estimate.D - b.D).flatten(1).norm(dim=1).square() / b.D.flatten(1).norm(dim=1).square()
    assert ours["nmse_direct_db"] == pytest.approx(db(D_errors), abs=1e-3)
    assert ours["offset_rmse"] == pytest.approx(float((estimate.offsets - b.offsets).square().mean() ** 0.5 * 20 * 5))

    truth = b.H, b.G, b.X, b.design, b.noise_var
    joint = bd.crb(*truth, D=b.D, offsets=b.offsets, users=2)
    assert bound["nmse_cascade_user2_db"] == pytest.approx(db(joint[:, 1]), abs=1e-3)
    assert bound["nmse_cascade_db"] == pytest.approx(db(bd.crb(*truth, D=b.D, offsets=b.offsets)), abs=1e-3)
    assert bound["nmse_cascade_db"] == pytest.approx(db(10 ** (losses()["crb"](b, None) / 10)), abs=1e-3)
    for row in (ours, rival):
        assert row["nmse_cascade_db"] == pytest.approx(bound["nmse_cascade_db"], abs=1)
    assert "offset error" in repr(found)

    A, G, D = b.H @ b.design.S, b.G[:, -1], b.D[:, -1]
    best = bd.rate(A, G, bd.steer(A, G, 4, b.noise_var, D=D), b.noise_var, D=D)
    assert ours["rate"] == pytest.approx(float(best.mean()), rel=0.01)


def test_a_receiver_that_does_not_suit_the_link_is_pointed_out():
    options = {"trials": 1, "progress": False}
    with pytest.warns(bd.BdrisWarning, match=r"receiver\.offsets=true"):
        bd.evaluate(bd.Tucker(layers=1, direct=True), TESTBED, **options)
    with pytest.warns(bd.BdrisWarning, match="off_blocks=0"):
        bd.evaluate(bd.Tucker(layers=1, direct=True), replace(USERS, direct_link=bd.DirectLink()), **options)
    with pytest.raises(bd.BdrisError, match=r"dft_direct.*change the design"):
        bd.evaluate(bd.Tucker(direct=True), replace(TESTBED, design="chirp"), **options)
    with pytest.raises(bd.BdrisError, match="without offsets"):
        bd.evaluate("ls", replace(USERS, offsets=TESTBED.offsets), **options)


def test_a_model_learns_on_a_testbeds_link_and_keeps_its_options(bdris):
    link = "direct_link.gain_db=0 direct_link.off_blocks=0 offsets.largest=1 system.users=2 system.M_T=2"
    bdris("train", *f"{BRIEF} {link} receiver.direct=true receiver.offsets=true rivals=[] output_dir=one".split())
    receiver, design = bd.load("one/model.npz")
    assert (receiver.direct, receiver.offsets) == (True, True)
    assert not torch.allclose(design.P, bd.make_design("random_fixed", bd.System(N=4, Q=2, K=10)).P)
    assert results("one")[0]["nmse_direct_db"] < -10


def test_check_counts_the_blocks_of_users_and_of_a_direct_path(bdris, monkeypatch):
    monkeypatch.setattr(check, "_check_device", lambda *_: None)
    words = "system.N=4 system.Q=2 system.M_R=3 system.users=4 system.M_T=4 system.T=2 system.K=20 device=cpu"
    bdris("check", *words.split(), "output_dir=plain")
    text = bdris(
        "check", *words.split(), "direct_link={gain_db:0,off_blocks:0}", "offsets.largest=4", "output_dir=both"
    )
    plain, both = ({row["receiver"]: row["smallest_K"] for row in results(name)} for name in ("plain", "both"))
    # A block has I·M_R·T = 12 equations. H, G and X have 8 + 32 + 4 unknowns, D has 24, and the offsets 4 real ones.
    assert (plain["TUCKER"], both["TUCKER"]) == (4, 6)
    assert both["PAKRON"] == both["LS"] == ""
    assert "users=4" in text
    assert "±3.14 radians a frame. The link's reach 4, which is beyond" in text
