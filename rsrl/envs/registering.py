"""Which installed package registers an id that Gymnasium does not know yet."""

import re
from importlib import metadata
from pathlib import Path


def prefix_hint(env_id: str) -> str:
    """The end of a message that tells how to name the id with its package, or else nothing."""
    if ":" in env_id or not re.fullmatch(r"[\w./-]+-v\d+", env_id):
        return ""
    if package := _registrar(re.split(r"[\W_]", env_id)[0]):
        return f". The package {package} seems to register it, so try {package}:{env_id}"
    return f". If a package registers it, name that too, as in PACKAGE:{env_id}"


def _registrar(word: str) -> str | None:
    """One that needs Gymnasium, and registers ids that begin so. None of its code is run."""
    quoted = re.compile(f"[\"']{re.escape(word)}[-_/{{]")
    for package in metadata.distributions():
        if not any(re.match(r"gymnasium(?![\w-])", x, re.I) for x in package.requires or ()):
            continue
        for file in package.files or ():
            if len(file.parts) == 2 and re.fullmatch(r"(__init__|regist\w*)\.py", file.name):
                text = _text(Path(file.locate()))
                if "register" in text and quoted.search(text):
                    return file.parts[0]
    return None


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", "replace")
    except OSError:
        return ""
