"""Experiments through the public names alone."""

import copy
from dataclasses import replace
from functools import partial
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from torch.utils.data import DataLoader

import bdris_torch as bd
from bdris_torch import registry
from bdris_torch.experiments.evaluation import methods
from bdris_torch.experiments.runs.fingerprint import Fingerprint
from tests.literal import error_db, normal
from tests.running import BRIEF, results

SYSTEM = bd.System(N=4, Q=2, K=10, M_R=3)
LINK = bd.Simulator(SYSTEM, "random_fixed", snr_db=(0, 20), batch_size=8)
BRIEFLY = {"steps": 6, "validate_every": 3, "validation_trials": 8, "progress": False}
DEPTH = 1


class Noisy(torch.nn.Module):
    """Two sweeps and a gain, with dropout that would ruin a test. `modes` notes how it was called."""

    def __init__(self, layers=2):
        super().__init__()
        self.layers, self.modes = layers, set()
        self.first, self.then = bd.ClosedForm(), bd.Tucker(layers=layers, learn=["step"])
        self.gain, self.dropout = torch.nn.Parameter(torch.tensor(0.8)), torch.nn.Dropout(0.1)

    def forward(self, Y, design, pilots=None, noise_var=None):
        self.modes.add((self.dropout.training, torch.is_grad_enabled()))
        start = self.first(Y, design, pilots, noise_var)
        fit = self.then(Y, design, pilots, noise_var, initial=(start.H, start.G, start.X))
        return bd.Estimate(fit.H, fit.G * self.dropout(self.gain.expand(fit.G.shape)), *list(vars(fit).values())[2:8])


def network():
    return bd.Tucker(layers=2, ridge=1.0, learn=["step", "ridge", "momentum", "decisions"])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(methods, "SELECTION_TRIALS", 8)
    for kind in registry.REGISTERED:
        monkeypatch.setitem(registry.REGISTERED, kind, {})


def test_evaluate_gives_what_a_loop_gives_and_writes_nothing(capsys):
    link = replace(LINK, batch_size=20)
    found = bd.evaluate({"mine": bd.Tucker(), "bound": "crb"}, link, snr_db=np.array([0, 10]), trials=20)
    assert [(row["receiver"], row["snr_db"]) for row in found.rows] == [
        (n, s) for s in (0, 10) for n in ("mine", "bound")
    ]
    batch = link.draw(0, snr_db=10)
    assert found.rows[2]["nmse_cascade_db"] == pytest.approx(
        error_db(bd.Tucker(), batch, noise_var=batch.noise_var), abs=1e-3
    )
    assert (list(Path().iterdir()), capsys.readouterr().out) == ([], "")

    axes = Figure().subplots()
    found.plot(ax=axes)
    assert list(axes.lines[0].get_ydata()) == [row["nmse_cascade_db"] for row in found.rows[::2]]
    assert "mine" in repr(found)
    assert "<td" in found._repr_html_()
    assert f"{found.rows[0]['nmse_cascade_db']:.2f}" in found.latex()
    assert list(pytest.importorskip("pandas") and found.to_frame()["trials"]) == [20] * 4


def test_python_and_the_commands_give_the_same_numbers(bdris):
    bdris(f"train {BRIEF} rivals=[paper,converged,bound] output_dir=out")
    link = replace(LINK, batch_size=500)
    trained = bd.train(network(), link, batch_size=8, **BRIEFLY)
    torch.testing.assert_close(trained[1].P, bd.load("out/model.npz")[1].P)
    found = bd.evaluate({"learned": trained}, link, snr_db=10, trials=8, rivals=["paper", "converged", "bound"])
    for ours, theirs in zip(found.rows, results("out"), strict=True):
        names = ("receiver", "design", "nmse_cascade_db")
        assert [ours[name] for name in names] == pytest.approx([theirs[name] for name in names], abs=1e-4)


def test_each_stream_has_its_own_figures():
    link = replace(LINK, stream_gains_db=[0, -30], snr_db=25, batch_size=50)
    found = bd.evaluate("tucker", link, trials=50)
    (row,), batch = found.rows, link[0]
    fit = bd.Tucker()(*batch[:4])
    ours, true = (bd.cascade(x.H, x.G, batch.design.S) for x in (fit, batch))
    errors = ((ours - true).abs().square().sum((1, 2, 3)) / true.abs().square().sum((1, 2, 3))).mean(0)
    assert [row[f"nmse_cascade_stream{m}_db"] for m in (1, 2)] == pytest.approx(
        (10 * errors.log10()).tolist(), abs=1e-2
    )
    assert row["nmse_worst_stream_db"] > row["nmse_cascade_db"] + 20
    assert "worst stream" in repr(found)
    alphabet = bd.Constellation("64psk")
    wrong = (alphabet.decide(fit.X[:, 1:]) != alphabet.decide(batch.X[:, 1:])).sum((0, 1)).tolist()
    assert [row["ser_stream1"], row["ser_stream2"]] == pytest.approx([count / 150 for count in wrong])
    assert (row["symbol_errors"], row["symbols"], row["bits"]) == (sum(wrong), 300, 1800)


def test_a_receivers_own_flags_are_counted():
    def doubting(Y, *arguments):
        fit, fourth = copy.copy(bd.Tucker()(Y, *arguments)), torch.arange(len(Y)) % 4 == 0
        vars(fit).update(bad_fit=fourth, ill_posed=~fourth, rescued=~fourth)
        return fit

    found = bd.evaluate({"doubting": doubting, "plugin": Noisy()}, LINK, snr_db=10, trials=16)
    assert [(row.get("bad_fit"), row.get("rescued")) for row in found.rows] == [(0.25, 12), (None, None)]
    assert found.rows[0]["ill_posed"] == 0.75
    assert "flagged" in repr(found)


def test_infinite_bounds_are_counted_beside_the_median():
    def sometimes_blocked(system, trials, random):
        H, G = bd.Rayleigh()(system, trials, random)
        G[:2, :, :, 1] = 0
        return H, G

    found = bd.evaluate("crb", replace(LINK, channel=sometimes_blocked, batch_size=20), snr_db=10, trials=20)
    assert (found.rows[0]["nmse_cascade_db"], found.rows[0]["infinite"]) == (np.inf, 2)
    assert -20 < found.rows[0]["nmse_cascade_median_db"] < -10
    assert "no finite value" in repr(found)


def test_each_method_stops_on_its_own_errors():
    receivers = {"poor": bd.Tucker(layers=1, start="random"), "good": "zf", "bound": "crb"}
    poor, good, bound = bd.evaluate(receivers, LINK, snr_db=18, trials=4000, min_errors=20).rows
    assert min(poor["symbol_errors"], good["symbol_errors"]) >= 20
    assert poor["trials"] == 8 < good["trials"] == bound["trials"] < 4000


def test_simulators_that_differ_become_a_column():
    links = [bd.Simulator(replace(SYSTEM, K=K), batch_size=4) for K in (10, 20)]
    assert [row["vary.system.K"] for row in bd.evaluate("zf", links, trials=4).rows] == [10, 20]


def test_whatever_may_have_learned_meets_only_the_test_users_of_a_bank():
    rng, seen = np.random.default_rng(0), []
    G = normal(rng, 14, 4, 2)

    class Watched(bd.Bank):
        def __call__(self, *arguments):
            seen.append(self.users)
            return super().__call__(*arguments)

    link = replace(LINK, channel=Watched(normal(rng, 1, 3, 4), G), snr_db=10)
    trained = bd.train(network(), link, **BRIEFLY)
    assert {"train", "validation"} <= set(seen) and "test" not in seen  # noqa: PT018
    for receiver, users in ((trained, "test"), (bd.Tucker(), None)):
        bd.evaluate([receiver], link, trials=2)
        assert seen[-1] == users


def test_dropout_acts_in_training_alone_and_the_rival_has_the_plugins_depth():
    receiver, design = bd.train(Noisy(), LINK, **BRIEFLY)
    rows = bd.evaluate([(receiver.train(), design)], LINK, snr_db=10, trials=8, rivals=["equal_depth"]).rows
    assert receiver.modes == {(True, True), (False, False)}
    assert receiver.training
    assert [(row["iterations"], "unconverged" in row) for row in rows] == [(2, False)] * 2
    torch.testing.assert_close(bd.train(Noisy(), LINK, **BRIEFLY)[1].P, design.P, rtol=0, atol=0)


def test_a_saved_model_opens_in_python_and_in_every_command(bdris):
    receiver, design = bd.train(Noisy(layers=1), LINK, **BRIEFLY)
    bd.save("model.npz", receiver, design)
    with pytest.raises(bd.BdrisError, match="already exists"):
        bd.save("model.npz", receiver, design)
    assert "register('receiver', 'Noisy')" in bdris("evaluate model=model.npz", fails=True)
    assert bd.load("model.npz", Noisy(layers=1))[0].gain == receiver.gain != 0.8

    bd.register("receiver", "Noisy")(
        type("Noisy", (Noisy,), {"__init__": lambda self, layers=2: Noisy.__init__(self, layers)})
    )
    loaded, _ = bd.load("model.npz")
    assert (loaded.training, loaded.layers) == (False, 1)
    assert "warning" not in bdris("evaluate model=model.npz snr_db=[10] trials=8 plot.metrics=[] output_dir=out")
    batch = replace(LINK, design=design, snr_db=10, batch_size=500)[0].select(slice(8))
    assert results("out")[0]["nmse_cascade_db"] == pytest.approx(error_db(loaded, batch), abs=1e-3)
    np.savez("capture.npz", Y=batch.Y, P=design.P, W=design.W)
    assert "fixed depth" in bdris("estimate model=model.npz input=capture.npz output=estimate.npz")
    assert "M_R=3" in bdris("check model=model.npz")


def test_an_option_that_is_set_afterwards_is_stored_for_a_registered_receiver_too(tmp_path):
    @bd.register("receiver", "cautious")
    class Cautious(bd.Tucker):
        def __init__(self, layers=3, ridge=1.0):
            super().__init__(layers=layers, ridge=ridge)

    receiver = Cautious().truncated(2)
    receiver.ridge = 4.0
    bd.save(tmp_path / "model.npz", receiver, LINK.fixed_design)
    loaded, _ = bd.load(tmp_path / "model.npz")
    assert (type(loaded), loaded.layers, loaded.ridge) == (Cautious, 2, 4.0)


def test_a_model_from_python_knows_its_channel_in_the_commands(bdris):
    bd.save("model.npz", network(), LINK.fixed_design, replace(LINK, channel=bd.Rician(), stream_gains_db=[0, -3]))
    call = "evaluate model=model.npz snr_db=[10] trials=2 plot.metrics=[] channel=rician stream_gains_db=[0,-3]"
    assert "warning" not in bdris(call)
    assert "tested with channel.k_factor_db=3 " in bdris(f"{call} channel.k_factor_db=3")


def test_a_receiver_without_the_design_that_it_learned_brings_a_warning():
    with pytest.warns(bd.BdrisWarning, match="Give the pair"):
        bd.evaluate(bd.load("rayleigh-k16")[0], bd.Simulator(batch_size=2), trials=2)


def test_a_model_trained_by_hand_opens_too(bdris):
    bd.save("model.npz", bd.Tucker(layers=2, learn=["decisions"], modulation="qpsk"), LINK.fixed_design)
    bdris("evaluate model=model.npz snr_db=[10] trials=2 plot.metrics=[] output_dir=out")
    assert [results("out")[0][name] for name in ("N", "K", "Q", "modulation")] == [4, 10, 2, "qpsk"]
    with pytest.raises(bd.BdrisError, match="decides qpsk"):
        bd.evaluate([bd.load("model.npz")], LINK, snr_db=10)


@pytest.mark.usefixtures("without_figures")
def test_a_folder_resumes_its_own_run_and_refuses_other_weights(bdris):
    receiver = network()
    bd.evaluate([receiver], LINK, snr_db=10, trials=4, folder="runs/0")
    grown = bd.evaluate([receiver], LINK, snr_db=10, trials=12, folder="runs/0")
    bd.evaluate([receiver], replace(LINK, seed=1), snr_db=10, trials=12).save("runs/1.csv")
    assert results("runs/0")[0]["trials"] == grown.rows[0]["trials"] == 12
    assert "Merged 1 run" in bdris("report runs=runs plot.metrics=[]")
    receiver.learned["step"].data += 0.1
    with pytest.raises(bd.BdrisError, match="another run"):
        bd.evaluate([receiver], LINK, snr_db=10, trials=12, folder="runs/0")


def sweeping(*arguments, layers=None):
    return bd.Tucker(layers=layers or DEPTH)(*arguments)


class Sweeping:
    def __init__(self, layers):
        self.layers = layers

    def receive(self, *arguments):
        return sweeping(*arguments, layers=self.layers)


@pytest.mark.parametrize(
    "make", [lambda n: partial(sweeping, layers=n), lambda n: Sweeping(n).receive, lambda _: sweeping]
)
def test_a_folder_tells_functions_apart_by_what_is_bound_to_them_and_by_their_globals(make):
    first = Fingerprint(make(1)).digest
    assert Fingerprint(make(1)).digest == first
    with pytest.MonkeyPatch.context() as patch:
        if make(2) is sweeping:
            patch.setitem(globals(), "DEPTH", 2)
        assert Fingerprint(make(2)).digest != first


def test_the_priors_of_a_rival_know_the_gains_of_the_streams():
    link = replace(LINK, channel=bd.Bank(*(normal(np.random.default_rng(0), 900, *s) for s in [(3, 4), (4, 2)])))
    link = replace(link, stream_gains_db=[0, -20], snr_db=5, batch_size=40)
    told = bd.CovarianceTucker(torch.eye(12), torch.tensor([1, 0.01]).repeat(4).diag(), layers=4)
    fitted, true = bd.evaluate([{"name": "covariance", "layers": 4}, told], link, trials=40).rows
    assert fitted["nmse_worst_stream_db"] == pytest.approx(true["nmse_worst_stream_db"], abs=0.2)


def test_each_link_fits_the_priors_of_a_named_receiver_afresh():
    prior, links = bd.GaussianPrior(), [replace(LINK, channel=bd.Rayleigh(spatial_correlation=r)) for r in (0.9, 0)]
    receivers = [{"name": "tucker", "layers": 2, "priors": {"G": prior}}]
    after, alone = (bd.evaluate(receivers, some, snr_db=0, trials=8).rows[-1] for some in (links, links[1]))
    assert (after["nmse_cascade_db"], prior.fitted) == (alone["nmse_cascade_db"], False)


def test_a_test_on_the_training_users_brings_a_warning():
    bank = bd.Bank(*(normal(np.random.default_rng(0), 14, *shape) for shape in [(3, 4), (4, 2)]))
    with pytest.warns(bd.BdrisWarning, match="users it has seen"):
        bd.evaluate([network()], replace(LINK, channel=bank.part("train")), snr_db=10, trials=2)


@pytest.mark.parametrize(("name", "gain"), [("dft", "6.0"), ("symmetric_dft", "12.0")])
def test_a_design_that_amplifies_brings_a_warning(name, gain):
    design = bd.make_design(name, SYSTEM)
    with pytest.warns(bd.BdrisWarning, match=rf"'loud' changes the signal's power by \+{gain} dB"):
        bd.evaluate({"loud": ("zf", replace(design, S=2 * design.S))}, LINK, snr_db=10, trials=2)


def test_a_model_keeps_its_hardware_through_loading_training_and_saving():
    link = replace(LINK, hardware=bd.Impairments(coupling=0.2).hardware(4))
    bd.save("first.npz", network(), link.fixed_design, link)
    bd.save("copy.npz", *bd.load("first.npz"))
    bd.save("bare.npz", network(), link.fixed_design)
    with pytest.warns(bd.BdrisWarning, match="only the design learns"):
        bd.save("trained.npz", *bd.train(bd.load("bare.npz")[0], link, **BRIEFLY))
    for name in ("copy.npz", "trained.npz"):
        torch.testing.assert_close(bd.read_hardware(name).coupling, link.hardware.coupling)


def test_the_rows_of_a_symmetric_design_name_its_calibration_blocks():
    link = replace(LINK, design="symmetric_dft", cal_blocks=2)
    found = bd.evaluate("tucker", link, snr_db=10, trials=2, rivals=["bound"])
    assert [(row["design"], row["slots"]) for row in found.rows] == [("symmetric_dft+2", 2 * 12 * 4)] * 2
    assert "composite" in repr(found)


def test_a_model_with_priors_warns_of_a_capture_without_S(bdris):
    design, batch = LINK.fixed_design, LINK[0]
    bd.save("model.npz", bd.Tucker(layers=1, priors={"H": bd.GaussianPrior(torch.eye(12))}), design)
    for name, static in (("bare", {}), ("whole", {"S": design.S})):
        np.savez(name, Y=batch.Y, P=design.P, W=design.W, **static)
        said = bdris(f"estimate model=model.npz input={name}.npz output={name}.mat")
        assert ("save S with the capture" in said) == (not static)


def test_training_in_a_folder_is_not_repeated():
    first = bd.train(network(), LINK, folder="run", logger=False, **BRIEFLY)
    files = {path: path.stat().st_mtime_ns for path in (Path("run/model.npz"), Path("run/design.mat"))}
    with pytest.warns(bd.BdrisWarning, match="its weights were loaded"):
        again = bd.train(network(), LINK, folder="run", logger=False, **BRIEFLY)
    assert files == {path: path.stat().st_mtime_ns for path in files}, "other runs know these by their digests"
    torch.testing.assert_close(first[0].state_dict(), again[0].state_dict())
    torch.testing.assert_close(first[1].P, bd.load("run/model.npz")[1].P)
    with pytest.raises(bd.BdrisError, match=r"differs in train\.lr"):
        bd.train(network(), LINK, folder="run", logger=False, lr=0.1, **BRIEFLY)


@pytest.mark.filterwarnings("ignore:::lightning")
def test_a_users_own_trainer_gives_what_train_gives():
    options = {"max_steps": 6, "logger": False, "enable_checkpointing": False, "accelerator": "cpu"}
    learner = bd.Learner(network(), bd.LearnedDesign(LINK.fixed_design))
    lightning.Trainer(**options).fit(learner, bd.TrainingData(LINK, validate_every=3, validation_trials=8))
    expected = bd.train(network(), LINK, **BRIEFLY)
    torch.testing.assert_close(learner.result()[1].P, expected[1].P, atol=1e-4, rtol=0)

    fixed = bd.Learner(network())
    lightning.Trainer(**options).fit(fixed, DataLoader(replace(LINK, split="train"), batch_size=None))
    assert fixed.result()[0].learned["step"].any()


def test_accumulation_adds_the_gradients_of_different_batches():
    start, options = network(), {"learn": [], "optimizer": "sgd", "lr": 0.01, "clip": 1e6, "steps": 1}
    source = replace(LINK, split="train")
    (sum(bd.Learner(start).loss(source[index]) for index in (0, 1)) / 2).backward()
    trained, _ = bd.train(network(), LINK, trainer={"accumulate_grad_batches": 2, "limit_val_batches": 0}, **options)
    torch.testing.assert_close(trained.learned["step"], -0.01 * start.learned["step"].grad, atol=1e-6, rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bd.evaluate([bd.Tucker]), "not a receiver"),
        (lambda: bd.evaluate(["tuker"]), "Did you mean 'tucker'"),
        (lambda: bd.evaluate([bd.Tucker(), bd.Tucker()]), "its own label"),
        (lambda: bd.evaluate("tucker", LINK), "Give the points"),
        (lambda: bd.evaluate("tucker", SYSTEM), "give a bd.Simulator"),
        (lambda: bd.evaluate("tucker", bd.Simulator(bd.System(K=7))), "Raise K to 8"),
        (lambda: bd.evaluate("tucker", rivals=["papper"]), "Did you mean 'paper'"),
        (lambda: bd.train(network(), LINK, step=3), "option of train"),
        (lambda: bd.train(bd.Tucker(layers=2), LINK, learn=["step"]), "has no 'step'"),
        (lambda: bd.train(bd.Tucker(layers=2), LINK, learn=[]), "Nothing is set to learn"),
        (lambda: bd.train(network(), LINK, logger="csv"), "needs a folder"),
        (lambda: bd.train(network(), LINK, trainer={"max_steps": 3}), "Use steps"),
        (lambda: bd.save("model.npz", network().truncated(1), LINK.fixed_design), "as it was made"),
        (lambda: bd.save("model.pt", network(), LINK.fixed_design), "end in .npz"),
        (lambda: bd.save("model.npz", network(), replace(LINK, design="random")[0].design), "for each trial"),
    ],
)
def test_a_mistake_names_its_remedy(call, message):
    with pytest.raises(bd.BdrisError, match=message):
        call()
    assert not list(Path().iterdir())
