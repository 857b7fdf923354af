"""Finding and reading the ``VecNormalize`` file that belongs to a model."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from rsrl.core.checks import InputError, LimitError
from rsrl.core.limits import MAX_MODEL, read_limited
from rsrl.policies.loading import inert
from rsrl.policies.loading.extras import in_brief
from rsrl.policies.stages import Stage, by_key, normalizing

_NAMED_SO = re.compile(r"vec_?norm(ali[sz]e)?|norm(ali[sz]\w+)?|stats", re.IGNORECASE)
HEAD = 256  # bytes, within which a pickle has named its class


def find(model: Path, folders: list[Path], trained_under: bool | None) -> Path | None:
    """The model's file among those in the folders.

    Args:
        trained_under: whether the model is known to have trained under ``VecNormalize``.

    Raises:
        InputError: if it needs one and has none, or if it is in doubt which is its own.
    """
    if trained_under is False:
        return None
    files = sorted({x for folder in folders for x in folder.glob("*") if _is_statistics(x)})
    others = [x for x in model.parent.glob(f"*{model.suffix}") if x != model]
    if named := [x for x in files if _words(x) == _words(model)]:
        return named[0]
    files = [x for x in files if not any(_words(x) == _words(other) for other in others)]
    own_name = f"{model.stem}_vecnormalize.pkl"
    if not files and trained_under:
        raise InputError(
            f"{model} trained under VecNormalize, and its statistics are missing: there is no "
            f"vecnormalize.pkl in {folders[-1]}; put the file that VecNormalize.save wrote there"
        )
    if len(files) > 1 or (files and others and not trained_under):
        raise InputError(
            f"cannot tell whether {' or '.join(map(str, files))} belongs to {model.name}; name "
            f"the one that does {own_name}, or move the model to a folder of its own"
        )
    return files[0] if files else None


def read(path: Path) -> list[Stage]:
    """The stages that the file stands for; none if it normalised only rewards.

    Raises:
        InputError: if it is damaged, or holds something else.
    """
    try:
        record = inert.loads(read_limited(path, MAX_MODEL))
        fields = inert.fields(record)
        if fields.get("norm_obs", True):
            parts = {
                k: SimpleNamespace(**inert.fields(x)) for k, x in by_key(fields["obs_rms"]).items()
            }
            if not all(
                np.isfinite([x.mean, x.var]).all() and np.min(x.var) >= 0 for x in parts.values()
            ):
                raise ValueError("its statistics are not finite, or a variance is negative")
            fields["obs_rms"] = parts.get(None, parts)
        stages = normalizing(fields)
    except LimitError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else in_brief(error)
        raise InputError(
            f"{path} is damaged, or is no saved VecNormalize: {cause}; copy or save it again"
        ) from None
    if record.name != "VecNormalize":
        raise InputError(
            f"{path} holds a class of its own, which may normalise in another way; pass a "
            "module:object that gives rsrl.PolicyAdapter(model, normalize=...)"
        )
    return stages


def _is_statistics(path: Path) -> bool:
    """By its name, so that a damaged one is not passed over; or else by the class that it names."""
    if not path.is_file() or path.suffix not in (".pkl", ".pickle", ""):
        return False
    if re.search("vec_?norm", path.name, re.IGNORECASE):
        return True
    with path.open("rb") as file:
        head = file.read(HEAD)
    return head.startswith(b"\x80") and b"VecNormalize" in head


def _words(path: Path) -> list[str]:
    """Its name, less what says that it holds statistics. A checkpoint's files then have one."""
    return re.findall(r"[^\W_]+", _NAMED_SO.sub("", path.stem))
