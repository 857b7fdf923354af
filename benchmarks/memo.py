"""Running a study in pieces. Each finished one is a small JSON file, so the study resumes."""

import hashlib
import json
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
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


def pool(processes: int | None = None) -> ProcessPoolExecutor:
    """So many processes, by default one for each core, each with one thread."""
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    return ProcessPoolExecutor(processes, mp_context=get_context("spawn"))
