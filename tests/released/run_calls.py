"""The calls with which release 0.2 wrote the folders in second_runs/. Those folders are never regenerated.

A folder whose name ends in "interrupted" was stopped by Ctrl+C, in its second point or in its fifth step.
"""

import torch

import bdris_torch as bd

TINY = "system.N=4 system.Q=2 system.K=10 system.M_R=3 device=cpu plot.metrics=[] trials=8"
EVALUATE = f"evaluate {TINY} snr_db=[0,10] receiver.layers=2"
TRAIN = (
    f"train {TINY} snr_db=[10] receiver.layers=2 logger=none rivals=[bound] "
    "train.steps=6 train.validate_every=3 train.batch_size=8 train.validation_trials=8"
)
COMMANDS = {
    "evaluate": f"{EVALUATE} receivers=[tucker,crb] receiver.priors.G=gaussian",
    "evaluate_interrupted": f"{EVALUATE} receivers=[twice,zf] --plugin plugin.py",
    "train": f"{TRAIN} receiver.priors.G=gaussian",
    "train_interrupted": f"{TRAIN} receiver=twice --plugin plugin.py",
    "train_one_epoch": f"{TRAIN} trainer.max_epochs=1",
}
PLUGIN = """
import torch
import bdris_torch as bd

@bd.register("receiver", "twice")
class Twice(torch.nn.Module):
    def __init__(self, layers=1):
        super().__init__()
        self.inner = bd.Tucker(layers=2 * layers, learn=["step"])

    def forward(self, *call):
        return self.inner(*call)
"""


class Gain(torch.nn.Module):
    """A pretrained network with one frozen weight."""

    def __init__(self, weight):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(weight), requires_grad=False)

    def forward(self, estimate):
        return self.gain * estimate


def link(seed=0):
    return bd.Simulator(bd.System(N=4, Q=2, K=10, M_R=3), "chirp", snr_db=(0, 20), batch_size=8, seed=seed)


def network(weight=0.9, ridge=1):
    return bd.Tucker(layers=2, ridge=ridge, learn=["step"], priors={"G": Gain(weight)})


def evaluate(folder, trials=8, seed=0, weight=0.9):
    receivers = {"mine": network(weight), "bound": "crb"}
    return bd.evaluate(receivers, link(seed), snr_db=[0, 10], trials=trials, folder=folder, progress=False)


def train(folder, steps=6, weight=0.9, ridge=1):
    options = {"validate_every": 3, "validation_trials": 8, "logger": False, "progress": False}
    return bd.train(network(weight, ridge), link(), steps=steps, folder=folder, **options)
