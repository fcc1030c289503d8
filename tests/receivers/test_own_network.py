"""A user's own module as a prior."""

import re
from dataclasses import replace

import pytest
import torch
from torch import nn

import bdris_torch as bd
from bdris_torch import registry
from tests.literal import SMALL, db, draw, error_db
from tests.running import ROOT

PLACES = {bd.Tucker: ("H", "G", "X", "cascade"), bd.Pakron: ("G", "X", "cascade")}
EACH_PLACE = [(make, place) for make, places in PLACES.items() for place in places]


class Spy(nn.Module):
    """An identity with a parameter, which keeps what it is shown."""

    def __init__(self):
        super().__init__()
        self.shrink, self.seen = nn.Parameter(torch.zeros(())), []

    def forward(self, estimate, variance):
        self.seen.append((estimate.detach(), variance.detach()))
        return estimate - self.shrink * variance * estimate


@pytest.mark.parametrize(("make", "place"), EACH_PLACE)
@pytest.mark.parametrize("options", [{"layers": 3}, {"layers": 2, "ridge": 1}, {}], ids=str)
def test_an_identity_gives_the_classical_receiver_and_gets_gradients(make, place, options):
    b, net = draw(), Spy()
    ours, classical = make(priors={place: net}, **options)(*b[:4]), make(**options)(*b[:4])
    for name in ("H", "G", "X", "iterations"):
        torch.testing.assert_close(getattr(ours, name), getattr(classical, name), rtol=0, atol=1e-12)
    bd.cascade_nmse(ours, b, b.design).sum().backward()
    assert net.shrink.grad.abs() > 0


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_a_module_sees_the_manuals_shapes_at_unit_power(scale):
    b, nets, s = draw(), {place: Spy() for place in PLACES[bd.Tucker]}, SMALL
    bd.Tucker(layers=1, priors=nets)(scale * b.Y, b.design)
    shapes = {"H": (s.M_R, s.N), "G": (s.I, s.N, s.M_T), "X": (s.T, s.M_T), "cascade": (s.I, s.M_R, s.N, s.M_T)}
    for place, net in nets.items():
        ((estimate, variance),) = net.seen
        assert estimate.shape == variance.shape == (3, *shapes[place])
        assert float(estimate.abs().square().mean()) == pytest.approx(1, abs=0.2 if place == "X" else 1e-9)


def test_the_variance_is_that_of_the_error():
    b, cascade, X = draw(bd.System(), "dft", 20, 200), Spy(), Spy()
    bd.Tucker(layers=3, priors={"cascade": cascade, "X": X})(*b[:4])
    truth = bd.cascade(b.H, b.G, b.design)
    truth = truth / truth.abs().square().mean((1, 2, 3, 4), keepdim=True).sqrt()
    for net, true in ((cascade, truth), (X, b.X)):
        estimate, variance = net.seen[-1]
        assert db((estimate - true).abs().square()) == pytest.approx(db(variance), abs=1)


@pytest.mark.parametrize("make", PLACES)
def test_a_module_that_knows_the_cascade_is_real_removes_the_noise_across_it(make):
    def real_channels(s, trials, random):
        return random.normal(trials, s.M_R, s.N).real * 2**0.5 + 0j, random.normal(trials, s.I, s.N, s.M_T).real + 0j

    class Real(nn.Module):
        def forward(self, estimate):
            return estimate.real + 0j

    design = bd.make_design("dft", bd.System())
    b = draw(bd.System(pilot_rows=4), bd.Design(design.P, design.W), 20, 50, channel=real_channels)
    gain = error_db(make(layers=3), b) - error_db(make(layers=3, priors={"cascade": Real()}), b)
    assert gain > (2.5 if make is bd.Tucker else 1)


def test_each_layer_may_have_its_own_module():
    first, last = Spy(), Spy()
    receiver = bd.Tucker(layers=3, priors={"G": [first, None, last]})
    receiver(*draw(replace(SMALL, fresh_symbols=True))[:4])
    assert (len(first.seen), len(last.seen), len(list(receiver.parameters()))) == (1, 1, 2)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"G": nn.Flatten()}, r"prior for G, a Flatten.*shape \(3, 4, 6, 2\).*returned.*\(3, 48\)"),
        ({"H": nn.Linear(5, 5)}, r"prior for H, a Linear, failed.*net\(estimate, variance\)"),
        ({"g": nn.Identity()}, "Choose from: H, G, X, cascade"),
        ({"G": nn.Identity}, "an instance of nn.Module"),
        ({"G": [nn.Identity()]}, "1 priors for G, but layers is 2"),
        (nn.Identity(), "say where it acts"),
    ],
)
def test_a_module_that_does_not_suit_gets_a_clear_error(priors, message):
    with pytest.raises(bd.BdrisError, match=message):
        bd.Tucker(layers=2, priors=priors)(*draw()[:4])


def test_pakron_refuses_a_prior_that_has_nothing_to_act_on():
    with pytest.raises(bd.BdrisError, match="cascade, or use Tucker"):
        bd.Pakron(priors={"H": nn.Identity()})


def test_the_network_of_the_manual_learns_a_gain(monkeypatch, tmp_path):
    monkeypatch.setitem(registry.REGISTERED, "prior", {})
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/how-to/own-network.md").read_text(encoding="utf-8")
    program, names = "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {}
    for whole, short in {
        "steps=200": "steps=40",
        "trials=500": "trials=100",
        ', "covariance": "covariance"': "",
    }.items():
        program = program.replace(whole, short)
    exec(program, names)
    errors = {row["receiver"]: row["nmse_cascade_median_db"] for row in names["results"].rows if row["snr_db"] == 0}
    assert errors["with the network"] < errors["without"] - 0.8
