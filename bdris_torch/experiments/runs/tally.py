"""Running sums over trials: constant in size, exact to merge, and enough for means, intervals and a median."""

import math
import re
import warnings
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from bdris_torch.errors import BdrisWarning

Z = 1.959964
"""Every interval is at 95%."""
BINS_PER_DB, WIDEST_DB = 50, 400
LOST_DB = 10
"""A trial is lost if its cascade NMSE is this far above the median, or no better than guessing zero."""
RATES = {"symbol_errors": "ser", "bit_errors": "ber"}
COUNTS = ("rescued",)
"""Flags that are reported as a number of trials. The others are shares."""


def pooled_column(column: str) -> str:
    """The column of the whole link for one of a single stream or user: "ser" for "ser_stream2" and "ser_user2"."""
    return re.sub(r"_(stream|user)\d+", "", column)


@dataclass
class Tally:
    """`histogram` counts the trials' cascade NMSE in bins of 0.02 dB."""

    trials: int = 0
    batches: int = 0
    sums: dict[str, float] = field(default_factory=dict)
    squares: dict[str, float] = field(default_factory=dict)
    histogram: dict[str, int] = field(default_factory=dict)

    @staticmethod
    def of(measures: dict[str, Tensor]) -> "Tally":
        """The tally of one batch."""
        values = {name: value.detach().cpu().double() for name, value in measures.items()}
        histogram: dict[str, int] = {}
        if "nmse_cascade" in values:
            decibels = (10 * values["nmse_cascade"].log10()).nan_to_num(WIDEST_DB).clamp(-WIDEST_DB, WIDEST_DB)
            bins, counts = torch.unique((decibels * BINS_PER_DB).round().long(), return_counts=True)
            histogram = dict(zip(map(str, bins.tolist()), counts.tolist(), strict=True))
        return Tally(
            trials=len(next(iter(values.values()))),
            batches=1,
            sums={name: float(value.sum()) for name, value in values.items()},
            squares={name: float(value.square().sum()) for name, value in values.items()},
            histogram=histogram,
        )

    def __add__(self, other: "Tally") -> "Tally":
        """A measure that only some of the trials have, as when an older run goes on, is dropped."""
        partial = self.sums.keys() ^ other.sums.keys() if self.trials and other.trials else set()
        if partial:
            message = "Trials of an earlier release are pooled with new ones, and a receiver may have changed since."
            warnings.warn(f"{message} Run them again for a figure that you will publish.", BdrisWarning, stacklevel=2)

        def added(name: str) -> dict[str, Any]:
            total = Counter(getattr(self, name))
            total.update(getattr(other, name))
            return {key: value for key, value in total.items() if key not in partial}

        sums = map(added, ("sums", "squares", "histogram"))
        return Tally(self.trials + other.trials, self.batches + other.batches, *sums)

    def summary(self, symbols: int, bits: int) -> dict[str, Any]:
        """The columns of results.csv, for so many data symbols in a trial and bits in a symbol."""
        row: dict[str, Any] = {"trials": self.trials}
        for name in self.sums:
            mean = self.sums[name] / self.trials
            if name.startswith("nmse"):
                margin = Z * math.sqrt(self._variance(name))
                row |= {
                    f"{name}_db": _db(mean),
                    f"{name}_db_low": _db(mean - margin),
                    f"{name}_db_high": _db(mean + margin),
                }
            elif pooled_column(name) in RATES:
                row |= self._error_rate(name, symbols * (bits if name.startswith("bit") else 1))
            elif name in COUNTS:
                row[name] = round(self.sums[name])
            elif name == "offset_squared_error":
                row["offset_rmse"] = math.sqrt(mean)
            elif name == "seconds":
                row |= {name: self.sums[name], "ms_per_trial": 1000 * mean}
            else:
                row[name] = mean
        if self.histogram:
            median = row["nmse_cascade_median_db"] = self._median()
            limit = min(0, median + LOST_DB) * BINS_PER_DB
            row["lost"] = sum(count for place, count in self.histogram.items() if int(place) >= limit) / self.trials
            if not math.isfinite(self.sums["nmse_cascade"]):
                row["infinite"] = self.histogram.get(str(WIDEST_DB * BINS_PER_DB), 0)
        for kind in ("stream", "user"):
            errors = [row[f"{name}_db"] for name in self.sums if name.startswith(f"nmse_cascade_{kind}")]
            if errors:
                row[f"nmse_worst_{kind}_db"] = max(errors)
        return row

    def _error_rate(self, name: str, chances: int) -> dict[str, Any]:
        """`chances` counts a trial's symbols or bits, of which each stream and each user has an equal share."""
        pooled = pooled_column(name)
        rate = name.replace(pooled, RATES[pooled])  # "ser_user2" for "symbol_errors_user2"
        counted = {}
        if name == pooled:
            unit = name.removesuffix("_errors")
            counted[f"{unit}s"] = self.trials * chances
        else:
            without_number = name.rstrip("0123456789")
            chances //= sum(other.startswith(without_number) for other in self.sums)
        low, high = self._wilson(name, chances)
        errors = self.sums[name]
        return {
            name: round(errors),
            **counted,
            rate: errors / self.trials / chances,
            f"{rate}_low": low,
            f"{rate}_high": high,
        }

    def _variance(self, name: str) -> float:
        """Of the mean."""
        if self.trials < 2 or not math.isfinite(self.squares[name]):
            return math.inf
        spread = self.squares[name] - self.sums[name] ** 2 / self.trials
        return max(0.0, spread) / (self.trials * (self.trials - 1))

    def _wilson(self, name: str, chances: int) -> tuple[float, float]:
        """Wilson's interval of an error rate p in n samples: (p + Z²/2n ± Z·√(p·(1 − p)/n + (Z/2n)²)) / (1 + Z²/n).

        Errors cluster within a trial, so n is the size that the spread between the trials implies. A rare trial that
        goes wholly wrong may not have been seen, so the upper end is never below that chance.
        """
        p = self.sums[name] / (self.trials * chances)
        variance = self._variance(name) / chances**2
        n: float = self.trials
        if variance:
            n = min(max(p * (1 - p) / variance, self.trials), self.trials * chances)
        centre = p + Z * Z / (2 * n)
        margin = Z * math.sqrt(p * (1 - p) / n + (Z / (2 * n)) ** 2)
        low = (centre - margin) / (1 + Z * Z / n)
        high = (centre + margin) / (1 + Z * Z / n)
        if p == 0:
            low = 0.0
        unseen = Z * Z / (self.trials + Z * Z)
        return low, min(1.0, max(high, unseen))

    def _median(self) -> float:
        seen = 0
        for place in sorted(self.histogram, key=int):
            seen += self.histogram[place]
            if 2 * seen >= self.trials:
                break
        decibels = int(place) / BINS_PER_DB
        return decibels if abs(decibels) < WIDEST_DB else math.copysign(math.inf, decibels)


def _db(ratio: float) -> float:
    return -math.inf if ratio <= 0 else 10 * math.log10(ratio)
