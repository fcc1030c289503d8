"""`bdris evaluate`: Monte Carlo curves."""

import warnings
from pathlib import Path

from bdris_torch.errors import BdrisWarning, unknown
from bdris_torch.experiments.board import log_results
from bdris_torch.experiments.lineup import lineup, require_identifiable
from bdris_torch.experiments.link import Link, build_link, resolved
from bdris_torch.experiments.monte_carlo import Stage, check_budget, simulate
from bdris_torch.experiments.plots import save_plots
from bdris_torch.experiments.record import Record, open_record, write_text
from bdris_torch.experiments.settings import Config, flat, listed, snr_points, variants
from bdris_torch.experiments.tables import AXIS_TITLES, as_csv, results_table


def evaluate(config: Config) -> Record:
    """Everything that can be refused is refused before anything is written."""
    check_plots(config)
    stages = []
    for setting, variant in variants(config):
        check_budget(variant)
        link = build_link(variant)
        stages.append(Stage(setting, variant, lineup(variant, link)))
        for method in stages[-1].methods:
            require_identifiable(method, force=config["force"])
    describe_bank(link)
    if link.model:
        _describe_model(link.model.config, variant)
    record = open_record(resolved(config), "evaluate")
    run_stages(stages, record)
    return record


def run_stages(stages: list[Stage], record: Record) -> None:
    """Simulate what is missing, then write and print the results."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*K=.* blocks", BdrisWarning)  # the rank test has spoken already
        simulate(stages, record)
    rows, folder = record.rows(), record.folder
    write_text(folder / "results.csv", as_csv(rows))
    save_plots(rows, folder / "plots", *plot_choice(record.config))
    if not record.complete:
        log_results(record, folder / "tensorboard")
        record.complete = True
        record.save()
    print(results_table(rows) if rows else "No trials fell to this shard.")
    print(f"Results are in {folder}")


def describe_bank(link: Link) -> None:
    if link.bank and link.users:
        tested = link.bank.part(link.users)
        print(f"Testing on {len(tested.G)} of the bank's {len(link.bank.G)} users.")
        if link.users == "test" and len(link.bank.H) < 3:
            print("Training and test share the bank's H, so whatever learns from the bank all but knows H.")


def _describe_model(trained: Config, tested: Config) -> None:
    """A model brings its sizes and design but not its channel, so say where the test leaves its training."""

    def conditions(config: Config) -> str:
        kept = {key: config[key] for key in ("channel", "impairments")}
        if config["channel"]["file"]:
            kept["channel"] = {"file": Path(config["channel"]["file"]).name}
        named = [f"{key}={value}" for key, value in flat(kept).items() if value]
        if config["direct_link"]["gain_db"] is not None:
            named.append(f"direct_link.gain_db={config['direct_link']['gain_db']}")
        return " ".join([*named, f"noise={config['noise']}"])

    print(f"The model was trained at SNRs of {' to '.join(map(str, listed(trained['train']['snr_db'])))} dB.")
    if (then := conditions(trained)) != (now := conditions(tested)):
        warnings.warn(f"The model was trained with {then}, and is tested with {now}.", BdrisWarning, stacklevel=2)


def plot_choice(config: Config) -> tuple[list[str], str]:
    """The metrics to draw, and the column along the x axis."""
    varied, x = list(flat(config.get("vary", {}))), config["plot"]["x"]
    if x is None:
        x = varied[0] if varied and len(snr_points(config)) == 1 else "snr_db"
    if x not in ("snr_db", *varied):
        raise unknown("plot.x", x, ["snr_db", *varied])
    return listed(config["plot"]["metrics"]), x if x == "snr_db" else f"vary.{x}"


def check_plots(config: Config) -> None:
    known = [name for name in AXIS_TITLES if name not in ("snr_db", "fewest_blocks") and "." not in name]
    for metric in plot_choice(config)[0]:
        if metric not in known:
            raise unknown("entry of plot.metrics", metric, known)
