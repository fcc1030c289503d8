"""`bdris evaluate`: Monte Carlo curves."""

from pathlib import Path

from bdris_torch.cli.building.entries import entries_of
from bdris_torch.cli.building.link import Link, build_link, resolved
from bdris_torch.cli.building.outputs import plots_of, run_of
from bdris_torch.cli.config.places import Place, resumable_at
from bdris_torch.cli.config.settings import Evaluate
from bdris_torch.cli.config.vary import variants
from bdris_torch.cli.console import warn_if
from bdris_torch.experiments.evaluation.baselines import ZeroForcing
from bdris_torch.experiments.evaluation.bench import Bench
from bdris_torch.experiments.evaluation.comparison import line_up, run_comparison
from bdris_torch.experiments.evaluation.entries import on_unseen_users
from bdris_torch.experiments.evaluation.frames import by_frame
from bdris_torch.experiments.evaluation.methods import Method
from bdris_torch.experiments.evaluation.monte_carlo import Budget, Stage
from bdris_torch.experiments.evaluation.semi_blind import SemiBlind
from bdris_torch.experiments.evaluation.steering import Steering
from bdris_torch.experiments.reporting.board import headlines
from bdris_torch.experiments.settings import Config, flat, given, listed, receiver_entries, snr_points
from bdris_torch.experiments.splits import note_users
from bdris_torch.system.design import Scattering


def evaluate(settings: Evaluate, place: Place) -> float:
    """Returns the first receiver's mean cascade NMSE in dB. All that can be refused is, before anything is written."""
    plots = plots_of(settings.plot, [*flat(settings.vary), *(["frame"] if settings.frames else [])])
    stages, links = [], []
    for labels, variant in variants(settings):
        stage, link = stage_of(variant, labels)
        stages += by_frame(stage, variant.frames)
        links.append(link)
    note_users(*(link.simulator for link in links))
    for span in filter(None, dict.fromkeys(_trained_at(link.model.config) for link in links if link.model)):
        print(f"The model was trained at SNRs of {span} dB.")

    config = resolved(settings, links[0]).plain()
    run = run_of(config, place, links)
    with resumable_at(place.folder):
        results = run_comparison(stages, run, plots, listing=place.listing)
    print(f"{results}\nResults are in {place.folder}")
    return headlines(results.rows)["nmse_cascade_db"]


def stage_of(s: Evaluate, labels: Config) -> tuple[Stage, Link]:
    """The methods and the points of one variant."""
    budget = Budget(s.trials, s.min_errors, s.shard.index, s.shard.count)
    points = snr_points(s.snr_db)
    link = build_link(s, s.model)
    entries = entries_of(_receivers(s, link), s.receiver, link)
    (simulator,) = on_unseen_users([link.simulator], entries)
    link = link._replace(simulator=simulator)
    steering = None
    if s.rate.measure:
        rate = s.rate
        steering = Steering(
            rate.coherence_slots, rate.reciprocal, bool(rate.water_filling), rate.setting_slots, rate.credit
        )
    methods = line_up(entries, Bench(simulator, link.design_name, s.known_noise, steering), force=s.force)
    _note_idle_settings(s, methods)
    if link.model and "channel" in link.model.config:
        named = bool(link.model.config["channel"]["file"])  # a bank that was made in Python has no name
        then, now = _conditions(link.model.config, named), _conditions(s.plain(), named)
        warn_if({f"The model was trained with {then}, and is tested with {now}": then != now})
    return Stage(methods, points, budget, labels), link


def _receivers(s: Evaluate, link: Link) -> list[Config]:
    """The list in the settings, or the usual one. A model comes first, unless the list places it."""
    receivers = s.receivers
    if receivers is None and link.simulator.system.fresh_blocks:
        receivers = ["data_aided", "known_rows"]
    if receivers is None:
        is_papers_model = not (isinstance(link.simulator.told(), Scattering) or link.simulator.system.fresh_symbols)
        needs_tucker = s.model or s.receiver["direct"] or s.receiver["offsets"]
        receivers = ["tucker", "pakron"] if is_papers_model and not needs_tucker else ["tucker"]
    entries = receiver_entries(receivers)
    if s.model and all(entry.get("name") != "model" for entry in entries):
        entries.insert(0, {"name": "model"})
    return entries


def _note_idle_settings(s: Evaluate, methods: list[Method]) -> None:
    if not s.rate.measure:
        for key, default in vars(Steering()).items():
            is_changed = getattr(s.rate, key) not in (None, default)
            warn_if({f"rate.{key} changes nothing without rate.measure=true": is_changed})
    if any(isinstance(method, SemiBlind) for method in methods):
        return
    warn_if({"known_noise changes nothing, since only semi-blind receivers are told": not s.known_noise})
    if not any(isinstance(method, ZeroForcing) for method in methods):
        warn_if({"min_errors changes nothing, since none of these receivers detects symbols": s.min_errors})


def _trained_at(config: Config) -> str:
    return " to ".join(f"{end:g}" for end in listed(config.get("train", {}).get("snr_db", [])))


def _conditions(config: Config, name_banks: bool) -> str:
    """The channel, the impairments and the noise in words. A model remembers them, but does not bring them along."""
    channel = config["channel"]
    if channel["file"] or channel["name"] == "bank":
        channel = {"file": Path(channel["file"]).name} if name_banks else {"name": "bank"}
    kept = {"channel": channel, "impairments": config["impairments"]}
    kept |= {key: config.get(key) for key in ("stream_gains_db", "user_gains_db", "offsets")}
    settings = {key: value for key, value in flat(kept).items() if value}
    settings |= given({"direct_link.gain_db": config["direct_link"]["gain_db"]})
    words = sorted(f"{key}={','.join(map(_short, listed(value)))}" for key, value in settings.items())
    return " ".join([*words, f"noise={config['noise']}"])


def _short(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
