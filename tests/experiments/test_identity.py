"""A folder never misleads: change one thing, and the run is refused, or its result is what a fresh folder gives."""

import itertools
import json
import random
import runpy
import shutil
import sys
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch.experiments.evaluation import comparison, methods
from bdris_torch.experiments.results import Plots
from bdris_torch.experiments.runs import record
from bdris_torch.experiments.runs.fingerprint import Fingerprint
from tests.running import BRIEF, TINY, results

pytestmark = [pytest.mark.usefixtures("own_registry"), pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")]

HELPERS = """
FACTOR = {helper_global}
def scaled(x):
    return x * FACTOR * {helper_code}
"""
PROGRAM = """
import collections, dataclasses, functools
import lightning, numpy as np, torch
import bdris_torch as bd
import helpers
{comment}
GLOBAL, TABLE = {global_number}, {{"gain": np.array([{global_array}])}}

@dataclasses.dataclass(slots=True)
class Slotted:
    value: float

@functools.cache
def cached():
    return {cached_function}

class Base(torch.nn.Module):
    def inherited(self):
        return {base_class}

@bd.register("prior", "net")
class Net(Base):
    in_class = {class_attribute}

    def __init__(self):
        super().__init__()
        self.learned = torch.nn.Parameter(torch.tensor({starting_weight}))
        self.frozen = torch.nn.Parameter(torch.tensor({frozen_weight}), requires_grad={thawed})
        self.register_buffer("unsaved", torch.tensor({buffer}), persistent=False)
        self.bend = torch.nn.LeakyReLU({layer_option})
        self.number, self.members, self.slotted = {attribute}, {{{set_member}}}, Slotted({slot})
        self.queue = collections.deque([{deque_item}])
        self.function = [lambda: 1.0, lambda: 0.8][{which_lambda}]
        self.bound = functools.partial(min, {partial_argument})
        self.register_forward_hook(lambda module, arguments, output: output * {hook})

    @property
    def computed(self):
        return {in_property}

    @staticmethod
    def static(default={default_argument}):
        return default

    @torch.no_grad()
    def decorated(self):
        return {under_decorator}

    def forward(self, estimate):
        import late
        numbers = [GLOBAL, float(TABLE["gain"][0]), cached(), self.inherited(), self.in_class, self.number, {code}]
        numbers += [*self.members, self.slotted.value, *self.queue, self.function(), self.bound(2), self.computed]
        numbers += [self.static(), self.decorated(), late.VALUE]
        weights = self.learned * self.frozen * self.unsaved * -self.bend(torch.tensor(-1.0))
        return helpers.scaled(estimate) * weights * float(np.prod(numbers))

@bd.register("design", "mine")
def design(system):
    chirp = bd.make_design("chirp", system)
    return bd.Design(chirp.P, chirp.W ** {registered_design})

def channel(system, trials, random):
    return bd.Rayleigh(spatial_correlation={own_channel})(system, trials, random)

@bd.register("loss", "powered")
def loss(batch, estimate):
    return bd.cascade_nmse(estimate, batch, batch.design) ** {registered_loss}

class Stop(lightning.Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop |= trainer.global_step >= self.step

link = bd.Simulator(bd.System(N=4, Q=2, K=10, M_R=3), "mine", channel, batch_size=4, seed={seed})
receiver = bd.Tucker(layers={layers}, ridge={ridge}, priors={{"G": Net()}})

def evaluate(folder):
    rows = bd.evaluate({{"mine": receiver}}, link, trials={trials}, folder=folder, progress=False).rows
    return [row[name] for row in rows for name in ("trials", "nmse_cascade_db")]

def train(folder):
    options = dict(loss="powered", lr=np.float32({numpy_option}))
    options |= dict(optimizer={{"name": "sgd", "momentum": np.float64({mapping_option})}})
    options |= dict(callbacks=[Stop({callback})], trainer={{"limit_val_batches": 0}}, logger=False, progress=False)
    bd.train(receiver, link, steps=2, folder=folder, **options)
    return [float(weight) for weight in receiver.state_dict().values()]
"""
GAINS = [
    "helper_global",
    "helper_code",
    "imported_late",
    "global_number",
    "global_array",
    "cached_function",
    "base_class",
    "class_attribute",
    "starting_weight",
    "frozen_weight",
    "buffer",
    "layer_option",
    "attribute",
    "set_member",
    "slot",
    "deque_item",
    "partial_argument",
    "hook",
    "in_property",
    "default_argument",
    "under_decorator",
    "code",
]
OF_THE_MODEL = dict.fromkeys(GAINS, (1.0, 0.8)) | {
    "which_lambda": (0, 1),
    "thawed": (False, True),
    "registered_design": (1, 3),
    "own_channel": (0.0, 0.5),
    "seed": (0, 1),
    "layers": (1, 2),
    "ridge": (1, 2),
}
OF_TRAINING = {
    "registered_loss": (1, 2),
    "numpy_option": (0.1, 0.2),
    "mapping_option": (0.0, 0.9),
    "callback": (2, 1),
}
HARMLESS = {"comment": ("", "\n# a note\n"), "trials": (4, 6)}
CHOICES = OF_THE_MODEL | OF_TRAINING | HARMLESS


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(Plots, "save", lambda *_: None)  # drawing and logging are slow, and have tests of their own
    monkeypatch.setattr(comparison, "log_to_tensorboard", lambda *_: None)
    monkeypatch.setattr(methods, "SELECTION_TRIALS", 4)


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Writes the program with some choices, in a folder of its own, and loads it as a new process would."""
    numbers = itertools.count()

    def forget():
        for name in ("helpers", "late"):
            sys.modules.pop(name, None)

    def load(choices):
        values = {name: CHOICES[name][choice] for name, choice in choices.items()}
        folder = tmp_path / f"program{next(numbers)}"
        folder.mkdir()
        for name, text in (("helpers", HELPERS), ("late", "VALUE = {imported_late}"), ("program", PROGRAM)):
            (folder / f"{name}.py").write_text(text.format(**values))
        forget()
        monkeypatch.syspath_prepend(folder)
        return runpy.run_path(str(folder / "program.py"))

    yield load
    forget()


@pytest.mark.parametrize(("function", "seed"), [("evaluate", 0), ("train", 1)])
def test_one_change_is_refused_or_gives_what_a_fresh_folder_gives(program, function, seed):
    rng = random.Random(seed)
    first = {name: int(name not in HARMLESS and rng.random() < 0.2) for name in CHOICES}
    program(first)[function]("first")
    stored = Path("first/results.json").read_bytes()
    accepted = []
    for name in CHOICES:
        changed = first | {name: 1 - first[name]}
        shutil.copytree("first", name)
        try:
            found = program(changed)[function](name)
        except bd.BdrisError as error:
            assert "holds another run" in str(error)  # noqa: PT017
            assert Path(name, "results.json").read_bytes() == stored
        else:
            assert found == pytest.approx(program(changed)[function](None), abs=1e-5), name
            accepted.append(name)
    assert accepted == [*(OF_TRAINING if function == "evaluate" else ()), *HARMLESS]


def test_the_same_objects_extend_the_run_that_changed_them():
    class Caching(torch.nn.Module):
        def forward(self, *call):
            self.last = bd.Tucker(layers=1)(*call)
            return self.last

    link, caching = bd.Simulator(bd.System(N=4, Q=2, K=10, M_R=3), "chirp", batch_size=4), Caching()
    for trials in (4, 8):
        assert bd.evaluate(caching, link, trials=trials, folder="test").rows[0]["trials"] == trials

    receiver = bd.Tucker(layers=1, learn=["step"], priors={"G": "gaussian"})
    options = {"folder": "run", "validation_trials": 4, "validate_every": 2, "logger": False}
    bd.train(receiver, link, steps=2, **options)
    bd.train(receiver, link, steps=4, **options)
    assert torch.load("run/last.ckpt")["global_step"] == 4
    receiver.learned["step"].data += 1
    with pytest.raises(bd.BdrisError, match=r"differs in the starting weights.*torch.manual_seed"):
        bd.train(receiver, link, steps=6, **options)


def test_a_file_edited_after_its_import_is_not_taken_for_the_code_that_runs():
    def loaded(number):
        Path("edited.py").write_text(f"def gain():\n    return {number}\n")
        return runpy.run_path(str(Path("edited.py").resolve()))["gain"]

    old, new = loaded(1), loaded(22)
    assert Fingerprint(old).digest != Fingerprint(new).digest
    typed = [eval(f"lambda: {number}") for number in (1, 1, 2)]
    assert [Fingerprint(one).digest == Fingerprint(typed[0]).digest for one in typed] == [True, True, False]


@pytest.mark.parametrize(
    "make",
    [
        np.random.default_rng,
        lambda number: torch.Generator().manual_seed(number),
        lambda number: [np.sin, np.cos][number],
        lambda number: [torch.relu, torch.tanh][number],
        lambda number: [torch.float32, torch.float64][number],
        lambda number: torch.nn.LSTM(2, 2, batch_first=bool(number)),
        lambda number: bd.Bank(torch.ones(3, 4), torch.arange(1.0 + number, 9 + number)[:, None, None].expand(8, 4, 2)),
    ],
)
def test_objects_of_other_libraries_are_told_apart(make):
    def fingerprint(number):
        torch.manual_seed(0)
        return Fingerprint(make(number))

    assert fingerprint(0).digest == fingerprint(0).digest != fingerprint(1).digest
    assert not fingerprint(0).unseen


def test_a_built_in_receiver_is_known_by_its_options_alone():
    """So that a later release, whose receivers hold other parts, finds the same digest."""
    plain, other = bd.Tucker(layers=2, ridge=1), bd.Tucker(layers=2, ridge=1.0, tol=1e-6)
    other._some_later_part = 5
    assert Fingerprint(plain).digest == Fingerprint(other).digest != Fingerprint(plain.truncated(1)).digest


def test_what_cannot_be_seen_is_said_when_a_result_is_reused():
    def receiver(*call, lock=threading.Lock()):  # noqa: B008
        return bd.Tucker(layers=1)(*call)

    def said(what, folder):
        with warnings.catch_warnings(record=True, action="always") as caught:
            bd.evaluate(what, bd.Simulator(batch_size=2), trials=2, folder=folder)
        return " ".join(str(warning.message) for warning in caught)

    assert [said(bd.Tucker(layers=1), "built_in"), said(bd.Tucker(layers=1), "built_in")] == ["", ""]
    assert said(receiver, "own") == ""
    assert (
        "environment variables that your own code reads as it runs, or what is inside the objects of type lock"
        in said(receiver, "own")
    )
    stored = json.loads(Path("built_in/results.json").read_text())
    Path("built_in/results.json").write_text(json.dumps(stored | {"package": "before an edit"}))
    assert "another version of bdris_torch" in said(bd.Tucker(layers=1), "built_in")


PLUGIN = """
import numpy as np, torch, bdris_torch as bd
from neighbour import LAYERS
AT_IMPORT = float(np.loadtxt("at_import.txt"))

@bd.register("receiver", "mine")
class Mine(torch.nn.Module):
    def __init__(self, weights):
        super().__init__()
        self.ridge = float(np.loadtxt(weights)) * AT_IMPORT * float(torch.rand(()))

    def forward(self, *call):
        return bd.Tucker(layers=LAYERS + 0, ridge=self.ridge)(*call)
"""
WITH_PLUGIN = f"evaluate {TINY} --plugin plugin.py receivers=[mine,zf] receiver.weights=weights.txt snr_db=[5] trials=4"


@pytest.fixture
def plugin():
    for name, text in {
        "plugin.py": PLUGIN,
        "neighbour.py": "LAYERS = 1",
        "at_import.txt": "1",
        "weights.txt": "1",
    }.items():
        Path(name).write_text(text)


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("plugin.py", PLUGIN.replace("+ 0", "+ 1")),
        ("neighbour.py", "LAYERS = 2"),
        ("at_import.txt", "2"),
        ("weights.txt", "2"),
    ],
    ids=["plugin", "neighbour", "read at import", "named by an option"],
)
def test_an_edited_plugin_neither_resumes_nor_merges(bdris, plugin, file, text):
    bdris(f"{WITH_PLUGIN} output_dir=runs/0")
    Path(file).write_text(text)
    assert "holds another run" in bdris(f"{WITH_PLUGIN} trials=8 output_dir=runs/0", fails=True)
    bdris(f"{WITH_PLUGIN} seed=1 output_dir=runs/1")
    assert "both hold 'mine'" in bdris("report runs=runs", fails=True)


def test_a_plugin_with_a_new_comment_and_random_weights_extends_to_what_a_fresh_run_gives(bdris, plugin):
    bdris(f"{WITH_PLUGIN} output_dir=grown")
    Path("plugin.py").write_text(f"# A note.\n{PLUGIN}")
    assert "cannot see the files" in bdris(f"{WITH_PLUGIN} trials=8 output_dir=grown")
    bdris(f"{WITH_PLUGIN} trials=8 output_dir=fresh")
    assert results("grown", timed=False)[0] == pytest.approx(results("fresh", timed=False)[0], abs=1e-4)


def test_runs_of_two_plugins_share_the_rows_of_a_built_in_receiver(bdris):
    for seed, name in enumerate("ab"):
        Path(f"{name}.py").write_text(
            f"import bdris_torch as bd\nbd.register('receiver', '{name}')(lambda: bd.Hybrid())"
        )
        own = f"--plugin {name}.py receivers=[{name},zf] seed={seed} output_dir=runs/{name}"
        bdris(f"evaluate {TINY} {own} snr_db=[5] trials=4")
    bdris("report runs=runs plot.metrics=[]")
    assert {row["receiver"]: row["trials"] for row in results("runs/report")} == {"a": 4, "zf": 8, "b": 4}


def test_rivals_of_different_depths_are_not_pooled(bdris):
    for layers in (1, 2):
        entries = f"receivers=[{{name:tucker,layers:{layers},label:deep{layers}}},equal_depth]"
        bdris(f"evaluate {TINY} {entries} snr_db=[5] trials=4 seed={layers} output_dir=runs/{layers}")
    assert "the receiver that this rival is matched to" in bdris("report runs=runs", fails=True)


def test_a_run_without_its_checkpoint_is_tested_anew(bdris):
    bdris(f"train {BRIEF} rivals=[] train.steps=2 output_dir=out")
    bdris(f"train {BRIEF} rivals=[] output_dir=out")
    Path("out/last.ckpt").unlink()
    for folder in ("out", "fresh"):
        bdris(f"train {BRIEF} rivals=[] output_dir={folder}")
    assert results("out", timed=False) == results("fresh", timed=False)


def test_a_stored_record_of_version_2_is_recognised():
    """Its digests, of built-in objects, are those that every later release has to find."""
    shutil.copytree(Path(__file__).parent / "version_2_run", "run")
    stored = record.read_record(Path("run/results.json"))
    assert not stored.is_unverified
    assert version_2_call("run").rows == stored.rows()


def version_2_call(folder):
    link = bd.Simulator(bd.System(N=4, Q=2, K=10, M_R=3), "chirp", bd.Rician(k_factor_db=3), batch_size=2)
    receivers = {"module": bd.Tucker(layers=2, ridge=1, learn=["step"]), "named": {"name": "pakron", "layers": 1}}
    return bd.evaluate(receivers, link, trials=2, folder=folder)
