"""Files that a release wrote must open in every later one. Never regenerate those under stored/."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch.files.arrays import read_arrays
from bdris_torch.files.designs import read_design
from tests.running import results

VERSION_1 = Path(__file__).parent / "stored/v1"


def test_a_version_1_model_still_gives_the_estimate_stored_with_it():
    receiver, design = bd.load(VERSION_1 / "model.npz")
    stored = read_arrays(VERSION_1 / "estimate.npz")
    estimate = receiver(bd.read_capture(VERSION_1 / "capture.npz").Y, design)
    for name in "HGX":
        np.testing.assert_allclose(getattr(estimate, name), stored[name], atol=1e-8)
    torch.testing.assert_close(read_design(VERSION_1 / "design.mat").scattering, design.scattering)


def test_a_version_2_model_with_every_form_of_prior_still_gives_the_estimate_stored_with_it(tmp_path):
    """Its design is symmetric, and each of its layers has another form of prior."""
    folder = VERSION_1.with_name("v2")
    receiver, design = bd.load(folder / "priors_model.npz")
    stored = read_arrays(folder / "priors_estimate.npz")
    estimate = receiver(stored["Y"], design)
    np.testing.assert_allclose(estimate.X, stored["X"], atol=1e-6)
    np.testing.assert_allclose(bd.cascade(estimate.H, estimate.G, design), stored["cascade"], atol=1e-6)
    for version, saved in enumerate([bd.Tucker(layers=1), receiver], 1):
        bd.save(tmp_path / f"{version}.npz", saved, bd.Design(design.P, design.W))
        assert read_arrays(tmp_path / f"{version}.npz")["format_version"] == version


def test_version_1_results_still_merge(bdris):
    bdris("report output_dir=out plot.metrics=[]", f"runs={VERSION_1}")
    for then, now in zip(results(VERSION_1), results("out"), strict=True):
        assert {name: now[name] for name in then} == pytest.approx(then)


def test_a_version_1_checkpoint_and_config_still_resume(bdris):
    """The checkpoint is from step 3 of the 6 that made the stored model."""
    Path("out").mkdir()
    shutil.copy(VERSION_1 / "last.ckpt", "out")
    record = json.loads((VERSION_1 / "results.json").read_text()) | {"points": [], "complete": False}
    Path("out/results.json").write_text(json.dumps(record))
    bdris("train output_dir=out", "--config", VERSION_1 / "config.yaml")
    np.testing.assert_allclose(read_arrays("out/model.npz")["P"], read_arrays(VERSION_1 / "model.npz")["P"], atol=1e-3)


def test_a_checkpoint_cannot_run_code(bdris):
    class Payload:
        def __reduce__(self):
            return Path.touch, (Path("ran"),)

    shutil.copytree(VERSION_1, "out")
    torch.save({"state_dict": Payload()}, "out/last.ckpt")
    assert "not a readable checkpoint" in bdris("train output_dir=out", "--config", "out/config.yaml", fails=True)
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 4}, "version"),
        ({"receiver": '{"name": "os.system"}'}, "Unknown receiver"),
        ({"receiver": '{"name": "tucker", "_target_": "os.system"}'}, "Unknown option"),
        ({"receiver": '{"name": "tucker", "layers": 1000000000000}'}, "layers"),
        ({"receiver": "{"}, "not a complete model"),
        ({"weights/learned.step": np.zeros((7, 3))}, "not a complete model"),
        ({"weights/learned.step": np.full((2, 3), np.nan)}, "not finite"),
    ],
)
def test_a_damaged_or_hostile_model_is_refused(tmp_path, changes, message):
    np.savez(tmp_path / "model.npz", **read_arrays(VERSION_1 / "model.npz") | changes)
    with pytest.raises(bd.BdrisError, match=message):
        bd.load(tmp_path / "model.npz")


def test_a_stored_word_in_the_place_of_a_flag_still_means_what_it_meant_in_training(tmp_path):
    bd.save(tmp_path / "model.npz", bd.Tucker(exact="no"), bd.make_design("dft"))
    assert bd.load(tmp_path / "model.npz")[0].exact
