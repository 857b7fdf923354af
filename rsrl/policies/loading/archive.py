"""A Stable-Baselines3 or sb3-contrib zip, of any version, read without running its pickles.

The network is built anew from the plain values in the zip's ``data``, and takes only the weights
that act. So an old critic, optimiser or schedule cannot keep a model from opening.
"""

import base64
import inspect
import io
import json
import pickle
import re
import zipfile
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rsrl.core.checks import Info, InputError
from rsrl.core.limits import MAX_DOCUMENT, MAX_MODEL, check_limit, parse_limited
from rsrl.policies import sb3
from rsrl.policies.loading import inert
from rsrl.policies.loading.extras import in_brief, need

if TYPE_CHECKING:
    from stable_baselines3.common.policies import BasePolicy

ALLOW = "if you trust it, pass --allow-pickle (allow_pickle=True)"
SAFE_TORCH = (2, 6)  # before this, a file could run code in spite of weights_only
_SPACES = ("observation_space", "action_space")
_NEEDED = ("policy_class", "policy_kwargs", *_SPACES, "_last_obs", "_last_original_obs")
# Where the classes live that a zip may name: the libraries' networks, and torch's activations.
_KNOWN = re.compile(
    r"(stable_baselines3|sb3_contrib)(\.[a-z_0-9]+)+\.(policies|torch_layers)"
    r"|torch\.nn\.modules\.(activation|linear)"
)
_FOR_TRAINING = {"optimizer_class", "optimizer_kwargs", "device", "ortho_init"}
_IDLE = re.compile(r"(^|\.)(critic|value_net|lstm_critic|vf_features_extractor|\w+_target)\.")


class Archive:
    """A zip's ``fields``, with stand-ins for its code, and the model that they describe.

    Raises:
        InputError: if the file is damaged, or is no such zip.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with zipfile.ZipFile(path) as archive:
                self._check_members(archive.namelist())
                for name, most in (("data", MAX_DOCUMENT), ("policy.pth", MAX_MODEL)):
                    size = archive.getinfo(name).file_size
                    check_limit(f"{name} in {path}", size, most, "bytes once unpacked")
                self._data = parse_limited(f"data in {path}", json.loads, archive.read("data"))
                self._weights = archive.read("policy.pth")
            self.fields: Info = dict(self._data)
            for key in _NEEDED:
                if content := self._pickle(key):
                    self.fields[key] = inert.loads(content)
            self.fields |= {key: inert.space(self.fields[key]) for key in _SPACES}
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
            raise self._damaged(str(error)) from None
        except (ValueError, LookupError, TypeError, AttributeError, AssertionError) as error:
            raise self._damaged(f"its data cannot be read: {error}") from None

    def model(self, allow_pickle: bool) -> sb3.Model:
        """The model. Only with ``allow_pickle`` is a network of the user's own unpickled."""
        torch = need("torch", "sb3", self.path)
        need("stable_baselines3", "sb3", self.path)
        kind, keywords = (self._code(k, allow_pickle) for k in ("policy_class", "policy_kwargs"))
        weights = self._read_weights(allow_pickle)
        try:
            keywords, weights = _modern(keywords, weights)
            with torch.random.fork_rng(devices=[]):
                network = self._build(kind, keywords)
            own = {key for key in network.state_dict() if not _IDLE.search(key)}
            if odd := own ^ {key for key in weights if not _IDLE.search(key)}:
                raise ValueError(f"only one of them has {min(odd)}")
            network.load_state_dict({key: weights[key] for key in own}, strict=False)
        except Exception as error:  # the library's, on values from the file
            raise InputError(
                f"the weights in {self.path} do not fit the network that it describes "
                f"({in_brief(error)}); save the model again, or pass a module:object that loads it"
            ) from None
        if broken := sorted(key for key in own if not weights[key].isfinite().all()):
            raise InputError(
                f"the weights {broken[0]} in {self.path} are not finite, so its training "
                "diverged; pass an earlier checkpoint"
            )
        network.set_training_mode(False)
        return sb3.Model(network, self.fields)

    def _build(self, kind: type, keywords: Info) -> "BasePolicy":
        takes = {name for base in kind.__mro__[:-1] for name in inspect.signature(base).parameters}
        extra: Info = {}
        if "lr_schedule" in takes:
            extra = {"lr_schedule": _no_rate, "optimizer_class": _no_optimizer}
        if "use_sde" in takes and self.fields.get("use_sde"):
            extra["use_sde"] = True
        return kind(*(self.fields[key] for key in _SPACES), **keywords | extra)

    def _code(self, key: str, allow_pickle: bool) -> Any:
        """A field with real classes for its stand-ins."""
        try:
            return self._resolved(_for_acting(self.fields.get(key, {})))
        except LookupError as error:
            if not allow_pickle:
                raise InputError(
                    f"{self.path} holds code of its own, which opening it would run "
                    f"({error.args[0]}, in its {key}); {ALLOW}"
                ) from None
        try:
            return _for_acting(pickle.loads(self._pickle(key) or b""))
        except Exception as error:  # the user's code
            raise InputError(
                f"the {key} in {self.path} cannot be unpickled ({type(error).__name__}: {error}); "
                "install what it trained with, or run from the folder that holds its module"
            ) from None

    def _resolved(self, value: Any) -> object:
        if isinstance(value, dict):
            return {key: self._resolved(part) for key, part in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(map(self._resolved, value))
        if isinstance(value, inert.Record):
            raise LookupError(_called(value))
        if not inert.is_name(value):
            return value
        if _KNOWN.fullmatch(value.module):
            found = vars(need(value.module, "sb3", self.path)).get(value.name)
            if isinstance(found, type) and issubclass(found, need("torch.nn", "sb3", "").Module):
                return found
        raise LookupError(f"{value.module}.{value.name}")

    def _read_weights(self, allow_pickle: bool) -> dict:
        import torch

        if torch.__version__ < SAFE_TORCH and not allow_pickle:
            raise InputError(
                f"torch {torch.__version__} cannot read {self.path} safely; upgrade it, or {ALLOW}"
            )
        try:
            return dict(torch.load(io.BytesIO(self._weights), "cpu", weights_only=not allow_pickle))
        except Exception as error:  # a damaged file may raise anything
            if found := re.search(r"GLOBAL (\S+)", str(error)):
                raise InputError(
                    f"{self.path} holds code among its weights ({found[1]}); {ALLOW}"
                ) from None
            raise self._damaged("its policy.pth cannot be read") from None

    def _pickle(self, key: str) -> bytes | None:
        field = self._data.get(key)
        text = field.get(":serialized:") if isinstance(field, dict) else None
        return base64.b64decode(text) if text else None

    def _check_members(self, names: list[str]) -> None:
        if "parameter_list" in names:
            raise InputError(
                f"{self.path} is of the TensorFlow Stable Baselines, not of Stable-Baselines3; "
                "export it to ONNX, or pass a module:object that loads it"
            )
        if lacking := [name for name in ("data", "policy.pth") if name not in names]:
            raise InputError(
                f"{self.path} is no Stable-Baselines3 model: it has no {' or '.join(lacking)}; "
                "pass the zip that model.save wrote, or unpack this one if it holds a folder"
            )

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"{self.path} is damaged ({in_brief(cause)}); copy or save it again")


def _for_acting(field: object) -> object:
    if isinstance(field, dict):
        return {key: value for key, value in field.items() if key not in _FOR_TRAINING}
    return field


def _called(record: inert.Record) -> str:
    """What a record would make. A class that was pickled whole has its name among its arguments."""
    for argument in record.arguments:
        if isinstance(argument, str) and argument.isidentifier():
            return argument
        if isinstance(argument, inert.Record):
            return _called(argument)
    return f"{record.module}.{record.name}"


def _modern(keywords: Info, weights: dict) -> tuple[Info, dict]:
    """The arguments and weights of an older version, as today's would have them."""
    keywords, weights = dict(keywords), dict(weights)
    if keywords.get("sde_net_arch", ()) is None:
        del keywords["sde_net_arch"]
    if "action_net.weight" not in weights:
        return keywords, weights
    if "value_net.weight" not in weights:  # the linear policy of ARS, before 1.7
        return keywords, {key.replace("_net.", "_net.0."): x for key, x in weights.items()}
    if not any(key.startswith("pi_features_extractor.") for key in weights):  # before 1.7
        weights |= {f"pi_{k}": x for k, x in weights.items() if k.startswith("features_extractor.")}
    layers = keywords.get("net_arch")
    shared = [key for key in weights if key.startswith("mlp_extractor.shared_net.")]
    if isinstance(layers, list) and (shared or any(isinstance(x, dict) for x in layers)):
        # Before 1.8, the actor and the critic could share their first layers.
        first = [x for x in layers if not isinstance(x, dict)]
        heads = next((x for x in layers if isinstance(x, dict)), {})
        keywords["net_arch"] = {head: first + heads.get(head, []) for head in ("pi", "vf")}
        weights = {_unshared(key, len(first)): x for key, x in weights.items()}
    return keywords, weights


def _unshared(key: str, shared: int) -> str:
    """A weight's name once the actor has the shared layers, each with its activation, in front."""
    if found := re.fullmatch(r"mlp_extractor\.(shared|policy)_net\.(\d+)\.(\w+)", key):
        place = int(found[2]) + 2 * shared * (found[1] == "policy")
        return f"mlp_extractor.policy_net.{place}.{found[3]}"
    return key


def _no_rate(progress: float) -> float:
    return 0.0


def _no_optimizer(*_: object, **__: object) -> None:
    """A real one would import torch's compiler, which takes seconds."""
