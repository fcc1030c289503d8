"""`bdris train`: learn, save the model, and compare it with the classical rivals."""

import copy
from dataclasses import replace

import torch

from bdris_torch.cli.building.closing import closing_methods, rival_list, usual_closing_rivals
from bdris_torch.cli.building.link import build_link, resolved
from bdris_torch.cli.building.outputs import plots_of, run_of
from bdris_torch.cli.building.training import build_learner, build_trainer, sized_by, what_learns
from bdris_torch.cli.config.places import Place, resumable_at
from bdris_torch.cli.config.settings import Train
from bdris_torch.cli.console import warn_if
from bdris_torch.experiments.evaluation.comparison import compare, log_to_tensorboard
from bdris_torch.experiments.evaluation.monte_carlo import Budget, Stage
from bdris_torch.experiments.settings import snr_points
from bdris_torch.experiments.splits import note_users
from bdris_torch.experiments.training.procedure import run_training
from bdris_torch.experiments.training.ranks import is_first_rank
from bdris_torch.files.captures import read_capture
from bdris_torch.system.channels import Rayleigh

TRIAL_RUN = 8
"""The most test trials after trainer.fast_dev_run."""
ON_PRIORS = (
    "The closing test drew its channels from the learned priors, so its figures flatter the model. "
    "To test on true channels, give channel.file=BANK as well"
)


def train(settings: Train, place: Place) -> float:
    """Returns the best validation loss. All that can be refused is, before anything is written."""
    plots = plots_of(settings.plot)
    points = snr_points(settings.snr_db)
    budget = Budget(settings.trials)
    captures = read_capture(settings.captures) if settings.captures else None
    settings = sized_by(captures, settings)
    link = build_link(settings, training=True)
    settings = replace(resolved(settings, link), learn=what_learns(settings), rivals=rival_list(settings.rivals))
    learner, data = build_learner(settings, link, captures)
    on_priors = captures is not None and not settings.channel["file"] and link.simulator.channel == Rayleigh()
    if on_priors:
        link = link._replace(simulator=replace(link.simulator, channel=data.simulator.channel, stream_gains_db=None))
    trainer, folder = build_trainer(settings, link, place), place.folder
    assert learner.design is not None
    with torch.no_grad():
        untrained = copy.deepcopy(learner.receiver), learner.design()
    run = run_of(settings.plain(), place, [link], usual_closing_rivals(learner.receiver))
    if settings.trainer.get("fast_dev_run"):
        settings = replace(settings, rivals=[])
        budget = Budget(min(budget.trials, TRIAL_RUN))
    closing_methods(settings, link, untrained, untrained, rehearsal=True)
    if is_first_rank():
        note_users(link.simulator)

    with resumable_at(folder):
        trained = run_training(trainer, learner, data, run)
        if is_first_rank():
            methods = closing_methods(settings, link, trained, untrained)
            results = compare([Stage(methods, points, budget, {})], run.record, plots)
            if "tensorboard" in settings.logger:
                log_to_tensorboard(run.record, place.listing)
            print(results, f"Results are in {folder}" if run.folder else "A trial run writes nothing.", sep="\n")
            warn_if({ON_PRIORS: on_priors})
    return learner.best["loss"]
