from dataclasses import replace

import pytest
import torch

import bdris_torch as bd
from bdris_torch.analysis import identifiability as ident
from tests.literal import NO_NOISE, SMALL, draw, error_db, jacobians


def verdict(model, system, design="random", channel=None):
    return ident.identify(model, system, bd.make_design(design, system), channel)


def smallest(model, system=None, **options):
    return ident.smallest_blocks(
        lambda K: verdict(model, replace(system or bd.System(), K=K), **options).identifiable, 64
    )


@pytest.mark.parametrize(
    "sizes", [{"K": 2}, {"K": 3}, {"K": 4}, {"K": 3, "T": 1}, {"K": 5, "I": 1}, {"K": 6, "M_R": 1}]
)
def test_null_directions_are_those_of_the_autograd_jacobian(sizes):
    system = replace(SMALL, **sizes)
    J, _ = jacobians(draw(system))
    assert verdict("tucker", system).free == J.shape[1] - int(torch.linalg.matrix_rank(J, rtol=1e-10)) - system.N


def test_the_papers_bounds_are_far_from_sufficient():
    paper = {condition.method: condition.fewest_blocks for condition in ident.paper_conditions(bd.System())}
    assert paper == {"PAKRON": 16, "TUCKER": 2, "closed form": 1024, "LS": 64, "LS-KRF": 64, "BTKF": 64, "BTALS": 8}
    assert [smallest(model) for model in ("tucker", "pakron", "closed_form")] == [8, 18, 32]
    assert [ident.identify_btals(bd.System(), K).identifiable for K in (11, 12)] == [False, True]


@pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")
def test_pakron_fails_where_the_printed_kruskal_condition_holds_and_works_at_24():
    system = bd.System(K=16, T=12)
    left, right = ident.kruskal_condition(system)
    assert left >= right
    assert not verdict("pakron", system).identifiable
    assert error_db(bd.Pakron(), draw(system, snr_db=NO_NOISE, trials=10)) > -10
    assert error_db(bd.Pakron(), draw(bd.System(K=24), snr_db=NO_NOISE, trials=10)) < -100


def test_the_channel_and_the_design_count_too():
    assert smallest("tucker", channel=bd.Geometric(paths=1)) == 17
    design = bd.make_design("random")
    design.P[:, 1] = design.P[:, 0]
    assert not ident.identify("tucker", bd.System(), design).identifiable


def test_calibration_needs_enough_blocks():
    system = bd.System(M_R=1, M_T=1, I=1, N=8, Q=2)
    verdicts = [ident.identify("tucker", system, bd.calibrated(bd.make_design("dft", system), 2, n)) for n in (4, 8)]
    assert [v.identifiable for v in verdicts] == [False, True]


@pytest.mark.parametrize(("K", "identifiable"), [(100, False), (200, True)])
def test_large_setups_are_judged_by_counting_and_say_so(K, identifiable):
    answer = verdict("tucker", bd.System(N=300, K=K))
    assert (answer.identifiable, answer.free) == (identifiable, None)
    assert "counting" in answer.reason


def test_repeated_pilots_identify_less_than_independent_ones():
    system = bd.System(T=2, pilot_rows=2, K=10)
    design = bd.make_design("random", system)
    assert ident.identify("tucker", system, design).identifiable
    assert not ident.identify("tucker", system, design, pilots=torch.ones(2, 2)).identifiable
