import pytest
import torch

import bdris_torch as bd
from bdris_torch.fidelity.correlation import Psi
from bdris_torch.solvers.starts import whitening_filter
from bdris_torch.solvers.tuning import LEARNABLE
from tests.literal import draw

both = pytest.mark.parametrize("make", [bd.Tucker, bd.Pakron])


def loss(receiver, batch):
    return bd.cascade_nmse(receiver(batch.Y, batch.design), batch, batch.design.S).log().mean()


@both
@pytest.mark.parametrize("ridge", [0, 1])
@pytest.mark.parametrize("shared", [False, True])
def test_untrained_it_is_the_classical_algorithm_to_the_last_bit(make, ridge, shared):
    batch = draw(dtype=torch.complex64)
    classical = make(layers=4, ridge=ridge)(batch.Y, batch.design)
    network = make(layers=4, ridge=ridge, learn=LEARNABLE, shared=shared)(batch.Y, batch.design)
    assert all(torch.equal(getattr(classical, name), getattr(network, name)) for name in "HGX")


@both
@pytest.mark.parametrize("name", LEARNABLE)
def test_each_quantity_has_its_own_switch_and_a_gradient_that_helps(make, name):
    batch, receiver = draw(snr_db=8, trials=16), make(layers=3, learn=[name])
    (parameter,) = receiver.parameters()
    assert len(parameter) == (1 if name == "start" else 3)
    before = loss(receiver, batch)
    before.backward()
    direction = -parameter.grad.sign()
    with torch.no_grad():
        parameter += 1e-3 * (direction.clamp_min(0) if name == "ridge" else direction)
    assert loss(receiver, batch) < before


@both
def test_the_learned_values_have_the_right_gradient(make):
    batch, receiver = draw(snr_db=10, trials=2), make(layers=2, ridge=1, learn=LEARNABLE, modulation="8psk").double()
    names, shapes = zip(*((name, p.shape) for name, p in receiver.named_parameters()), strict=True)

    def channels(*values):
        return torch.func.functional_call(receiver, dict(zip(names, values, strict=True)), (batch.Y, batch.design)).G

    torch.manual_seed(0)
    values = [torch.full(shape, 0.2, dtype=torch.float64, requires_grad=True) for shape in shapes]
    assert torch.autograd.gradcheck(channels, values, fast_mode=True)


@pytest.mark.parametrize("design", ["random", "dft"])
def test_the_learned_start_is_the_filter_that_it_claims_to_be(design):
    batch, weight = draw(bd.System(), design, trials=1), torch.tensor(0.7, dtype=torch.float64)
    P, W = batch.design.P.reshape(1, 32, 16), batch.design.W[None]
    psi = (W[..., None] * P[:, :, None]).flatten(2)[0]
    whitener = torch.linalg.inv(torch.eye(32) + weight * psi @ psi.mH / 32)
    operator = Psi.of(P, W, same_for_all=True)
    operator = operator.as_orthogonal() if design == "dft" else operator
    Z, norms = whitening_filter(operator.fidelity(batch.Y), weight)
    torch.testing.assert_close(Z, operator.fidelity(torch.einsum("kl,bilrt->bikrt", whitener, batch.Y)).Z)
    torch.testing.assert_close(norms.flatten(), (psi.mH @ whitener @ psi).diagonal().real)


def test_a_start_that_cannot_learn_is_refused():
    for make, options in ((bd.Tucker, {"start": "random"}), (bd.Hybrid, {})):
        with pytest.raises(bd.BdrisError, match="start from learn"):
            make(layers=2, learn=["start"], **options)


def test_a_truncated_backward_pass_reaches_only_the_last_layers():
    batch = draw()
    full, truncated = (bd.Tucker(layers=4, learn=["step"], backward_layers=count) for count in (None, 2))
    for receiver in (full, truncated):
        loss(receiver, batch).backward()
    assert full.learned["step"].grad.all()
    assert not truncated.learned["step"].grad[:2].any()
    torch.testing.assert_close(truncated.learned["step"].grad[2:], full.learned["step"].grad[2:])


def test_the_symbols_returned_are_those_before_decisions():
    batch, receiver = draw(snr_db=20), bd.Tucker(layers=4, learn=["decisions"]).requires_grad_(False)
    receiver.learned["decisions"][:] = torch.tensor([1.0, -10.0])
    assert (receiver(batch.Y, batch.design).X[:, 1:].abs() - 1).abs().mean() > 1e-3
