"""Priors in training and in comparisons: what they are fitted to, and learning a site from its captures."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch.experiments import sites
from bdris_torch.experiments.evaluation import methods, rivals
from bdris_torch.experiments.training.losses import losses
from bdris_torch.priors.neural import NeuralPrior
from tests.priors.test_receiving import SMALL, errors_db, mean_db, priors_of, site, site_priors
from tests.running import BRIEF, results, settings_of


@pytest.fixture(autouse=True)
def _few_draws(monkeypatch):
    monkeypatch.setattr(methods, "SELECTION_TRIALS", 2)
    monkeypatch.setattr(sites, "DRAWS", 100)
    monkeypatch.setattr(rivals, "SWEEPS_WITH_PRIORS", 2)


def captured(link, count=300):
    """With the truth spoiled, so that nothing can learn from it."""
    batch = replace(link, batch_size=count, split="captures")[0]
    return batch._replace(H=batch.H * torch.nan, G=batch.G * torch.nan, X=batch.X * torch.nan)


@pytest.mark.parametrize(("design", "K"), [("dft", 32), ("symmetric_dft", 32), ("reciprocal", 64)])
def test_priors_from_noisy_captures_serve_nearly_as_well_as_those_from_the_truth(design, K):
    link = bd.Simulator(bd.System(K=K), design, site(0).part("train"), noise="per_trial")
    receiver = bd.Tucker(layers=4, priors={"H": bd.GaussianPrior(rank=8), "G": bd.MixturePrior()})
    drawn = sites.learn_site(receiver, link, captured(link))
    batch = replace(link, channel=site(0).part("test"), snr_db=0, batch_size=30)[0]
    others = bd.Tucker(layers=4, priors=site_priors(0)), bd.Tucker(layers=4, ridge=1)
    ours, true, ridge = (mean_db(errors_db(one, batch)) for one in (receiver, *others))
    assert ours < true + 2
    assert ours < ridge - 4
    assert mean_db(errors_db(receiver, replace(drawn, snr_db=0, batch_size=30)[0])) == pytest.approx(ours, abs=2)


def test_captures_that_cannot_describe_the_link_are_refused():
    link, receiver = bd.Simulator(SMALL, "dft"), bd.Tucker(layers=1)
    mistakes = {
        "at least 20": (link, captured(link, 5)),
        "system.M_R=3": (replace(link, system=replace(SMALL, M_R=2)), captured(link, 20)),
        "own static matrix": (replace(link, S0="identity"), captured(link, 20)),
        "give a file": (link, link[0].Y),
    }
    for words, (other, captures) in mistakes.items():
        with pytest.raises(bd.BdrisError, match=words):
            bd.train(receiver, other, captures=captures, steps=1)


def test_a_named_prior_is_fitted_to_training_users_and_tested_on_the_others(bdris):
    G = torch.zeros(28, 4, 2)
    G[:20, 0], G[20:, 1] = 1, 1
    bank = bd.Bank(torch.eye(3, 4) + 1, G)
    receiver = bd.Tucker(layers=1, priors={"G": "gaussian"})
    sites.fit_priors(receiver, bd.Simulator(SMALL, channel=bank.part("test")))
    powers = receiver.priors["G"].across_surface("G", (4, 2)).diagonal().real
    assert powers[0] > 1e4 * powers[1]
    np.savez("bank.npz", H=bank.H, G=bank.G)
    words = "evaluate channel.file=bank.npz receivers=[tucker] trials=2 snr_db=[0] plot.metrics=[] receiver.layers=1"
    assert "8 of the bank's 28 users" in bdris(words, "receiver.priors.G=mixture")


def test_training_from_a_file_of_captures_closes_with_the_rivals_that_have_priors(bdris):
    b = captured(bd.Simulator(replace(SMALL, I=3), "dft", bd.Geometric(paths=1), snr_db=20), 40)
    np.savez("captures.npz", Y=b.Y, P=b.design.P, W=b.design.W, S=b.design.S)
    words = [word for word in BRIEF.split() if not word.startswith("system.") or word.startswith("system.K")]
    assert "flatter the model" in bdris("train experiment=site_prior captures=captures.npz output_dir=run", *words)
    labels = {row["receiver"] for row in results("run")}
    assert {"learned", "Gaussian prior", "mixture prior", "sparse prior", "same priors, same design"} < labels
    receiver, design = bd.load("run/model.npz")
    assert (design.N, receiver.bdris_config["system"]["I"], receiver.priors["G"].fitted) == (4, 3, True)


def test_the_mean_nmse_loss_counts_the_worst_trial_as_a_mean_does():
    batch = bd.Simulator(SMALL, "dft", snr_db=(0, 20), batch_size=4)[0]
    ratios = torch.tensor([1e-4, 1e-3, 1e-2, 1.0])
    estimate = batch._replace(G=batch.G * (1 + ratios.sqrt()).view(-1, 1, 1, 1))
    expected = 10 * (ratios / batch.noise_var).mean().log10()
    torch.testing.assert_close(losses()["mean_nmse"](batch, estimate).mean(), expected)


def test_the_network_learns_to_denoise_the_cascade():
    torch.manual_seed(0)
    link = bd.Simulator(design="dft", channel=bd.Geometric(paths=1), snr_db=0, batch_size=16)
    receiver = bd.Tucker(layers=1, priors={"cascade": NeuralPrior(elements=16)})
    before = errors_db(receiver, link[0]).mean()
    bd.train(receiver, link, learn=[], steps=25, validation_trials=16, progress=False)
    assert errors_db(receiver, link[0]).mean() < before - 2


def test_the_shipped_model_for_paths_beats_the_gaussian_prior_and_carries_its_config():
    receiver, design = bd.load("geometric-k64")
    link = bd.Simulator(bd.System(K=64, Q=1), design, bd.Geometric(), snr_db=(0, 20), batch_size=24, seed=1)
    rival = bd.Tucker(layers=8, priors=priors_of(bd.GaussianPrior, link.system, link.channel))
    assert (errors_db(receiver, link[0]) - errors_db(rival, link[0])).median() < -7
    config = settings_of("train", "experiment=geometric_k64").plain()
    assert all(receiver.bdris_config[key] == config[key] for key in ("train", "design", "loss", "seed", "learn"))


def test_a_prior_of_the_factory_beats_the_ridge_on_users_that_it_has_not_seen(external_data):
    bank = bd.Bank(*bd.read_bank(external_data / "factory-60ghz/channels.npz"))
    link = bd.Simulator(bd.System(K=16), "random", bank.part("test"), batch_size=60)
    receiver = bd.Tucker(layers=6, priors={"H": "gaussian", "G": "mixture"})
    sites.fit_priors(receiver, link)
    assert mean_db(errors_db(receiver, link[0])) < -20 < -10 < mean_db(errors_db(bd.Tucker(layers=6, ridge=1), link[0]))
