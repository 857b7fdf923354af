"""Makes a study resumable: each finished piece is a small JSON file."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rsrl.core.files import write_atomically


def remembered(folder: Path, function: Callable[..., Any], **arguments: Any) -> Any:
    """``function(**arguments)``, run only if the folder does not hold its result yet."""
    key = json.dumps([function.__name__, arguments], sort_keys=True)
    path = folder / f"{hashlib.sha256(key.encode()).hexdigest()[:16]}.json"
    if not path.exists():
        write_atomically(path, json.dumps({**arguments, "result": function(**arguments)}))
    return json.loads(path.read_text())["result"]
