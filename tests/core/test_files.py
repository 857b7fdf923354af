from pathlib import Path

from rsrl.core.files import write_atomically


def test_a_save_waits_for_a_file_that_is_held_briefly(tmp_path, monkeypatch):
    refusals = [PermissionError(13, "Access is denied")] * 2

    def as_on_windows(path, target, replace=Path.replace):
        if refusals:
            raise refusals.pop()
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    write_atomically(tmp_path / "file", "new")
    assert ([file.read_text() for file in tmp_path.iterdir()], refusals) == (["new"], [])
