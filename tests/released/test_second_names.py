"""A program written against release 0.2.0. It uses the names, keywords and attributes that this release added, and is
never edited to suit a later one."""

import lightning
import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch import registry

SYSTEM = bd.System(N=4, M_R=3, M_T=2, I=2, K=12, T=5, Q=2, modulation="qpsk-3gpp")
LINK = bd.Simulator(SYSTEM, "random_fixed", bd.Geometric(paths=2), snr_db=30, batch_size=6)
pytestmark = pytest.mark.filterwarnings("ignore")


def is_good(estimate, batch):
    return bd.cascade_nmse(estimate, batch, batch.design).max() < 1e-2


def test_the_options_and_the_status_of_the_receivers():
    batch = LINK[0]
    for make in (bd.Tucker, bd.Hybrid):
        receiver = make(priors={"G": torch.nn.Identity()}, decide=True, modulation="qpsk-3gpp", checks=False)
        estimate = receiver(*batch[:4])
        assert is_good(estimate, batch)
        assert (receiver.decide, receiver.checks, list(receiver.priors)) == (True, False, ["G"])
        assert (receiver.tol, receiver.max_sweeps, receiver.backward_layers) == (1e-6, 1000, None)
        assert not (estimate.bad_fit | estimate.rescued | estimate.ill_posed).any()
        assert is_good(bd.Estimate(**vars(estimate)), batch)
    others = bd.Pakron(priors={"cascade": "neural"}, checks=False), bd.GaussNewton(checks=False)
    for receiver in (*others, bd.ClosedForm(checks=False)):
        assert receiver(*batch[:4]).H.shape == batch.H.shape
    aware = bd.CovarianceTucker(torch.eye(12), torch.eye(8), shared=False, modulation="qpsk", checks=False)
    assert is_good(aware(*batch[:4]), batch)


def test_the_priors():
    known, batch = bd.Simulator(SYSTEM, channel=LINK.channel, batch_size=100, split="train")[0], LINK[0]
    gaussian = bd.GaussianPrior(covariance=None, rank=4, kronecker=False, trainable=True)
    mixture = bd.MixturePrior(components=2, rank=4, trainable=False)
    sparse = bd.SparsePrior(paths=2, surface=[[0, 0], [0, 1], [1, 0], [1, 1]], antennas=[[0], [1]], trainable=False)
    for prior in (gaussian, mixture, sparse):
        assert not prior.fitted
        assert prior.fit(samples=known.G[:, 0], held_out=known.G[:, 1]) is prior
        assert prior.fitted
        assert is_good(bd.Tucker(layers=8, priors={"G": prior})(*batch[:4]), batch)
    assert (gaussian.rank, gaussian.kronecker, gaussian.trainable, gaussian.side) == (4, False, True, 8)
    assert (mixture.components, sparse.paths, mixture.sample(3, LINK.random(0)).shape) == (2, 2, (3, 8))
    assert bd.GaussianPrior((torch.eye(3), torch.eye(4))).kronecker


def test_designs_of_any_matrix_and_hardware(tmp_path):
    tree = bd.make_design("tree", SYSTEM)
    general = bd.Design.from_scattering(
        Theta=tree.scattering, W=tree.W, groups=2, S=None, symmetric=False, fresh_symbols=True
    )
    circuit = bd.Design.from_susceptance(B=tree.susceptance, W=tree.W, groups=2, fresh_symbols=False)
    assert (general.groups, general.scales, general.fresh_symbols, general.requires_grad) == (2, 2, True, False)
    torch.testing.assert_close(circuit.scattering, tree.scattering)
    P, W = LINK.fixed_design.P, LINK.fixed_design.W
    assert bd.Design(P, W, symmetric=True, fresh_symbols=True).symmetric

    told = bd.Impairments(coupling=0.1).hardware(N=4)
    hardware = bd.Hardware(coupling=told.coupling, amplitude_loss=0.1)
    link = bd.Simulator(SYSTEM, tree, hardware=hardware, stream_gains_db=[0, -3], snr_db=40, batch_size=6, batches=1)
    torch.testing.assert_close(hardware.apply(design=tree).scattering, hardware.scattering(Theta=tree.scattering))
    assert (len(link), link.told().scales) == (1, 1)
    assert is_good(bd.Tucker()(*link[0][:4]), link[0])

    bd.save(path=tmp_path / "a.npz", receiver=bd.Tucker(), design=tree, simulator=link, hardware=None, overwrite=True)
    torch.testing.assert_close(bd.read_hardware(path=tmp_path / "a.npz", frequency=None).coupling, told.coupling)
    assert bd.load(model=tmp_path / "a.npz", receiver=bd.Tucker())[1].groups == 2
    assert bd.learn_hardware(link[0].Y, tree).coupling.shape == (4, 4)


def test_fresh_symbols_own_bits_and_the_rate():
    system = bd.System(N=4, Q=2, K=12, modulation="qpsk", fresh_symbols=True)
    assert (system.streams, system.scales, system.data_symbols) == (4, 4, 12)
    link, bits = bd.Simulator(system, "reciprocal", snr_db=30, batch_size=2), torch.arange(48).view(2, 24) % 3 == 0
    batch = link.draw(0, bits=bits).to(torch.complex128)
    estimate = bd.Tucker()(*batch[:4])
    assert torch.equal(bd.llr(estimate, batch.design, "qpsk").flatten(1) < 0, bits)
    assert bd.Constellation("qpsk").from_bits(bits=torch.tensor([1, 0])) == 2
    torch.testing.assert_close(link.draw(0, symbols=batch.X[:, :, 1:]).Y, batch.Y.to(torch.complex64))
    assert bd.crb(batch.H, batch.G, batch.X, batch.design, batch.noise_var, groups=2).max() < 1e-2

    H, G = estimate.H, estimate.G[:, 0]
    scattering = bd.steer(H, G, groups=2, noise_var=1.0)
    assert bd.precoder(H=H, G=G, scattering=scattering, noise_var=1.0).shape == (2, 2, 2)
    assert (bd.rate(H, G, scattering, 1.0, water_filling=True) >= bd.rate(H, G, scattering, 1.0) - 1e-9).all()


def test_experiments_from_python(tmp_path, monkeypatch):
    for kind in registry.REGISTERED:
        monkeypatch.setitem(registry.REGISTERED, kind, {})

    @bd.register("prior", "half")
    class Half(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.ones(()))

        def forward(self, estimate, variance):
            return self.weight * estimate

    receiver = bd.Tucker(layers=2, learn=["step"], priors={"G": "half"})
    options = {"loss": "nmse", "lr": 0.01, "design_lr": 0.01, "validate_every": 2, "validation_trials": 4}
    options |= {"captures": None, "logger": False, "callbacks": (), "trainer": {}, "force": False, "overwrite": False}
    pair = bd.train(receiver=receiver, simulator=LINK, learn=["P"], steps=2, folder=None, progress=False, **options)
    results = bd.evaluate(
        receivers={"mine": pair, "bound": "crb"},
        simulator=LINK,
        snr_db=[10, 20],
        trials=4,
        min_errors=None,
        rivals=["equal_depth"],
        known_noise=True,
        rate=False,
        force=False,
        folder=None,
        overwrite=False,
        progress=False,
    )
    assert isinstance(results, bd.Results)
    assert np.isfinite([row["nmse_cascade_db"] for row in results.rows]).all()
    assert "mine" in results.latex(metric="nmse_cascade_db", x=None).lower()
    assert results.plot(metric="nmse_cascade_db", x=None, ax=None, bands=True).axes
    results.save(path=tmp_path / "a.csv", overwrite=False)

    design = bd.LearnedDesign(start=LINK.fixed_design, learn=["P", "W"], phase_bits=0, W_limit="power")
    data = bd.TrainingData(simulator=LINK, batch_size=4, snr_db=(0, 10), validate_every=2, validation_trials=4)
    learner = bd.Learner(receiver, design)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(max_steps=2, accelerator="cpu", enable_model_summary=False, **quiet).fit(learner, data)
    assert learner.result()[1].K == design().K == 12
    assert learner.loss(learner.draw(LINK)).isfinite()
