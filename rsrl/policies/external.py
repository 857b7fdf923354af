"""Other people's policies: anything with ``predict``, a torch module, or a plain function."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from rsrl.backends import codec
from rsrl.core.checks import Array, InputError
from rsrl.policies import actors, memory, perceptron, sb3, stages, torch_modules
from rsrl.policies.adapter import adapted, stages_of
from rsrl.policies.base import SAME_SEED, Actor, BatchModel, PolicyLike
from rsrl.policies.memory import Memory
from rsrl.policies.outputs import checked_actions

# Rounding depends on the size of a batch. So every batch is padded to one size, and an episode is
# the same alone as among others. Images and recurrent networks cost more, and get the small size.
BLOCK, SMALL_BLOCK = 256, 16
MOST_FEATURES = 512  # for the large size
PROBES = 12  # observations on which batches are checked: four at each of three scales
WATCHED = 100  # calls: a policy that has not drawn by then is taken never to, and runs unseeded


class ExternalPolicy:
    """Calls a policy on flat observations, and keeps each episode's ``Memory`` apart.

    Attributes:
        stages: what is done to an observation before the policy gets it.
        rowwise: as for a ``BatchModel``, if it has that form.
        stochastic: whether it can be asked to draw its actions.
        batched: whether it gets many observations in one call.
        masked: whether it takes the environment's action masks.
        needs_masks: whether it cannot do without them.
        copied: whether it keeps an episode's memory in itself, and so has a copy for each.
        unwatched: how many more of its deterministic calls are to be watched for random draws.
        draws: whether those drew from generators of its own, and whether from the global ones.
    """

    def __init__(
        self, policy: PolicyLike, observations: gym.Space, actions: gym.Space, vector: object = None
    ) -> None:
        adapter = adapted(policy)
        self.observation_space, self.action_space = observations, actions
        self.stages = stages_of(adapter, observations, vector)
        self._staged = any(stage.remembers for stage in self.stages)
        policy = sb3.Model.of(adapter.policy) if sb3.is_sb3(adapter.policy) else adapter.policy
        self._policy: Any = policy
        self._model = model = policy if isinstance(policy, BatchModel) else None
        predict = getattr(policy, "predict", None)
        self._predicts = predict is not None
        self.is_module = predict is None and torch_modules.is_module(policy)
        self._keywords = _keywords(predict) if predict else set()
        self.stochastic = model.stochastic if model else "deterministic" in self._keywords
        self.masked = (
            model.masked
            if model
            else "action_masks" in self._keywords and getattr(policy, "_masked", True)
        )
        self.noise_steps = model.noise_steps if model else 1
        self.needs_masks = bool(model and model.masked)
        forgets = "episode_start" in self._keywords and "state" not in self._keywords
        self.copied = forgets or memory.reset_method(policy) is not None
        self.unwatched = 0 if model else WATCHED
        self.draws = [False, False]

        large = (model and model.recurrent) or codec.width(observations) > MOST_FEATURES
        self._block = SMALL_BLOCK if large else BLOCK
        self.rowwise = model.rowwise if model else None
        if self.is_module and not self.stages and adapter.batched is not False:
            self.rowwise = perceptron.of_module(policy, observations, actions)
        # How it takes one observation: whether as a batch of one, and a module in which dtype.
        self._form: tuple[bool, object] | None = (True, None) if model else None
        self.batched = bool(model) and adapter.batched is not False
        if model:
            model.check(stages.example(self.stages, observations), observations, actions)
        elif self.is_module:
            torch_modules.check_forward(policy)
        if not model and (self.is_module or adapter.batched or _is_agent(policy)):
            with self.generators.borrowed():
                self.batched = (
                    self._agrees_in_batches(adapter.batched) and adapter.batched is not False
                )

    def __getstate__(self) -> dict[str, object]:
        state = {
            k: v
            for k, v in vars(self).items()
            if k not in ("generators", "own_generators", "_copier", "shortcut", "single")
        }
        return state | {"_policy": torch_modules.portable(self._policy)}

    @property
    def model(self) -> Any:
        """What it calls."""
        return self._policy

    @property
    def agent(self) -> tuple[Any, Array] | None:
        """The policy and the parameters of an rsrl agent, if it is no more than that."""
        plain = _is_agent(self._policy) and not self.stages
        return (self._policy._acting, self._policy.parameters) if plain else None

    @property
    def form(self) -> tuple[bool, object]:
        """Whether it takes a batch, and a module in which dtype. It must have acted before."""
        assert self._form
        return self.batched or self._form[0], self._form[1]

    @property
    def quiet(self) -> bool:
        """Whether its deterministic actions are known to need no seed."""
        return self.batched or not (self.unwatched or any(self.draws))

    @cached_property
    def shortcut(self) -> actors.Shortcut | None:
        """A quicker way to a quiet policy's actions, if it has no memory."""
        spaces = self.observation_space, self.action_space
        if self._staged or self.copied or self.masked:
            return None
        if self.rowwise and self.batched:
            return actors.all_at_once(self.rowwise, self.stages, *spaces)
        return self.single and actors.one_by_one(self.single, self.action_space)

    @property
    def plain(self) -> tuple[stages.Normalize | None, list[perceptron.Dense], bool | None] | None:
        """Its normalisation, layers and squashing, if it is no more than those on flat boxes."""
        network, first = self.rowwise, self.stages[0] if self.stages else None
        spaces = self.observation_space, self.action_space
        if not all(isinstance(space, Box) and len(space.shape) == 1 for space in spaces):
            return None
        if not (isinstance(network, perceptron.Perceptron) and self.shortcut and self.batched):
            return None
        if len(self.stages) > 1 or not isinstance(first, stages.Normalize | None):
            return None
        return (first, layers, network.squashed) if (layers := network.dense_layers()) else None

    @cached_property
    def single(self) -> actors.Single | None:
        """A quiet policy as a function of one row, if it has no memory and takes no batches."""
        remembers = self.copied or "state" in self._keywords
        if remembers or self.masked or self.stages or self.is_module or self.batched:
            return None
        if self._form != (False, None):
            return None
        function = self._predict if self._predicts else self._policy
        return actors.single(function, self.observation_space, self.action_space)

    @property
    def foreign_code(self) -> list[object]:
        """What it calls that rsrl cannot answer for, and that may read an environment."""
        custom = [stage.function for stage in self.stages if isinstance(stage, stages.Custom)]
        known = self._policy.stock if isinstance(self._policy, sb3.Model) else self._model
        known = known or (self.rowwise and self.batched)
        return [*custom] if known else [self._policy, *custom]

    def _predict(self, seen: object) -> object:
        return self._call(None, seen, None, None, np.zeros(1, bool), True, None)[0]

    @cached_property
    def generators(self) -> memory.Generators:
        return memory.Generators(None if self._model else self._policy)

    @cached_property
    def own_generators(self) -> memory.Generators:
        """Without the global ones, which take long to put aside and back."""
        return memory.Generators(self._policy, shared=False)

    @cached_property
    def _copier(self) -> memory.Copier:
        return memory.copier(self._policy)

    def start(self, parameters: Array, seeds: Array, deterministic: bool) -> Actor:
        return ExternalActor(self, seeds, deterministic)

    def clone(self, original: Memory | None) -> Memory | None:
        """A memory that can go its own way. The stages never change theirs in place."""
        if original is None or original is Memory.EMPTY or self._model:
            return original
        own = None if original.own is None else self._copier(original.own)
        return replace(original, state=copy.deepcopy(original.state), own=own)

    def act(
        self, rows: Array, memories: Array, masks: Array | None = None, padded: bool = False
    ) -> tuple[Array, Array]:
        """Each row's deterministic action, and its memory afterwards."""
        if self.batched and (padded or len(rows) > 1):
            return self._many(rows, memories, masks, self._block if padded else None)
        actions, after = zip(
            *(
                self.one(rows[i : i + 1], x, stages.take(masks, [i]))
                for i, x in enumerate(memories)
            ),
            strict=True,
        )
        return np.concatenate(actions), np.array(after)

    def one(
        self, row: Array, before: Memory | None, mask: Array | None, deterministic: bool = True
    ) -> tuple[Array, Memory]:
        """Act in one episode. The row, the mask and the action are batches of one."""
        kept = before or Memory.EMPTY
        seen, outputs = stages.apply(
            self.stages, codec.observations(self.observation_space, row), [kept.past]
        )
        own = kept.own
        if self.copied and before is None:
            own = self._copier(self._policy)
            if reset := memory.reset_method(own):
                reset()

        def call(axis: bool, dtype: object) -> tuple:
            given, allowed = (seen, mask) if axis else (stages.take(seen, 0), stages.take(mask, 0))
            first = np.array([before is None])
            return self._call(own, given, allowed, kept.state, first, deterministic, dtype)

        returned, state = call(*self._form) if self._form else self._find_form(call)
        action = checked_actions(self.action_space, returned, 1, self.is_module)
        past = stages.later([kept.past], action, outputs)[0] if self._staged else None
        empty = state is None and past is None and own is None
        return action, Memory.EMPTY if empty else Memory(state, past, own)

    def _find_form(self, call: Callable[[bool, object], tuple]) -> tuple:
        """Make the first call, in the first form that the policy takes."""
        errors: list[Exception] = []
        for dtype in torch_modules.input_dtypes() if self.is_module else [None]:
            for axis in (False, True):
                try:
                    result = call(axis, dtype)
                    if errors:  # a guess counts only if it gives an action
                        checked_actions(self.action_space, result[0], 1, self.is_module)
                except Exception as error:  # the user's code; if no form works, they see why
                    errors.append(error)
                else:
                    self._form = axis, dtype
                    return result
        if self.is_module and not isinstance(errors[0], InputError):
            named = [error for error in errors if isinstance(error, InputError)]
            raise (
                named[0] if named else torch_modules.failure(self._policy, errors[0])
            ) from errors[0]
        raise errors[0]

    def _many(
        self, rows: Array, memories: Array, masks: Array | None, block: int | None
    ) -> tuple[Array, Array]:
        n, recurrent = len(rows), bool(self._model and self._model.recurrent)
        pasts = [x and x.past for x in memories] if self._staged else []
        seen, outputs = stages.apply(
            self.stages, codec.observations(self.observation_space, rows), pasts
        )
        if block and self.rowwise:
            actions = checked_actions(self.action_space, self.rowwise(seen), n, False)
            return actions, self._after(pasts, actions, outputs, [])
        first = np.equal(memories, None)  # type: ignore[call-overload]
        dtype = self._form[1] if self._form else None
        parts, states = [], list[object]()
        for start in range(0, n, block or n):
            take = np.minimum(np.arange(start, start + block), n - 1) if block else slice(None)
            state = _joined(memories[take]) if recurrent else None
            returned, state = self._call(
                None,
                stages.take(seen, take),
                stages.take(masks, take),
                state,
                first[take],
                True,
                dtype,
            )
            if recurrent:
                states += [tuple(x[:, i : i + 1] for x in state) for i in range(block or n)]
            elif state is not None:
                raise InputError("its state cannot be split among episodes")
            parts.append(checked_actions(self.action_space, returned, block or n, self.is_module))
        actions = np.concatenate(parts)[:n]
        return actions, self._after(pasts, actions, outputs, states)

    def _after(self, pasts: list, actions: Array, outputs: list, states: list) -> Array:
        n = len(actions)
        after = np.full(n, Memory.EMPTY)
        if states or self._staged:
            later = stages.later(pasts, actions, outputs) if self._staged else [None] * n
            after[:] = list(map(Memory, states or [None] * n, later))
        return after

    def _call(
        self,
        own: object,
        seen: object,
        masks: object,
        state: object,
        first: Array,
        deterministic: bool,
        dtype: object,
    ) -> tuple:
        policy: Any = self._policy if own is None else own
        if self._model:
            return policy.predict(seen, state, deterministic, masks)
        if self.is_module:
            return torch_modules.forward(policy, seen, len(first), dtype), None
        if not self._predicts:
            return policy(seen), None
        offered = {"state": state, "episode_start": first, "deterministic": deterministic}
        if masks is not None:
            offered["action_masks"] = masks
        result = policy.predict(seen, **{k: v for k, v in offered.items() if k in self._keywords})
        pair = isinstance(result, tuple) and len(result) == 2
        if pair and isinstance(self.action_space, gym.spaces.Tuple):  # the pair may be the action
            pair = result[1] is None or "state" in self._keywords
        return result if pair else (result, None)

    def _agrees_in_batches(self, promised: bool | None) -> bool:
        """Whether a batch gets the actions that its observations get one by one."""
        try:
            if self.copied:
                raise InputError("it keeps the memory of one episode in itself")
            rows = probes(self.observation_space)
            alone = np.concatenate([self.one(row[None], None, None)[0] for row in rows])
            together = self._many(rows, np.full(PROBES, None), None, self._block)[0]
            if not same_actions(alone, together):
                raise InputError("it gives other actions for a batch than for each observation")
        except Exception as error:
            if promised:
                raise InputError(
                    f"batched=True does not hold for this policy: {error}; leave it out"
                ) from error
            return False
        return True


class ExternalActor:
    """A policy that may draw is called on one episode at a time, from that one's seed and step."""

    def __init__(self, policy: ExternalPolicy, seeds: Array, deterministic: bool) -> None:
        self._policy, self._seeds, self._deterministic = policy, seeds, deterministic
        self._memories, self._steps = np.empty(len(seeds), object), np.zeros(len(seeds), int)
        self._keys = np.zeros((len(seeds), 2), int)  # the seed and the step of the noise in force
        self._shortcut: actors.Shortcut | None = None
        self.masked = policy.masked

    def __call__(self, ids: Array, observations: Array, masks: Array | None = None) -> Array:
        if self._shortcut:
            return self._shortcut(observations)
        policy = self._policy
        if policy.needs_masks and masks is None:
            raise InputError(
                "this model needs action masks, and the environment has no action_masks(); wrap "
                "it in sb3_contrib's ActionMasker, as in training"
            )
        quiet = self._deterministic and policy.quiet
        if quiet and policy.shortcut:
            self._shortcut = policy.shortcut
            return self._shortcut(observations)
        steps = self._steps[ids]
        self._steps[ids] = steps + 1
        if quiet and (not policy.copied or steps.all()):  # a reset() may draw
            actions, self._memories[ids] = policy.act(
                observations, self._memories[ids], masks, True
            )
            return actions
        private = self._deterministic and not (quiet or policy.unwatched or policy.draws[1])
        generators = policy.own_generators if private and steps.all() else policy.generators
        with generators.borrowed():
            return np.concatenate(
                [
                    self._seeded(
                        generators, i, step, observations[k : k + 1], stages.take(masks, [k])
                    )
                    for k, (i, step) in enumerate(zip(ids.tolist(), steps.tolist(), strict=True))
                ]
            )

    def branch(self, rows: Array, seeds: Array) -> None:
        self._memories, self._steps = self._memories[rows], self._steps[rows]
        self._keys = self._keys[rows]
        self._seeds = np.where(seeds == SAME_SEED, self._seeds[rows], seeds)
        taken = set()
        for i, row in enumerate(rows.tolist()):
            if row in taken:
                self._memories[i] = self._policy.clone(self._memories[i])
            taken.add(row)

    def _seeded(
        self, generators: memory.Generators, i: int, step: int, row: Array, mask: Array | None
    ) -> Array:
        policy = self._policy
        if step == 0 or (policy.noise_steps and step % policy.noise_steps == 0):
            self._keys[i] = self._seeds[i], step
        generators.reseed(*self._keys[i].tolist())
        watched = self._deterministic and policy.unwatched > 0
        before = generators.position() if watched else ()
        action, self._memories[i] = policy.one(row, self._memories[i], mask, self._deterministic)
        if watched:
            policy.unwatched -= 1
        if watched and not (policy.copied and step == 0):  # that step is always seeded
            moves = zip(policy.draws, before, generators.position(), strict=True)
            policy.draws = [drew or old != new for drew, old, new in moves]
        return action


def same_actions(first: Array, second: Array) -> bool:
    """Equal, but for the rounding of single precision."""
    return bool(np.allclose(first, second, rtol=0, atol=1e-4 * np.abs(first).max() + 1e-9))


def _joined(memories: Array) -> tuple | None:
    """The states of a recurrent model's episodes as one; those that start have zeros."""
    known = next((x.state for x in memories if x), None)
    if known is None:
        return None
    blank = tuple(map(np.zeros_like, known))
    parts = zip(*(x.state if x else blank for x in memories), strict=True)
    return tuple(np.concatenate(part, axis=1) for part in parts)


def _keywords(predict: Callable) -> set[str]:
    try:
        return set(inspect.signature(predict).parameters)
    except ValueError:  # compiled code shows no signature
        return set()


def _is_agent(policy: object) -> bool:
    return getattr(getattr(policy, "predict", None), "__module__", "") == "rsrl.agents.agent"


def probes(space: gym.Space) -> Array:
    """Flat observations from all over a space, and from near its origin."""
    space = copy.deepcopy(space)  # sampling would move the user's generator
    space.seed(0)
    rows = np.array([codec.observation_row(space, space.sample()) for _ in range(PROBES)])
    if isinstance(space, Box) and rows.dtype.kind == "f":
        shrunk = rows * np.resize([1, 0.1, 0.01], (PROBES, 1))
        return np.clip(shrunk, space.low.ravel(), space.high.ravel())
    return rows
