"""A pickled `Results` of release 0.2 looks for these classes here."""

from bdris_torch.experiments.runs.record import Point, Record

__all__ = ["Point", "Record"]
