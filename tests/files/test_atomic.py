import errno
from pathlib import Path

import pytest

from bdris_torch.errors import BdrisError
from bdris_torch.files.atomic import atomic_path, check_writable


def write(path, then=lambda: None, **options):
    with atomic_path(path, **options) as temporary:
        temporary.write_text("new")
        then()


def test_the_file_appears_only_when_it_is_whole(tmp_path):
    path = tmp_path / "new" / "folder" / "out.csv"
    with atomic_path(path) as temporary:
        assert (temporary.parent, temporary.suffix) == (path.parent, ".csv")
        temporary.write_text("new")
        assert not path.exists()
    assert list(path.parent.iterdir()) == [path]
    assert path.read_text() == "new"
    (tmp_path / "plain").touch()
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space left"), BdrisError)],
)
def test_a_failure_leaves_the_earlier_file_and_nothing_else(tmp_path, failure, raised):
    def fail():
        raise failure

    path = tmp_path / "out"
    path.write_text("old")
    with pytest.raises(raised):
        write(path, fail, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_an_existing_file_is_replaced_only_on_request(tmp_path):
    path = tmp_path / "out"
    path.write_text("old")
    with pytest.raises(BdrisError, match="overwrite=true"):
        write(path)
    write(path, overwrite=True)
    assert path.read_text() == "new"


def test_a_file_that_another_run_wrote_meanwhile_is_kept(tmp_path):
    path = tmp_path / "out"
    with pytest.raises(BdrisError, match="already exists"):
        write(path, lambda: path.write_text("theirs"))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["theirs"]


def test_a_file_system_without_links_works(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(Path, "hardlink_to", refuse)
    write(tmp_path / "out")
    assert [file.name for file in tmp_path.iterdir()] == ["out"]


@pytest.mark.parametrize(
    ("name", "cause"), [("file/deeper/out", "is not a folder"), (".", "is a folder"), ("x" * 300, "too long")]
)
def test_an_unwritable_place_is_refused(tmp_path, name, cause):
    (tmp_path / "file").touch()
    with pytest.raises(BdrisError, match=cause):
        write(tmp_path / name, overwrite=True)


@pytest.mark.parametrize("name", ["input", "hard", "soft", "folder/../input", "absent/../input"])
def test_an_input_is_never_overwritten(tmp_path, name):
    source = tmp_path / "input"
    source.touch()
    (tmp_path / "folder").mkdir()
    (tmp_path / "hard").hardlink_to(source)
    (tmp_path / "soft").symlink_to(source)
    with pytest.raises(BdrisError, match="also an input"):
        check_writable(tmp_path / name, overwrite=True, inputs=[tmp_path / "missing", source])


def test_checking_creates_nothing(tmp_path):
    check_writable(tmp_path / "new" / "out")
    assert not list(tmp_path.iterdir())
