"""Large links, whose normal matrices are applied and not formed. Most tests call small links large."""

from dataclasses import replace

import pytest
import torch

import bdris_torch as bd
from bdris_torch.fidelity import matrix_free
from bdris_torch.fidelity.direct import DirectOperator
from bdris_torch.fidelity.equations import Implicit
from bdris_torch.fidelity.factors import Factors, side_by_side
from bdris_torch.fidelity.interface import equations_for
from bdris_torch.fidelity.operators import matrix_free_operator_of, operator_of
from bdris_torch.files.models import read_model
from bdris_torch.system import design as design_module
from bdris_torch.system.design import Grouped
from tests.literal import db, draw
from tests.stand_in.receivers import HalfStep

SYSTEM = bd.System(N=16, M_T=4, M_R=8, K=32, T=8, Q=4)
ITERATIVE = {"H": "iterative", "G": "iterative"}
DIRECT, OFFSETS = bd.DirectLink(off_blocks=0), bd.FrequencyOffsets(largest=2)
ON_A_LINK = {"direct": True, "offsets": True}


@pytest.fixture
def all_large(monkeypatch):
    return lambda: monkeypatch.setattr(matrix_free, "LARGE", 1)


@pytest.fixture
def no_matrix(monkeypatch):
    for product in (matrix_free.ProductForA, matrix_free.ProductForG):
        monkeypatch.delattr(product, "formed")


def random_equations(design, fresh, factor):
    """The equations of a factor at a random point, and the residual energy written out as a function of it."""
    system = bd.System(N=6, M_T=2, M_R=3, K=7, T=4, Q=2, fresh_symbols=fresh)
    b, torch_rng = draw(system, design, trials=2), torch.Generator().manual_seed(0)
    shapes = (2, 3, 6), (2, 4, system.streams), (2, system.I, 12)
    at = Factors(*(torch.randn(shape, dtype=b.Y.dtype, generator=torch_rng) for shape in shapes))
    Theta = torch.linalg.inv(b.design.S) @ b.design.scattering

    def residual(x):
        A, X, G = at._replace(**{factor: x})
        X = X.view(2, 4, -1, 2).expand(-1, -1, system.I, -1)
        Y = torch.einsum("bra,kan,bimn,km,btim->bikrt", A, Theta, G.view(2, -1, 2, 6), b.design.W, X)
        return (b.Y - Y).abs().square().sum((1, 2, 3, 4))

    return equations_for(factor, matrix_free_operator_of(b.design).operator.fidelity(b.Y), at), residual


@pytest.mark.parametrize("factor", ["A", "G"])
@pytest.mark.parametrize("fresh", [False, True])
@pytest.mark.parametrize("design", ["random_fixed", "reciprocal"])
def test_the_equations_are_those_of_the_residual_written_out(design, fresh, factor):
    equations, residual = random_equations(design, fresh, factor)
    assert isinstance(equations.matrix, Implicit)
    x = equations.value.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(residual(x).sum(), x)
    torch.testing.assert_close(equations.descent, -gradient / 2)
    torch.testing.assert_close(equations.residual(), residual(equations.value))

    best = equations.minimiser().requires_grad_()
    assert torch.autograd.grad(residual(best).sum(), best)[0].abs().max() < 1e-8

    change, decrease = equations.matrix.step(equations.descent, None, torch.full((2, 1, 1), 0.2, dtype=torch.float64))
    torch.testing.assert_close(decrease, residual(equations.value) - residual(equations.value + change))


@pytest.mark.parametrize("ridge", [0.0, 30.0])
def test_a_step_is_the_best_one_in_the_span_of_two_directions(ridge):
    equations, _ = random_equations("reciprocal", False, "G")
    matrix, rhs, weight = equations.matrix, equations.descent, torch.full((2, 1, 1), ridge, dtype=torch.float64)
    change, _ = matrix.step(rhs, weight, 0 * weight)
    full = matrix.full + weight * torch.eye(12)
    rough = matrix.product.rough_diagonal()
    assert (rough / matrix.diagonal).log().abs().max() < 0.7
    first = rhs / (rough + weight)
    for direction in (first, first @ full / (rough + weight)):
        assert ((rhs - change @ full) * direction.conj()).real.sum((1, 2)).abs().max() < 1e-8


@pytest.mark.parametrize(
    ("system", "design", "link", "options"),
    [
        ({}, "random", {}, {}),
        ({}, "reciprocal", {"snr_db": 40, "stream_gains_db": [0, 0, 0, -20]}, {}),
        ({"K": 16}, "symmetric_random", {}, {"decide": True}),
        ({"fresh_symbols": True, "pilot_rows": 2}, "reciprocal", {}, {}),
        ({"T": 3}, "chirp", {"snr_db": 5}, {"ridge": 1}),
        ({"users": 4}, "chirp", {"channel": bd.Geometric(), "snr_db": 25}, {}),
        ({}, "random_fixed", {"channel": bd.Rician(k_factor_db=10), "snr_db": 25}, {}),
        ({}, "random", {"direct_link": DIRECT, "snr_db": 15}, {"direct": True, "ridge": 1}),
        ({"fresh_symbols": True}, "reciprocal", {"direct_link": DIRECT, "offsets": OFFSETS}, ON_A_LINK),
    ],
)
def test_a_run_ends_where_exact_solves_end(all_large, no_matrix, system, design, link, options):
    b = draw(replace(SYSTEM, **system), design, trials=8, dtype=torch.complex64, **link)
    exact = bd.Tucker(**options)(*b[:3])
    all_large()
    estimate = bd.Tucker(**options)(*b[:3])
    assert not torch.equal(estimate.G, exact.G)
    assert db(bd.cascade_nmse(estimate, b, b.design)) == pytest.approx(db(bd.cascade_nmse(exact, b, b.design)), abs=0.1)
    assert estimate.converged.all()
    assert not estimate.bad_fit.any()


def test_a_link_of_512_columns_forms_no_matrix_and_a_bad_trial_spoils_no_other(no_matrix):
    b = draw(bd.System(N=64, M_T=8, M_R=16, K=128, T=14), "random_fixed", 10, trials=2, dtype=torch.complex64)
    b.Y[0] = torch.nan
    estimate = bd.Tucker(checks=False)(b.Y[1:], b.design)
    assert db(bd.cascade_nmse(estimate, b.select(slice(1, 2)), b.design)) < -23
    layers = bd.Tucker(layers=2, updates=ITERATIVE)
    both, alone = layers(b.Y, b.design), layers(b.Y[1:], b.design)
    assert both.failed.tolist() == [True, False]
    torch.testing.assert_close(both.X[1:], alone.X, atol=1e-3, rtol=0)


@pytest.mark.parametrize("fresh", [False, True])
@pytest.mark.parametrize("factor", ["A", "G"])
def test_with_a_direct_path_the_equations_are_those_of_a_small_link(factor, fresh):
    b = draw(replace(SYSTEM, fresh_symbols=fresh), "reciprocal", trials=2, direct_link=DIRECT)
    at = Factors.of(b.H, b.G, side_by_side(b.X) if fresh else b.X, b.design.S)
    small, large = (
        equations_for(factor, DirectOperator(make(b.design).operator).fidelity(b.Y), at)
        for make in (operator_of, matrix_free_operator_of)
    )
    torch.testing.assert_close((large.descent, large.matrix.full), (small.descent, small.matrix.full))
    torch.testing.assert_close(large.matrix.product.quadratic(large.value), small.fitted())


@pytest.mark.parametrize("options", [{"ridge": 1, "learn": ["step", "ridge"]}, {"updates": {"G": HalfStep()}}])
def test_layers_form_no_matrix_and_end_near_exact_ones(all_large, no_matrix, options):
    b = draw(SYSTEM, "reciprocal", 15, trials=3)
    all_large()
    errors = [bd.cascade_nmse(bd.Tucker(layers=16, exact=exact, **options)(*b[:4]), b, b.design) for exact in (0, 1)]
    assert 0 < abs(db(errors[0].detach()) - db(errors[1].detach())) < 0.1


def test_layers_keep_their_exact_solves_on_a_link_that_is_only_just_large(monkeypatch):
    b = draw(SYSTEM, "reciprocal")
    layers, iterative = bd.Tucker(layers=1), bd.Tucker(layers=1, updates=ITERATIVE)
    before = layers(*b[:4]).G, iterative(*b[:4]).G
    monkeypatch.setattr(matrix_free, "LARGE", SYSTEM.M_T * SYSTEM.N)
    assert torch.equal(layers(*b[:4]).G, before[0])
    assert not torch.allclose(iterative(*b[:4]).G, before[1], atol=1e-2)


def test_the_papers_form_is_saved_without_its_matrices(monkeypatch, tmp_path):
    link = bd.Simulator(SYSTEM, "random_fixed")
    monkeypatch.delattr(bd.Design, "scattering")
    bd.save(tmp_path / "model.npz", bd.Tucker(layers=1), link.fixed_design, link)
    assert read_model(tmp_path / "model.npz").config["design"] == "random_fixed"


def test_the_layers_of_an_earlier_model_keep_their_exact_solves(all_large, tmp_path):
    b = draw(SYSTEM, "random_fixed")
    receiver = bd.Tucker(layers=1, learn=["step"])
    earlier = receiver(*b[:4]).G
    bd.save(tmp_path / "earlier.npz", receiver, b.design)
    all_large()
    bd.save(tmp_path / "later.npz", receiver, b.design)
    later = receiver(*b[:4]).G
    assert not torch.allclose(earlier, later, atol=1e-2)
    for name, expected in (("earlier", earlier), ("later", later)):
        torch.testing.assert_close(bd.load(tmp_path / f"{name}.npz")[0](*b[:4]).G, expected)


def test_the_papers_algorithm_and_priors_are_as_they_are_on_a_small_link(all_large):
    b = draw(SYSTEM, "reciprocal")
    receivers = [bd.Tucker(exact=True), bd.Tucker(layers=1, priors={"G": bd.SparsePrior(1)})]
    before = [receiver(*b[:4]).G for receiver in receivers]
    all_large()
    torch.testing.assert_close([receiver(*b[:4]).G for receiver in receivers], before, atol=0, rtol=0)


@pytest.mark.parametrize("design", ["random_fixed", "reciprocal"])
@pytest.mark.parametrize("updates", [None, ITERATIVE])
def test_layers_have_the_gradient_of_finite_differences(all_large, no_matrix, design, updates):
    all_large()
    b = draw(bd.System(N=4, M_T=2, M_R=3, K=7, T=4, Q=2), design, trials=1)
    network = bd.Tucker(layers=2, ridge=1, updates=updates)

    def error(W):
        told = design_module.amended(b.design, W=W)
        return bd.cascade_nmse(network(b.Y, told, None, b.noise_var), b, b.design)

    assert torch.autograd.gradcheck(error, b.design.W.clone().requires_grad_(), fast_mode=True)


def test_a_swamp_and_an_ambiguous_design_are_still_noticed(all_large):
    b = draw(bd.System(K=16), "chirp", 30, channel=bd.Geometric(paths=1))
    receiver = bd.Tucker(checks=False, max_sweeps=120)
    usual = receiver(b.Y, b.design)
    all_large()
    assert usual.rescued.any()
    assert torch.equal(receiver(b.Y, b.design).rescued, usual.rescued)
    b = draw(SYSTEM, "random_fixed")
    b.design.P[:, 3] = 0
    with pytest.warns(bd.BdrisWarning) as warned:
        bd.Tucker(max_sweeps=3)(b.Y, b.design)
    assert any("column 3 of P" in str(warning.message) for warning in warned)


@pytest.mark.parametrize(
    "link",
    [
        {},
        {"impairments": bd.Impairments(coupling=0.1, amplitude_loss=0.1)},
        {"direct_link": bd.DirectLink(off_blocks=0)},
    ],
)
def test_a_design_without_its_zeros_gives_the_same_signals_estimates_and_bound(monkeypatch, link):
    def results():
        b = draw(SYSTEM, "reciprocal", trials=2, **link)
        direct = b.D is not None
        estimates = [kind(layers=1, direct=direct)(*b[:4]).G for kind in (bd.Tucker, bd.GaussNewton)]
        return type(b.design), b.Y, b.design.scattering, estimates, bd.crb(b.H, b.G, b.X, b.design, b.noise_var, D=b.D)

    in_full = results()
    monkeypatch.setattr(design_module, "MOST_IN_FULL", 0)
    by_group = results()
    assert by_group[0] is Grouped is not in_full[0]
    torch.testing.assert_close(by_group[1:], in_full[1:])


def test_given_matrices_lose_their_zeros_unless_gradients_flow_to_them():
    named = bd.make_design("reciprocal", bd.System(N=64, K=80))
    Theta = named.scattering
    design = replace(bd.Design.from_scattering(Theta, named.W), W=2 * named.W)
    assert design.blocks.shape == named.blocks.shape == (80, 4, 16, 16)
    torch.testing.assert_close((design.scattering, design.W), (Theta, 2 * named.W))
    lossy = bd.Hardware(None, 0.2)
    torch.testing.assert_close(lossy.apply(design).scattering, lossy.scattering(Theta))
    assert not isinstance(bd.Design.from_scattering(Theta.requires_grad_(), named.W), Grouped)


def test_such_a_design_is_trained_and_saved(monkeypatch, tmp_path):
    monkeypatch.setattr(design_module, "MOST_IN_FULL", 0)
    link = bd.Simulator(bd.System(N=4, M_R=3, K=12, Q=2), "reciprocal", batch_size=4)
    briefly = {"steps": 2, "validate_every": 2, "validation_trials": 4, "progress": False}
    receiver, design = bd.train(bd.Tucker(layers=1), link, learn=["P"], **briefly)
    assert not torch.allclose(design.scattering, link.fixed_design.scattering.to(design.W), atol=1e-4)
    bd.save(tmp_path / "model.npz", receiver, link.fixed_design)
    torch.testing.assert_close(bd.load(tmp_path / "model.npz")[1].scattering.cfloat(), link.fixed_design.scattering)


def test_what_needs_the_zeros_of_too_large_a_design_says_so(monkeypatch, all_large):
    monkeypatch.setattr(design_module, "MOST_IN_FULL", 0)
    monkeypatch.setattr(design_module, "MAX_ENTRIES", 0)
    all_large()
    link = bd.Simulator(SYSTEM, "reciprocal", snr_db=20, batch_size=2)
    assert bd.evaluate(["tucker"], link, trials=2, progress=False).rows[0]["nmse_cascade_db"] < -20
    with pytest.raises(bd.BdrisError, match="in full, which exceed the limit"):
        bd.Hardware(None, 0.1).apply(link.fixed_design).scattering  # noqa: B018
