"""A wrapper that gives an audit's causes of failure to any trainer."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from rsrl.core.checks import Info, InputError, check_number
from rsrl.draws import cases
from rsrl.draws.cursor import Cursor, Tally
from rsrl.draws.generator import AddressedGenerator, AddressedNoise
from rsrl.draws.scripts import Script
from rsrl.draws.streams import HARD_CASES, stream_rng
from rsrl.draws.tape import Reader
from rsrl.envs.scenario import declared_scenario, split_scenario
from rsrl.envs.wrappers.noise import Transition, noise_layers, noise_sizes
from rsrl.envs.wrappers.switches import switched

KEY = "hard_case"  # in info
SEEDS = 2**30  # as in training, episode seeds stay below those that audits use
PATIENCE = 20  # hard episodes in a row that make none of their held draws, before a warning


class HasCauses(Protocol):
    """What is read of the result of ``evaluate``."""

    @property
    def causes(self) -> Sequence[Any]:
        """Each has its ``share`` and its ``cases``."""


class HardCases(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Makes a share of the episodes meet the causes of failure that an audit found.

    In such an episode, the draws that a typical failure needed are held, and all others are fresh.
    ``info["hard_case"]`` is true in its reset and in each of its steps, and false otherwise.
    The wrapper is for training, so rsrl's audits leave it out.

    Args:
        env: the audit's environment, with all its disturbances.
        audit: the folder of an ``rsrl audit``, or the result of ``evaluate``.
        share: of the episodes. The causes divide it by their shares of the failures.

    Raises:
        InputError: the audit has no cases, or the environment lacks a disturbance that they hold.
    """

    def __init__(
        self, env: gym.Env, audit: str | os.PathLike[str] | HasCauses, share: float = 0.2
    ) -> None:
        is_path = isinstance(audit, str | os.PathLike)
        named = os.fspath(audit) if isinstance(audit, os.PathLike) else audit
        gym.utils.RecordConstructorArgs.__init__(
            self, audit=named, share=share, _disable_deepcopy=True
        )
        super().__init__(env)
        self.share = check_number("share", share, high=1)
        if not (is_path or hasattr(audit, "causes")):
            raise InputError(
                f"audit must be an audit's folder or the result of evaluate, got {audit!r}"
            )
        causes = cases.read(named) if isinstance(named, str) else named.causes
        self._cases = [case for cause in causes for case in cause.cases]
        if not self._cases:
            raise InputError(
                "this audit has no cases, since it met too few failures or could not hold their "
                "draws; audit with more episodes"
            )
        odds = np.array([cause.share / len(cause.cases) for cause in causes for _ in cause.cases])
        self._edges = np.cumsum(odds) / odds.sum()
        scenario, noise = declared_scenario(env), noise_sizes(env)
        for case in self._cases:
            case.check_fit(scenario, noise)
        self._episode: _HeldEpisode | None = None
        self._misses = 0

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        # With a seed, the choice must not move the draws of an ordinary episode.
        rng = self.np_random if seed is None else stream_rng(seed, (HARD_CASES, 0))
        self._end_episode()
        if rng.random() >= self.share:
            observation, info = self.env.reset(seed=seed, options=options)
            return observation, {**info, KEY: False}
        case = self._cases[np.searchsorted(self._edges[:-1], rng.random())]
        episode = _HeldEpisode(self.env, case, int(rng.integers(SEEDS)))
        if seed is not None:  # a seed would replace the held draws, and later episodes need it
            self.env.reset(seed=seed, options=options)
        self._episode = episode
        observation, info = episode.reset(options or {})
        return observation, {**info, KEY: True}

    def step(self, action: Any) -> Transition:
        step = self._episode.step if self._episode else self.env.step
        observation, reward, terminated, truncated, info = step(action)
        return observation, reward, terminated, truncated, {**info, KEY: bool(self._episode)}

    def _end_episode(self) -> None:
        if self._episode:
            self._misses = self._misses + 1 if self._episode.missed else 0
            if self._misses == PATIENCE:
                warnings.warn(
                    "the environment does not make the draws that the cases hold, so they are "
                    "ordinary episodes; if its code has changed since the audit, audit it again",
                    stacklevel=3,
                )
        self._episode = None


class _HeldEpisode:
    """Runs one episode from a case's tape. Between calls, the environment's generators are back."""

    def __init__(self, env: gym.Env, case: cases.Case, seed: int) -> None:
        self._env, self._case, self._parts = env, case, declared_scenario(env)
        self._tapes = cases.tapes_of([case], self._parts, noise_sizes(env), np.array([seed]))
        self._reader, self._cursor = Reader(self._tapes), Cursor()
        self._seed, scripts = int(self._tapes.seeds[0]), self._tapes.scripts
        self._script: Script = Script() if scripts is None else scripts[0]
        self._generators: list[tuple[gym.Env, Info]] = [
            (env.unwrapped, {"_np_random": AddressedGenerator(self._cursor)})
        ]
        first = 0
        for layer in noise_layers(env):
            columns = slice(first, first := first + len(layer.sigma))
            noise = AddressedNoise(self._cursor, layer.source, columns)
            self._generators.append((layer, {"tape": noise}))

    @property
    def missed(self) -> bool:
        """Whether its case holds calls of ``np_random``, and none of them was made."""
        return bool(held := self._case.sites) and held.isdisjoint(self._script.sites)

    def reset(self, options: Info) -> tuple[Any, Info]:
        table = self._tapes.sources
        assert table
        declared, others = np.split(self._tapes.scenarios[0], [table.declared])
        row = self._row()[: table.fixed] + others.tolist()
        self._cursor.begin(Tally(table), self._seed, row, self._script)
        own = split_scenario(self._parts, declared)
        held = {name: z for name, z in own.items() if name in self._case.scenario}
        if own:
            options = options | {"scenario": own | options.get("scenario", {}) | held}
        with self._on_tape():
            return self._env.reset(options=options or None)

    def step(self, action: Any) -> Transition:
        self._reader.step += 1
        self._cursor.cue(self._seed, self._reader.step, self._row())
        with self._on_tape():
            return self._env.step(action)

    def _row(self) -> list[float]:
        return self._reader.read(np.zeros(1, int), range(self._tapes.windows.shape[2]))[0].tolist()

    @contextmanager
    def _on_tape(self) -> Iterator[None]:
        with ExitStack() as stack:
            for layer, attributes in self._generators:
                stack.enter_context(switched(layer, attributes))
            yield
