"""A pickled `Results` of release 0.2 looks for this class here."""

from bdris_torch.experiments.runs.tally import Tally

__all__ = ["Tally"]
