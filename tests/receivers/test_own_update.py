"""A user's own module as the update of a factor."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import bdris_torch as bd
from bdris_torch import registry
from bdris_torch.files.arrays import read_arrays
from tests.literal import SMALL, assert_right_gradients, draw, error_db
from tests.released.grid import covariance
from tests.released.second_grid import LINKS, Shrink, batch_of, taught

pytestmark = pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")


class Solve(nn.Module):
    def forward(self, equations):
        return equations.solve()


class Descend(nn.Module):
    """Steepest descent with an exact line search, times a gain that can learn. It never solves."""

    def __init__(self, steps=1):
        super().__init__()
        self.steps, self.gain = steps, nn.Parameter(torch.ones(()))

    def forward(self, equations):
        x = equations.value
        for _ in range(self.steps):
            d = equations.rhs - equations.apply(x)
            x = x + self.gain * d * dot(d, d) / dot(d, equations.apply(d)).clamp_min(1e-30)
        return x


class Spy(nn.Module):
    def forward(self, equations):
        self.equations = equations
        return equations.value


def dot(x, y):
    return (x.conj() * y).real.sum(tuple(range(1, x.ndim)), keepdim=True)


def everywhere(module):
    return dict.fromkeys("HXG", module)


RECEIVERS = {
    "three layers": lambda **own: bd.Tucker(layers=3, **own),
    "to convergence": lambda **own: bd.Tucker(max_sweeps=60, **own),
    "learned": lambda **own: taught(
        bd.Tucker(layers=3, ridge=1, learn=["step", "momentum", "ridge", "decisions"], decide=True, **own)
    ),
    "priors": lambda **own: bd.Tucker(layers=2, priors={"H": bd.GaussianPrior(covariance(12)), "G": Shrink()}, **own),
}


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("name", RECEIVERS)
def test_returning_the_solve_is_the_classical_receiver_to_the_last_bit(name, link):
    batch, make = batch_of(link), RECEIVERS[name]
    for arguments in (batch[:3], batch[:4]):
        with torch.no_grad():
            classical, own = make()(*arguments), make(updates=everywhere(Solve()))(*arguments)
        for field in ("H", "G", "X", "iterations", "converged", "bad_fit", "rescued", "residual"):
            assert torch.equal(getattr(own, field), getattr(classical, field)), field


@pytest.mark.parametrize(("make", "places"), [(bd.Pakron, "G"), (bd.Hybrid, "HXG")])
def test_pakron_and_the_hybrid_take_updates_too(make, places):
    batch = draw()
    classical = make(layers=3)(*batch[:4])
    assert torch.equal(make(layers=3, updates=dict.fromkeys(places, Solve()))(*batch[:4]).G, classical.G)
    assert not torch.allclose(make(layers=3, updates={"G": Spy()})(*batch[:4]).G, classical.G)


@pytest.mark.parametrize("link", [link for link in LINKS if not batch_of(link).design.cal_blocks])
@pytest.mark.parametrize("place", "HXG")
def test_the_equations_are_those_of_the_model_written_out(place, link):
    """The receiver starts from given factors that no update moves, so the residual energy is known exactly."""
    b, spy = batch_of(link), Spy()
    design, truth = b.design, {"H": b.H, "G": b.G + 0.3, "X": b.X}
    bd.Tucker(layers=1, updates=everywhere(Spy()) | {place: spy})(*b[:4], initial=tuple(truth.values()))
    equations = spy.equations

    def residual(x):
        H, G, X = (truth | {place: x}).values()
        X = X if X.ndim == 4 else X.unsqueeze(1).expand(-1, G.shape[1], -1, -1)
        theta, W = design.scattering.reshape(-1, 4, 4), design.W.reshape(-1, 2)
        return (b.Y - torch.einsum("bra,kan,binm,km,bitm->bikrt", H, theta, G, W, X)).abs().square().sum()

    def quadratic(x):
        return (dot(x, equations.apply(x)) - 2 * dot(x, equations.rhs)).sum()

    unit = (equations.value / truth[place]).real.mean()
    torch.testing.assert_close(equations.value, unit * truth[place])
    other = truth[place].flip(-2) * 1j
    in_noise_variances = (quadratic(unit * other) - quadratic(equations.value)) / equations.noise_var
    torch.testing.assert_close(in_noise_variances, (residual(other) - residual(truth[place])) / b.noise_var)
    if place != "X" or len(b.pilots) == 1:
        torch.testing.assert_close(equations.apply(equations.solve()), equations.rhs)


@pytest.mark.parametrize("T", [2, 8])
def test_without_a_given_noise_variance_it_is_measured(T):
    batch, given, measured = draw(bd.System(T=T), snr_db=10, trials=20), Spy(), Spy()
    bd.Tucker(layers=9, updates={"G": [None] * 8 + [given]})(*batch[:4])
    bd.Tucker(layers=9, updates={"G": [None] * 8 + [measured]})(*batch[:3])
    assert (measured.equations.noise_var / given.equations.noise_var).mean() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("update", [Descend(3), "iterative"], ids=["descend", "iterative"])
@pytest.mark.parametrize("sizes", [{}, {"pilot_rows": 2}, {"pilot_rows": 5}, {"fresh_symbols": True}], ids=str)
def test_an_update_that_never_solves_factorises_nothing_and_reaches_the_answer(update, sizes, monkeypatch):
    batch, calls, cholesky = draw(replace(SMALL, K=30, **sizes), snr_db=20), [], torch.linalg.cholesky_ex
    classical = error_db(bd.Tucker(), batch)
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda *a, **k: calls.append(1) or cholesky(*a, **k))
    bd.Tucker(layers=0)(*batch[:4])
    in_the_start = len(calls)
    with torch.no_grad():
        assert error_db(bd.Tucker(layers=12, updates=everywhere(update)), batch) == pytest.approx(classical, abs=0.1)
    assert len(calls) == 2 * in_the_start


def test_a_module_that_works_in_place_is_not_mistaken_for_the_solve():
    class Halve(nn.Module):
        def __init__(self, in_place):
            super().__init__()
            self.in_place = in_place

        def forward(self, equations):
            equations.value.zero_(), equations.rhs.zero_(), equations.noise_var.zero_()
            return equations.solve().mul_(0.5) if self.in_place else 0.5 * equations.solve()

    batch = draw()
    one, other = (bd.Tucker(layers=2, ridge=1, updates=everywhere(Halve(way)))(*batch[:4]) for way in (True, False))
    assert torch.equal(one.G, other.G)
    assert bd.cascade_nmse(one, batch, batch.design).mean() == pytest.approx(0.25, abs=0.05)


@pytest.mark.parametrize("design", ["random_fixed", "reciprocal"])
def test_gradients_reach_the_module_the_signal_and_the_design(design):
    batch = draw(bd.System(N=2, M_R=2, I=2, K=5, T=3, Q=1), design, trials=1)
    receiver = bd.Tucker(layers=2, updates={"H": "iterative", "G": Descend()}).double()

    def outputs(gain, Y, W):
        design = bd.Design.from_scattering(batch.design.scattering, W)
        return torch.func.functional_call(receiver, {"updates.G.gain": gain}, (Y, design)).G

    inputs = [x.clone().requires_grad_() for x in (torch.tensor(0.9).double(), batch.Y, batch.design.W)]
    assert_right_gradients(outputs, inputs)


def test_an_update_trains_with_the_design_and_is_saved_by_its_name(tmp_path, monkeypatch):
    monkeypatch.setitem(registry.REGISTERED, "update", {})

    @bd.register("update", "descend")
    class Mine(Descend):
        def __init__(self, steps=1):
            super().__init__(steps)

    link = bd.Simulator(SMALL, "random_fixed", batch_size=8)
    receiver = bd.Tucker(layers=2, updates={"G": [Mine(2), {"name": "descend"}], "H": "iterative"})
    receiver, design = bd.train(receiver, link, steps=4, validate_every=4, validation_trials=16, progress=False)
    assert all(update.gain != 1 for update in receiver.updates["G"])
    assert not torch.allclose(design.P, link.fixed_design.P.to(design.P))

    bd.save(tmp_path / "a.npz", receiver, design)
    loaded, batch = bd.load(tmp_path / "a.npz")[0], link.draw(0, design)
    assert read_arrays(tmp_path / "a.npz")["format_version"] == 3
    assert [update.steps for update in loaded.updates["G"]] == [2, 1]
    torch.testing.assert_close(loaded(*batch[:4]).G, receiver(*batch[:4]).G)
    monkeypatch.setitem(registry.REGISTERED, "update", {})
    with pytest.raises(bd.BdrisError, match="needs --plugin"):
        bd.load(tmp_path / "a.npz")


def test_a_stored_model_of_version_3_gives_what_it_gave():
    folder = Path(__file__).parents[1] / "files/stored/v3"
    (receiver, design), stored = bd.load(folder / "updates_model.npz"), np.load(folder / "updates_signal.npz")
    assert (receiver.rescue, list(receiver.updates)) == (False, ["G"])
    np.testing.assert_allclose(receiver(stored["Y"], design).G, stored["G"], atol=1e-8)


class Returns(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, equations):
        return self.function(equations)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"updates": Solve()}, "say where it acts"),
        ({"updates": {"cascade": Solve()}}, "Unknown place for an update"),
        ({"updates": {"G": Solve}}, "an instance of nn.Module"),
        ({"updates": {"G": "iterativ"}}, "Did you mean 'iterative'"),
        ({"updates": {"G": [Solve()] * 3}}, "3 updates for G, but layers is 2"),
        ({"updates": {"G": bd.SparsePrior()}}, "is a prior, not an update"),
        ({"updates": {"G": "iterative"}, "priors": {"G": bd.SparsePrior()}}, "cannot be iterative"),
        ({"updates": {"G": Shrink()}}, r"failed when called as update\(equations\)"),
        ({"updates": {"G": Returns(lambda e: e.value.real)}}, "returned torch.float64"),
        ({"updates": {"H": Returns(lambda e: e.value.mT)}}, "same shape"),
        ({"updates": {"X": Returns(lambda e: e.apply(e.value[0]))}}, "of the shape of value"),
        ({"updates": {"X": Returns(lambda e: None)}}, "returned a NoneType"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises(bd.BdrisError, match=message):
        bd.Tucker(layers=2, **options)(*draw()[:4])


def test_pakron_says_which_steps_it_lacks():
    with pytest.raises(bd.BdrisError, match="update for G alone"):
        bd.Pakron(updates={"H": Solve()})


def test_an_update_that_breaks_one_trial_fails_only_that_trial():
    spoil = Returns(lambda e: e.solve().index_fill(0, torch.tensor([1]), torch.nan))
    batch = draw()
    estimate = bd.Tucker(layers=4, updates={"G": spoil})(*batch[:4])
    assert estimate.failed.tolist() == [False, True, False]
    torch.testing.assert_close(estimate.G[::2], bd.Tucker(layers=4)(*batch[:4]).G[::2])


@pytest.mark.parametrize("kind", ["updates", "priors"])
def test_a_module_of_single_precision_survives_the_rescue_in_double(kind):
    class Layered(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(1, 1).requires_grad_(False)

        def forward(self, given):
            x = given.solve() if kind == "updates" else given
            return x * (1 + 0 * self.layer(x.abs().unsqueeze(-1)).squeeze(-1))

    batch = bd.Simulator(bd.System(N=4, Q=2, K=4, M_R=3), stream_gains_db=[0, -20], snr_db=40, batch_size=2)[0]
    assert bd.Tucker(max_sweeps=150, **{kind: everywhere(Layered())})(*batch[:4]).rescued.any()
