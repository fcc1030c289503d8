"""The manual's coded link, and our conventions against Sionna's. These run only where Sionna is installed."""

import re

import matplotlib
import pytest
import torch

import bdris_torch as bd
from tests.running import ROOT

mapping = pytest.importorskip("sionna.phy.mapping")


@pytest.mark.parametrize(("name", "bits"), [("qpsk-3gpp", 2), ("16qam-3gpp", 4), ("256qam-3gpp", 8)])
def test_3gpp_labels_are_sionnas(name, bits):
    theirs = mapping.Constellation("qam", bits, device="cpu").points
    torch.testing.assert_close(bd.Constellation(name).points(theirs), theirs)


@pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")
def test_the_manuals_script_decodes_every_word_above_its_threshold_and_none_far_below(tmp_path, monkeypatch):
    page = (ROOT / "docs/how-to/coded-link.md").read_text(encoding="utf-8")
    script = re.search(r"# file: coded_link.py\n(.*?)```", page, re.DOTALL)[1]
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    exec(re.sub(r"WORDS, SNRS_DB = .*", "WORDS, SNRS_DB = 4, (-16, 0)", script), names := {})
    assert list(names["errors"].values()) == [1, 0] * 3
    assert (tmp_path / "coded-link.png").exists()


@pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")
def test_the_manuals_turbo_loop_decodes_more_words_than_one_pass():
    page = (ROOT / "docs/how-to/coded-link.md").read_text(encoding="utf-8")
    script = re.search(r"# file: turbo_link.py\n(.*?)```", page, re.DOTALL)[1]
    exec(re.sub(r"WORDS, SNRS_DB = .*", "WORDS, SNRS_DB = 16, (0,)", script), names := {})
    alone, once, turbo = names["errors"].values()
    assert alone > once > turbo
