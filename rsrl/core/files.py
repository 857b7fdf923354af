"""Writing a file so that a crash leaves either the old one or the new one."""

import os
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from rsrl.core.checks import InputError

PARTIAL = ".*.partial"  # what a killed write leaves beside its file
PAUSES = (0.01, 0.03, 0.1, 0.3)  # seconds: a virus scanner or a reader holds a file only briefly


Content = bytes | str | Iterable[str]


def write_atomically(path: str | os.PathLike[str], content: Content) -> None:
    """Replace the file with the content, which may come as pieces of text."""
    write_together({Path(path): content})


def write_together(contents: Mapping[Path, Content]) -> None:
    """Replace all these files of one folder; or, if one cannot be written, none.

    A kill between two renames may leave the first without the others, but never beside old ones.
    """
    first, *others = contents
    first.parent.mkdir(parents=True, exist_ok=True)
    tag = uuid.uuid4().hex[:8]
    partials = {x: x.with_name(PARTIAL.replace("*", f"{x.name}.{tag}")) for x in contents}
    try:
        for path, content in contents.items():
            with writing(path), partials[path].open("wb") as file:
                for piece in [content] if isinstance(content, bytes | str) else content:
                    file.write(piece.encode() if isinstance(piece, str) else piece)
                file.flush()
                os.fsync(file.fileno())
        for path in others:
            path.unlink(missing_ok=True)
        for path, partial in partials.items():
            with writing(path):
                _replace(partial, path)
    finally:
        for partial in partials.values():
            partial.unlink(missing_ok=True)
    with suppress(OSError):  # so that renames reach the disk in order, where a folder can be synced
        folder = os.open(first.parent, os.O_RDONLY)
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
