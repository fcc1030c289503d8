import pytest
import torch
from scipy.stats import binomtest

from bdris_torch.experiments.runs.tally import Tally


def test_merged_batches_give_the_statistics_of_all_trials():
    values = torch.rand(999, generator=torch.Generator().manual_seed(0), dtype=torch.float64) ** 3
    row = sum((Tally.of({"nmse_cascade": part}) for part in values.split(100)), Tally()).summary(6, 6)
    margin = 1.96 * values.std() / 999**0.5
    expected = [10 * float(x.log10()) for x in (values.mean() - margin, values.mean(), values.mean() + margin)]
    assert [row[f"nmse_cascade_db{end}"] for end in ("_low", "", "_high")] == pytest.approx(expected, abs=1e-4)
    assert row["nmse_cascade_median_db"] == pytest.approx(10 * float(values.median().log10()), abs=0.011)


@pytest.mark.parametrize("bad_trials", [0, 7])
def test_errors_that_come_whole_trials_at_a_time_count_as_trials(bad_trials):
    row = Tally.of({"symbol_errors": 6 * (torch.arange(200) < bad_trials)}).summary(6, 6)
    interval = binomtest(bad_trials, 200).proportion_ci(method="wilson")
    assert [row["ser_low"], row["ser_high"]] == pytest.approx(list(interval), abs=1e-6)


def test_the_interval_covers_the_true_rate_when_errors_cluster():
    generator, covered = torch.Generator().manual_seed(0), 0
    for _ in range(400):
        rates = 0.2 * torch.rand(150, 1, generator=generator) ** 3
        row = Tally.of({"symbol_errors": (torch.rand(150, 40, generator=generator) < rates).sum(1)}).summary(40, 1)
        covered += row["ser_low"] < 0.05 < row["ser_high"]
    assert 0.92 < covered / 400 < 0.98


def test_lost_trials_are_those_far_above_the_median_or_above_zero_db():
    assert Tally.of({"nmse_cascade": torch.tensor([1e-3, 1e-3, 2e-3, 9e-3, 0.1])}).summary(1, 1)["lost"] == 0.2
    assert Tally.of({"nmse_cascade": torch.tensor([0.5, 1, 2, 3])}).summary(1, 1)["lost"] == 0.75
