"""The commands on the stand-in device, the choice of a device, and the comparison in `bdris check`."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch import decompositions
from bdris_torch.cli.building.device import device_of
from bdris_torch.cli.console import console
from bdris_torch.experiments.devices import agreement, paths
from bdris_torch.fidelity.matrix_free import is_large
from tests.literal import draw
from tests.running import results
from tests.stand_in import rules

LINK = "system.N=4 system.Q=2 system.K=10 system.M_R=3 precision=complex128 snr_db=[20] plot.metrics=[]"
CPU = torch.device("cpu")


def devices_of(folder):
    return json.loads(Path(folder, "results.json").read_text(encoding="utf-8"))["devices"]


def keep_paths(monkeypatch, *names, copies=None, **planted):
    usual = agreement.paths()
    kept = planted | {name: usual[name] for name in names}
    if copies is not None:
        kept = {name: replace(path, copies=copies) for name, path in kept.items()}
    monkeypatch.setattr(agreement, "paths", lambda: kept)


def test_evaluate_gives_the_cpus_figures_and_records_the_device(bdris, gpu, monkeypatch):
    # The size of a batch decides which numbers a trial draws, and the commands choose it by the device.
    draw_batch = bd.Simulator.draw
    monkeypatch.setattr(bd.Simulator, "draw", lambda link, *a, **k: draw_batch(replace(link, batch_size=3), *a, **k))
    receivers = "[{name:tucker,layers:2},zf,crb,ls_krf,btkf,{name:btals,layers:2},covariance]"
    for device, folder in ((gpu.device, "there"), (CPU, "here")):
        bdris(f"evaluate {LINK} receivers={receivers} trials=3 force=true device={device} output_dir={folder}")
        assert devices_of(folder) == [str(device)]
    for there, here in zip(results("there"), results("here"), strict=True):
        assert there["nmse_cascade_db"] == pytest.approx(here["nmse_cascade_db"], abs=1e-6)


def test_a_model_that_was_trained_on_the_device_resumes_there_and_decodes_anywhere(bdris, gpu):
    steps = "train.batch_size=2 train.validation_trials=2 train.validate_every=1"
    train = f"train {LINK} {steps} receiver.layers=1 trials=2 rivals=[] logger=none device={gpu.device} output_dir=run"
    bdris(f"{train} train.steps=1")
    assert "extending it" in bdris(f"{train} train.steps=2")
    assert devices_of("run") == [str(gpu.device)]

    design = bd.load("run/model.npz")[1]
    b = draw(bd.System(N=4, Q=2, K=10, M_R=3), design, S0="dft")
    np.savez("capture.npz", Y=b.Y, P=design.P, W=design.W, S=design.S, noise_var=b.noise_var)
    for device, name in ((gpu.device, "there"), (CPU, "here")):
        bdris(f"estimate input=capture.npz model=run/model.npz llr=true device={device} output={name}.npz")
    with np.load("there.npz") as there, np.load("here.npz") as here:
        for name in ("H", "G", "X", "llr", "symbols"):
            np.testing.assert_allclose(there[name], here[name], rtol=1e-6)


def test_calibrate_learns_the_cpus_coupling(bdris, gpu, monkeypatch):
    monkeypatch.setattr("bdris_torch.cli.commands.calibrate.SWEEPS", 2)
    monkeypatch.setattr("bdris_torch.experiments.hardware.FIRST_SWEEPS", 2)
    monkeypatch.setattr("bdris_torch.experiments.hardware.LATER_SWEEPS", 1)
    b = draw(bd.System(N=4, Q=2, K=12, M_R=3), "random_fixed", 30, 4, impairments=bd.Impairments(coupling=0.1))
    np.savez("captures.npz", Y=b.Y, P=b.design.P, W=b.design.W, S=b.design.S)
    for device, name in ((gpu.device, "there"), (CPU, "here")):
        bdris(f"calibrate input=captures.npz steps=2 device={device} output={name}.npz")
    there, here = bd.read_hardware("there.npz"), bd.read_hardware("here.npz")
    torch.testing.assert_close(there.coupling, here.coupling, atol=1e-6, rtol=0)


@pytest.mark.parametrize(("built", "reason"), [(False, "install a CUDA build"), (True, "driver")])
def test_without_cuda_auto_says_why_and_the_record_says_where(bdris, monkeypatch, built, reason):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: built)
    call = f"evaluate {LINK} receivers=[tucker] trials=2 vary.system.T=[4,5] output_dir=out"
    printed = bdris(call)
    assert printed.count("device=auto chose the CPU") == 1
    assert reason in printed
    bdris(call)
    assert devices_of("out") == ["cpu"]
    assert reason in bdris("check device=cuda:99", fails=True)


def test_auto_names_the_gpu_that_it_chose(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "Some Card")
    with console():
        assert device_of("auto") == torch.device("cuda")
    assert capsys.readouterr().out == "device=auto chose cuda (Some Card).\n"


@pytest.mark.parametrize("everything", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_check_reports_each_path_on_the_device(bdris, gpu, monkeypatch, everything):
    """The eigensolver here takes fewer matrices than there are trials, so each path must cut them into slices.

    For the quick test one receiver is enough, since `test_devices.py` runs them all.
    """
    monkeypatch.setattr(rules, "MOST_EIGH_MATRICES", 15)
    monkeypatch.setattr(decompositions, "MATRICES_IN_A_SLICE", 15)
    of_receivers = paths._of_receivers() | paths._of_links() | paths._of_priors()
    names = list(of_receivers) if everything else ["Tucker"]
    keep_paths(monkeypatch, *names, *paths._of_the_rest(), copies=2)
    printed = bdris(f"check system.N=4 system.Q=2 device={gpu.device}")
    reported = [line.split("  ")[0] for line in printed.splitlines() if "  agrees" in line]
    assert reported == list(agreement.paths())
    assert "computes correctly" in printed


def test_checks_largest_batch_is_cut_for_the_eigensolver(gpu, monkeypatch):
    keep_paths(monkeypatch, "water filling")
    (finding,) = agreement.compare_with_cpu(gpu.device, torch.complex64)
    assert finding.trials > rules.MOST_EIGH_MATRICES
    assert finding.agrees, finding


def test_check_goes_on_after_a_failure_and_names_every_fault(bdris, gpu, monkeypatch):
    def right_for_few_trials(batch):
        is_early = torch.arange(len(batch.H), device=batch.H.device) < 20
        return batch.H * is_early[:, None, None]

    def loses_digits(batch):
        return batch.H * (1.001 if batch.H.dtype == torch.complex64 else 1)

    planted = {"mixed": lambda batch: batch.H * torch.ones(8), "large": right_for_few_trials, "coarse": loses_digits}
    keep_paths(monkeypatch, "the bound", copies=3, **{name: agreement.Path(run) for name, run in planted.items()})
    message = bdris(f"check system.N=4 system.Q=2 device={gpu.device} output_dir=out", fails=True)
    assert "cannot run: mixed." in message
    assert "wrongly in: large, coarse." in message
    assert "1 of the 4 paths" in message
    assert Path("out/results.csv").exists()
    table = agreement.findings_table(agreement.compare_with_cpu(gpu.device, torch.complex64))
    assert "mixed: RuntimeError: Expected all tensors to be on the same device" in table


def test_checks_hard_link_needs_the_rescue():
    assert bd.Tucker()(*agreement.paths()["the rescue"].link[0][:4]).rescued.sum() >= 3


def test_checks_large_link_is_one_that_is_fitted_without_its_normal_matrices():
    assert is_large(paths.paths()["a large link"].link.fixed_design)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("precision", ["complex64", "complex128"])
def test_cuda_agrees_with_the_cpu(bdris, precision):
    assert "computes correctly" in bdris(f"check device=cuda precision={precision}")
