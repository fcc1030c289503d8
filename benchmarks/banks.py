"""The command line of the benchmarks that also run on a user's own channels."""

import argparse
import warnings

import torch

import bdris_torch as bd


def banks_and_trials(description: str | None, trials: int) -> tuple[dict[str, bd.Bank], int]:
    """The banks by their paths, and the number of trials. The run then has one thread and no warnings."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("banks", nargs="*", help="channel banks with the paper's numbers of antennas and elements")
    parser.add_argument("--trials", type=int, default=trials)
    given = parser.parse_args()
    warnings.simplefilter("ignore", bd.BdrisWarning)
    torch.set_num_threads(1)
    return {path: bd.Bank(*bd.read_bank(path)) for path in given.banks}, given.trials
