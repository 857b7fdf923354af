"""Writing a file so that a crash leaves either the old one or the new one."""

import os
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rsrl.core.checks import InputError

PARTIAL = ".*.partial"  # what a killed write leaves beside its file
PAUSES = (0.01, 0.03, 0.1, 0.3)  # seconds: a virus scanner or a reader holds a file only briefly


def write_atomically(path: str | os.PathLike[str], content: bytes | str | Iterable[str]) -> None:
    """Replace the file with the content, which may come as pieces of text."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(PARTIAL.replace("*", f"{path.name}.{uuid.uuid4().hex[:8]}"))
    try:
        with writing(path), partial.open("wb") as file:
            for piece in [content] if isinstance(content, bytes | str) else content:
                file.write(piece.encode() if isinstance(piece, str) else piece)
            file.flush()
            os.fsync(file.fileno())
        with writing(path):
            _replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    with suppress(OSError):  # so that renames reach the disk in order, where a folder can be synced
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _replace(partial: Path, path: Path) -> None:
    """Windows refuses to replace a file that another program has open, so wait for it a little."""
    for pause in PAUSES:
        with suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(pause)
    partial.replace(path)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file in any error of the system; that of a full disk names none."""
    try:
        yield
    except OSError as error:
        if error.errno:
            error.filename = str(path)
        raise


def newer_format(path: Path, found: object, known: int) -> InputError:
    """The error for a file that a later rsrl wrote."""
    return InputError(f"{path} has format {found}, and this rsrl reads up to {known}; upgrade rsrl")
