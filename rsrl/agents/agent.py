"""The CVaR-SPSA agent."""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rsrl.agents import checkpoint, training, warm_up
from rsrl.agents.diagnostics import overfull_tail, trained_rho, training_warnings
from rsrl.agents.preparation import prepare
from rsrl.agents.progress import Iteration, Progress
from rsrl.agents.settings import ON_A_BASE, POLICIES, Settings
from rsrl.agents.tensorboard_log import scalar_log
from rsrl.backends import codec, vectors
from rsrl.backends.choice import EnvLike
from rsrl.core.checks import Array, InputError, Seed, check_count, check_rho, make_rng
from rsrl.core.limits import MAX_STEPS
from rsrl.envs.failure import Failure
from rsrl.episodes.binding import BoundPolicy
from rsrl.episodes.layout import Layout
from rsrl.episodes.recording import observations_met
from rsrl.episodes.simulator import Simulator
from rsrl.episodes.stepping import Rules
from rsrl.optimize.descent import Descent
from rsrl.optimize.spsa import SPSA
from rsrl.policies import residual, spaces
from rsrl.policies.base import BatchPolicy, Policy
from rsrl.policies.paths import PolicyOrPath, SpacesOnly, open_base, wrapped


class CVaRSPSA:
    """Maximises the mean return of the worst ``rho`` of episodes.

    Each iteration runs pairs of oppositely perturbed policies on shared scenarios, and steps along
    the SPSA gradient of ``E[(L - VaR)+] / rho``, where ``L`` is minus the return. After "Extreme
    Risk Measures: Estimation and Optimization via Stochastic Approximation".

    Args:
        env: a Gymnasium environment, its id, a function that makes one, or a vector of them.
        rho: the tail mass: 0.01 is the worst 1%, and 1 is the mean.
        optimizer: ``"adam"`` or ``"sgd"``.
        seed: fixes the trained agent, whatever the number of workers.
        workers: threads of a batched back end (default: every core), or else processes
            (default: only this one).
        cluster: the address of a Dask scheduler, whose workers then run the episodes.
        failure: ``"never"``, ``"terminated"``, ``"truncated"``, ``"reported"``, or a function of
            ``(observation, terminated, info)`` that is true on a step that fails the episode; it
            gets ``reward`` and ``truncated`` too if it names them. Default: what the environment
            reports, or is known to mean, or else termination.
        base_policy: any policy that ``evaluate`` takes. It stays frozen, and the agent learns a
            gain on its action and a correction to it, from none. Some defaults then differ.
        settings: any others of `Settings`, such as ``lr`` or ``policy``.

    Raises:
        InputError: a setting is unknown or out of range, or the policy does not fit the spaces.
    """

    def __init__(
        self,
        env: EnvLike,
        rho: float = 0.01,
        optimizer: str = "adam",
        seed: Seed = None,
        *,
        workers: int | None = None,
        failure: Failure | str | None = None,
        base_policy: PolicyOrPath | None = None,
        cluster: str | None = None,
        **settings: object,
    ) -> None:
        if base_policy is not None:
            settings = {**ON_A_BASE, **settings}
        if "mean_weight" in settings:  # a share that was asked for stays
            settings.setdefault("final_mean_weight", settings["mean_weight"])
        chosen = Settings.of(rho=rho, optimizer=optimizer, **settings)
        for message in check_rho(rho):
            warnings.warn(message, stacklevel=2)
        # A stream of its own, so that an evaluation with the same seed meets other scenarios.
        rng = np.random.default_rng(make_rng(seed).integers(2**63, size=2))
        base_policy, self._wrap = open_base(base_policy, env)
        simulator = Simulator(wrapped(env, self._wrap), workers, failure, cluster=cluster)
        simulator.refuse_normalizer()
        if chosen.max_failure_rate and not simulator.rule.can_fail:
            raise InputError("max_failure_rate cannot apply, as failure is 'never'; leave one out")
        made, family = simulator.env, POLICIES[chosen.policy]
        spaces.describe(made.observation_space)
        policy = family(made.observation_space, made.action_space, family.constants_of(made))
        spsa = SPSA.start(*residual.domain(policy, base_policy is not None))
        descent = Descent.start(spsa, simulator.dim, chosen, rng)
        self._simulator: Simulator | None = simulator
        self._residual = (
            None if base_policy is None else residual.begin(policy, base_policy, simulator.batch)
        )
        base = self._residual.fingerprint if self._residual else None
        parts = descent, Progress(), rng.spawn(1)[0], Layout(simulator.dim), base
        self._state = checkpoint.State(chosen, policy, *parts)
        self._given = env, workers, failure, cluster
        self._seen = vectors.snapshot(env, simulator.env)

    def _attach(
        self, env: EnvLike, workers: int | None, failure: Failure | str | None, cluster: str | None
    ) -> Simulator:
        """Train on this environment from now on, if it is like the one so far."""
        simulator = Simulator(wrapped(env, self._wrap), workers, failure, cluster=cluster)
        simulator.refuse_normalizer()
        spaces.check_fit(self._state.policy, simulator.env)
        simulator.match(dim := self._state.layout.declared)
        if dim != simulator.dim:
            raise InputError(
                f"the agent trained on scenarios of {dim} values, and this environment's have "
                f"{simulator.dim}; to train further, pass it with the same wrappers and callbacks"
            )
        self._simulator, self._given = simulator, (env, workers, failure, cluster)
        self._seen = vectors.snapshot(env, simulator.env)
        return simulator

    def _current(self, simulator: Simulator) -> Simulator:
        """A new one if the user has changed the environment: a fast back end holds a copy."""
        if vectors.snapshot(self._given[0], simulator.env) == self._seen:
            return simulator
        simulator.close()
        return self._attach(*self._given)

    @property
    def _acting(self) -> BatchPolicy:
        return self._residual or self._state.policy

    @property
    def _masked(self) -> bool:
        return self._residual is not None and self._residual.base.masked

    def _bind(self, simulator: Simulator) -> BoundPolicy | None:
        """The policy in its batched form; None if a subclass acts in its own way."""
        if type(self).predict is not CVaRSPSA.predict:
            return None
        simulator.refuse_normalizer()
        spaces.check_fit(self._state.policy, simulator.env)
        if self._residual:
            self._residual.check()
        return BoundPolicy(self._acting, self.parameters, Rules())

    @property
    def parameters(self) -> Array:
        """A copy of the parameters that ``predict`` uses: the average of the last iterates."""
        return self._state.descent.spsa.average.copy()

    @property
    def named_parameters(self) -> dict[str, float]:
        """An insulin controller's settings, by name and clinical unit. Empty for other policies."""
        return self._state.policy.readable(self.parameters)

    @property
    def num_timesteps(self) -> int:
        """The environment steps of all training so far."""
        return self._state.progress.steps

    @property
    def sampling(self) -> str:
        """How training finds the tail: ``"importance"``, ``"splitting"`` or ``"plain"``."""
        state = self._state
        if state.settings.aim == 1:
            return "plain"
        if state.settings.splitting:
            return "splitting"
        return "importance" if state.descent.sampler.components else "plain"

    @property
    def trained_rho(self) -> float:
        """The tail mass that the last batches resolved, at ``noise_scale``; 1 is the mean.

        It is above ``rho`` where failures are too common, or the sampler does not reach so far.
        It says how deep training looked. Only an audit says what the policy achieves.
        Under ``max_failure_rate`` it is training's own estimate of the rate, or else that limit.
        """
        return trained_rho(self._state.schedule)

    @property
    def noise_scale(self) -> float:
        """How many times the environment's noise its training has reached; 1 if it raised none."""
        return self._state.progress.noise_scale

    @property
    def warnings(self) -> tuple[str, ...]:
        """What went wrong in training, if anything did."""
        return training_warnings(self._state.schedule)

    def learn(
        self,
        total_timesteps: int,
        callback: Callable[[Iteration], object] | None = None,
        *,
        tensorboard_log: str | os.PathLike[str] | None = None,
    ) -> Self:
        """Train for this many more environment steps, rounded up to a whole iteration.

        ``callback`` gets an ``Iteration`` after each, and may return False to stop.
        ``tensorboard_log`` is a folder to write the same figures to.

        Returns:
            The agent itself. A second call continues the schedules of the first.

        Raises:
            InputError: the count is not positive, or the agent was loaded with no ``env``.
        """
        more = check_count("total_timesteps", total_timesteps, 1, MAX_STEPS)
        if self._simulator is None:
            raise InputError("this agent has no environment; use CVaRSPSA.load(path, env=...)")
        if self._residual:
            self._residual.check()
        simulator, progress = self._current(self._simulator), self._state.progress
        acting = replace(self._residual, compiled=True) if self._residual else self._state.policy
        end = progress.steps + more
        with scalar_log(tensorboard_log) as log:
            try:
                self._state = prepare(self._state, self._acting, self._simulator)
                progress.plan(more)
                while progress.steps < end:
                    phase = warm_up if self._state.schedule.warming_up else training
                    log(iteration := phase.iterate(self._state, acting, simulator))
                    if callback or progress.steps >= end:  # the user's turn
                        self._seen = vectors.snapshot(self._given[0], simulator.env)
                    if callback:
                        verdict = callback(iteration)
                        if verdict is False or verdict is np.False_:
                            break
                        simulator = self._current(simulator)
            finally:
                simulator.close()
        return self

    def predict(
        self,
        observation: ArrayLike | Mapping[str, ArrayLike],
        state: object = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: Array | None = None,
    ) -> tuple[Array, object]:
        """The action for one observation, or for a batch, as in Stable-Baselines3.

        The state is None, unless a recurrent ``base_policy`` has one: then pass it back in.
        ``action_masks`` are for a ``base_policy`` that takes them.

        Returns:
            The action or actions, and the state.

        Raises:
            InputError: the observation does not fit the space, or is not finite.
        """
        policy = self._state.policy
        rows, single = spaces.flatten(policy.observation_space, observation)
        if not np.isfinite(rows).all():
            raise InputError(f"the observation must be finite, got {observation!r}")
        noise = None
        if policy.stochastic and not deterministic:
            noise = self._state.action_rng.standard_normal((len(rows), len(policy.low)))
        parameters = np.tile(self.parameters, (len(rows), 1))
        masks = None
        if action_masks is not None:
            if not self._masked:
                raise InputError("action_masks cannot apply without a masked base_policy")
            masks = np.asarray(action_masks, bool).reshape(len(rows), -1)
        if self._residual:
            actions, state = self._residual.predict(
                parameters, rows, noise, state, episode_start, masks
            )
        else:
            actions, state = policy.act(parameters, rows, noise), None
        return codec.actions(policy.action_space, actions[0] if single else actions), state

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that ``predict`` and further training need to one file, atomically.

        Raises:
            InputError: ``path`` is a folder.
        """
        checkpoint.write(path, self._state)

    def export(self, path: str | os.PathLike[str]) -> Path:
        """Write one ONNX file that gives the actions of ``predict``, and runs without rsrl.

        The graph takes a batch of raw observations as the float32 input ``observation``, and gives
        ``action``. It holds the base and that one's normalisation, if the base is an ONNX file, a
        Stable-Baselines3 model or a torch module. For any other base it takes ``base_action`` too.
        A policy that remembers takes ``memory``, all zeros at first, and gives ``next_memory``.

        The file is first checked against ``predict``, on episodes of the agent's environment. An
        agent that was loaded with no ``env`` is checked on observations like those of its training.

        Returns:
            The file's path.

        Raises:
            InputError: ``path`` does not name an ``.onnx`` file, a part of the policy cannot go
                into a graph, or the graph does not agree with the agent. Nothing is written then.
        """
        if (file := Path(path)).suffix.lower() != ".onnx" or file.is_dir():
            raise InputError(f"an export takes the name of a file, as in policy.onnx, got '{path}'")
        from rsrl.policies.export.checking import export  # ONNX is slow to import

        rows = None
        if self._simulator:
            with closing(self._current(self._simulator)) as simulator:
                rows = observations_met(
                    BoundPolicy(self._acting, self.parameters, Rules()), simulator
                )
        export(self._residual or self._state.policy, self.parameters, self.predict, rows, file)
        return file

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        env: EnvLike | None = None,
        *,
        workers: int | None = None,
        failure: Failure | str | None = None,
        base_policy: PolicyOrPath | None = None,
        cluster: str | None = None,
    ) -> Self:
        """Open a saved agent, or a run's folder. Only further training needs ``env``.

        An agent that was trained on a ``base_policy`` needs the same one again.

        Returns:
            The agent. With ``env``, its training goes on bit for bit.

        Raises:
            InputError: the file is missing, damaged or of a newer format, or ``env`` or
                ``base_policy`` is not like the one that it trained with.
        """
        agent = cls.__new__(cls)
        agent._state = state = checkpoint.read(path)
        agent._simulator = None
        base_policy, agent._wrap = open_base(base_policy, env or SpacesOnly(state.policy))
        agent._residual = residual.restore(state.policy, base_policy, state.fingerprint)
        if env is None:
            if cluster is not None:
                raise InputError("cluster applies to training; pass env with it")
            if workers is not None or failure is not None:
                raise InputError("workers and failure apply to training; pass env with them")
            return agent
        agent._attach(env, workers, failure, cluster)
        return agent


def design_of(agent: CVaRSPSA) -> tuple[Settings, Policy]:
    """An agent's settings and its family of policies, for the packages built on this one."""
    return agent._state.settings, agent._state.policy


def fall_back(agent: CVaRSPSA, earlier: CVaRSPSA | None) -> None:
    """Have a residual act as an earlier checkpoint of it did; or with None, as its base does."""
    state = agent._state
    if earlier is None:
        parameters = residual.domain(state.policy, True)[0]
    else:
        parameters, state.policy.moments = earlier.parameters, earlier._state.policy.moments
    state.descent.spsa.restart(parameters)


def warnings_after_test(agent: CVaRSPSA, least_rate: float) -> list[str]:
    """Its warnings, given the lower end of a test's interval for the failure rate."""
    return [*agent.warnings, *overfull_tail(agent._state.schedule, least_rate)]


def planned_steps(agent: CVaRSPSA) -> int:
    """The steps of which its warm-up, annealing and averaging are shares."""
    return agent._state.progress.planned


def replan(agent: CVaRSPSA, steps: int) -> None:
    """Stretch all its schedules to a total of ``steps``."""
    agent._state.progress.planned = agent._state.progress.first_plan = steps
