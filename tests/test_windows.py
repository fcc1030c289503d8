"""What Windows does differently, imitated: code pages, files that another program holds open, and drives."""

import ast
import io
import ntpath
import os
import sys
from pathlib import Path

import pytest

import bdris_torch as bd
from bdris_torch.cli import main, sweep
from bdris_torch.cli.commands import COMMANDS
from bdris_torch.cli.console import console
from bdris_torch.experiments.devices import agreement
from bdris_torch.files import atomic
from tests.running import ROOT, TINY, results

EVALUATE = f"evaluate {TINY} receivers=[tucker] trials=2 output_dir=out"


# Code pages


def pipe(monkeypatch, encoding):
    """Standard output as Windows opens it for a pipe or a file. Returns a way to read what arrived."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    return lambda: stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("cp1252", r"K >= N, Psi^H, lambda/2, Cramér–Rao, \u4e2d"),
        ("cp1251", r"K >= N, Psi^H, lambda/2, Cramer–Rao, \u4e2d"),
        ("ascii", r"K >= N, Psi^H, lambda/2, Cramer-Rao, \u4e2d"),
        ("utf-8", "K ≥ N, Ψᴴ, λ/2, Cramér–Rao, 中"),
    ],
)
def test_what_a_code_page_lacks_is_spelt_out(monkeypatch, encoding, expected):
    arrived = pipe(monkeypatch, encoding)
    with console():
        print("K ≥ N, Ψᴴ, λ/2, Cramér–Rao, 中", end="")
    assert arrived() == expected
    assert sys.stdout.errors == "strict"


def test_check_and_every_help_can_be_piped(monkeypatch):
    monkeypatch.setattr(agreement, "paths", lambda: {"a copy": agreement.Path(lambda batch: batch.H)})
    arrived = pipe(monkeypatch, "cp1252")
    assert main(f"check {TINY}".split()) == 0
    assert "paper: K >=" in arrived()
    for command in COMMANDS:
        with pytest.raises(SystemExit, match="0"):
            main([command, "--help"])


def test_an_error_message_is_spelt_out_too(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", "backslashreplace", write_through=True)
    monkeypatch.setattr(sys, "stderr", stream)
    assert main(["Ψ"]) == 1
    assert b"Unknown command 'Psi'" in stream.buffer.getvalue()


def opens_text_without_encoding(call):
    name = getattr(call.func, "attr", getattr(call.func, "id", ""))
    if name not in ("open", "read_text", "write_text") or "encoding" in [keyword.arg for keyword in call.keywords]:
        return False
    if name != "open":
        return isinstance(call.func, ast.Attribute)
    is_binary = any(getattr(argument, "value", None) in ("rb", "wb", "rb+") for argument in call.args)
    return not is_binary and not ast.unparse(call.func).startswith(("archive.", "run."))  # neither is a path


def test_no_text_file_is_left_to_the_code_page():
    assert opens_text_without_encoding(ast.parse("path.open('w')", mode="eval").body)
    found = []
    for path in (ROOT / "bdris_torch").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Call) and opens_text_without_encoding(node):
                found.append(f"{path.name}:{node.lineno}")
    assert not found
    assert (ROOT / "bdris_torch/__init__.pyi").read_bytes().isascii(), "lazy_loader reads it in the code page"


@pytest.mark.parametrize("place", ["table.csv", "folder"])
@pytest.mark.parametrize("label", ["Cramér–Rao", "plain"])
def test_a_spreadsheet_shows_a_label_as_typed(tmp_path, label, place, monkeypatch):
    monkeypatch.setattr("bdris_torch.experiments.results.Plots.save", lambda *_: None)
    bd.evaluate({label: "crb"}, snr_db=10, trials=1, progress=False).save(tmp_path / place)
    data = next(tmp_path.rglob("*.csv")).read_bytes()
    has_mark = data.startswith(b"\xef\xbb\xbf")
    header, line = data.decode("utf-8-sig" if has_mark else "cp1252").splitlines()
    assert header.startswith("receiver,")
    assert line.startswith(f'"{label}",')
    assert has_mark == (label != "plain")


# Locked files


@pytest.fixture
def locked(monkeypatch):
    """A set of file names. Those in it can be neither replaced, renamed nor deleted, as if they were open."""
    names = set()

    def guarded(function, count):
        def call(*args, **kwargs):
            for path in args[:count]:
                if Path(path).name in names and (os.path.lexists(path) or kwargs.get("dir_fd")):
                    raise PermissionError(13, "The process cannot access the file", str(path))
            return function(*args, **kwargs)

        return call

    for name, paths in {"replace": 2, "rename": 2, "unlink": 1}.items():
        monkeypatch.setattr(os, name, guarded(getattr(os, name), paths))
    monkeypatch.setattr(atomic, "SECONDS_BEFORE_RETRIES", (0, 0))
    return names


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_run_goes_on_while_its_table_and_its_figure_are_open(bdris, locked):
    call = f"{EVALUATE} plot.metrics=[nmse_cascade_db]"
    bdris(f"{call} snr_db=[0]")
    locked |= {"results.csv", "nmse_cascade_db.pdf"}
    printed = bdris(f"{call} snr_db=[0,10,20]")
    assert printed.count("The new version is 'results.new.csv'") == 1
    assert len(results("out")) == 1
    latest = Path("out/results.new.csv").read_bytes()
    assert Path("out/plots/nmse_cascade_db.new.pdf").exists()

    locked.clear()
    bdris(f"{call} snr_db=[0,10,20]")
    assert len(results("out")) == 3
    assert Path("out/results.csv").read_bytes() == latest
    assert not [path for path in contents("out") if ".new" in path.name or ".partial" in path.name]


def test_a_run_goes_on_even_if_the_spare_table_is_open_too(tmp_path, locked):
    locked |= {"results.csv", "results.new.csv"}
    with pytest.warns(bd.BdrisWarning) as caught:
        found = bd.evaluate("crb", snr_db=[0, 10, 20], trials=1, folder=tmp_path, progress=False)
    assert "both are out of date" in str(caught[-1].message)
    assert len(found.rows) == 3


@pytest.mark.parametrize("name", ["results.csv", "figure.pdf"])
def test_overwriting_a_folder_with_an_open_file_is_refused_before_anything_is_deleted(bdris, locked, name):
    call = f"{EVALUATE} snr_db=[0] plot.metrics=[]"
    bdris(call)
    Path("out/plots").mkdir()
    Path("out/plots/figure.pdf").touch()
    before = contents("out")
    locked.add(name)
    assert f"{name}': it is open in another program" in bdris(f"{call} overwrite=true", fails=True)
    assert contents("out") == before


def test_a_finished_run_can_be_shown_again_while_tensorboard_reads_it(bdris, locked):
    call = f"{EVALUATE} snr_db=[0] plot.metrics=[]"
    bdris(call)
    locked |= {path.name for path in Path("out").rglob("events.*")}
    assert "Close TensorBoard" in bdris(call)


def test_a_lock_that_lasts_a_moment_is_waited_for(tmp_path, locked, monkeypatch):
    path = tmp_path / "results.json"
    path.write_text("old")
    locked.add(path.name)
    pauses = []
    monkeypatch.setattr(atomic.time, "sleep", lambda seconds: pauses.append(seconds) or (pauses[2:] and locked.clear()))
    with atomic.atomic_path(path, overwrite=True) as temporary:
        pauses.clear()
        temporary.write_text("new")
    assert contents(tmp_path) == {path: b"new"}


# Drives and protected folders


def test_a_protected_folder_is_refused_at_the_first_attempt(tmp_path, monkeypatch):
    attempts = []

    def refuse(path, *_, **__):
        attempts.append(path)
        assert len(attempts) == 1
        raise PermissionError(13, "Access is denied")

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", refuse)
        with pytest.raises(bd.BdrisError, match="Access is denied"):
            atomic.check_writable(tmp_path / "out.mat")


def test_a_drive_that_is_not_there_is_named(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "lexists", lambda _: False)
        with pytest.raises(bd.BdrisError, match="drive"):
            atomic.check_writable(tmp_path / "out.mat")


def test_a_sweep_writes_on_another_drive(bdris, tmp_path, monkeypatch):
    monkeypatch.setattr(os.path, "relpath", lambda *_: ntpath.relpath(r"D:\runs", r"C:\work"))
    call = f"{EVALUATE} snr_db=[0] plot.metrics=[] -m"
    assert f"runs={tmp_path / 'out'}" in bdris(f"{call} seed=0,1")
    assert str(tmp_path / "out" / "1") in bdris(f"{call} seed=0").partition("not of this sweep")[2]


def test_a_sweeps_folder_is_cut_at_a_backslash(bdris, monkeypatch):
    monkeypatch.setattr(sweep, "SEPARATORS", ("/", "\\"))
    call = f"evaluate {TINY} receivers=[crb] trials=1 snr_db=[0] plot.metrics=[] -m seed=0,1"
    assert "bdris report runs=runs\\\n" in bdris(call, r"output_dir=runs\s${seed}")
