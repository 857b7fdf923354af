"""For training with Stable-Baselines3. It needs the extra ``sb3``."""

import math
import os
import warnings
from pathlib import Path

import numpy as np

from rsrl.agents import Evaluation, evaluate
from rsrl.backends.choice import EnvLike
from rsrl.backends.vectors import is_vector
from rsrl.core.checks import Info, InputError, check_count, check_rho
from rsrl.core.limits import check_episodes
from rsrl.core.wording import number, percent
from rsrl.envs.failure import Failure
from rsrl.policies.adapter import PolicyAdapter
from rsrl.policies.loading.extras import need

need("stable_baselines3", "sb3", __name__)
from stable_baselines3.common.callbacks import BaseCallback, EventCallback  # noqa: E402

__all__ = ["TailEvalCallback"]

TAIL_EPISODES = 10  # in the tail of each test, by default


class TailEvalCallback(EventCallback):
    """As ``EvalCallback``, but it measures the tail, and keeps the model with the best CVaR.

    It logs ``eval/cvar``, ``eval/failure_rate`` and ``eval/mean_reward``. Every test meets the same
    Monte Carlo episodes, so that luck does not choose the model. Observations are normalised by
    the model's own ``VecNormalize``, which is saved beside the best model. The best of many tests
    is a little flattering, so audit the model that you keep.

    Args:
        eval_env: as for ``evaluate``, and not the instance that the model trains on.
        rho: the tail mass: 0.05 is the worst 5%.
        n_eval_episodes: by default, enough to have ten in the tail.
        eval_freq: the calls of the vector environment's ``step`` between two tests.
        best_model_save_path: a folder for ``best_model.zip``.
        log_path: a folder for ``evaluations.npz``, which has each test's ``timesteps``,
            ``mean_reward``, ``cvar`` and ``failure_rate``.
        callback_on_new_best, callback_after_eval, deterministic, verbose: as for ``EvalCallback``.
        failure: as for ``evaluate``.
        seed: fixes the episodes.

    Attributes:
        best_cvar, best_mean_reward: of the best model so far. Stable-Baselines3's callbacks that
            stop training read the second.
        last_evaluation: the whole result of the latest test.
    """

    def __init__(
        self,
        eval_env: EnvLike,
        rho: float = 0.05,
        *,
        n_eval_episodes: int | None = None,
        eval_freq: int = 10_000,
        best_model_save_path: str | os.PathLike[str] | None = None,
        log_path: str | os.PathLike[str] | None = None,
        callback_on_new_best: BaseCallback | None = None,
        callback_after_eval: BaseCallback | None = None,
        deterministic: bool = True,
        failure: Failure | str | None = None,
        seed: int = 0,
        verbose: int = 1,
    ) -> None:
        super().__init__(callback_after_eval, verbose=verbose)
        check_rho(rho)
        usual = math.ceil(TAIL_EPISODES / rho)
        self.n_eval_episodes = check_episodes(usual if n_eval_episodes is None else n_eval_episodes)
        self.eval_env, self.rho, self.eval_freq = eval_env, rho, check_count("eval_freq", eval_freq)
        self.best_model_save_path, self.log_path = best_model_save_path, log_path
        self.deterministic, self.failure, self.seed = (
            deterministic,
            failure,
            check_count("seed", seed, 0),
        )
        self.callback_on_new_best = callback_on_new_best
        if callback_on_new_best:
            callback_on_new_best.parent = self
        self.best_cvar = self.best_mean_reward = -math.inf
        self.last_evaluation: Evaluation | None = None
        self._history: list[tuple[float, ...]] = []

    def _init_callback(self) -> None:
        own = self.eval_env
        tested = getattr(own, "envs", []) if is_vector(own) else [own]
        cores = {id(env.unwrapped) for env in getattr(self.training_env.unwrapped, "envs", [])}
        if any(id(getattr(env, "unwrapped", None)) in cores for env in tested):
            raise InputError(
                "eval_env is the instance that the model trains on, and a test would cut into its "
                "episodes; pass another one, or the environment's id"
            )
        if self.callback_on_new_best:
            self.callback_on_new_best.init_callback(self.model)

    def _on_step(self) -> bool:
        if self.n_calls % self.eval_freq:
            return True
        self._log(result := self._test())
        going_on = True
        if result.cvar > self.best_cvar:
            self.best_cvar, self.best_mean_reward = result.cvar, result.mean
            self._save()
            if self.callback_on_new_best:
                going_on = self.callback_on_new_best.on_step()
        return going_on and self._on_event()

    def _test(self) -> Evaluation:
        result = evaluate(
            PolicyAdapter(self.model, normalize=self.model.get_vec_normalize_env()),
            self.eval_env,
            self.rho,
            self.n_eval_episodes,
            self.seed,
            importance_sampling=False,
            deterministic=self.deterministic,
            failure=self.failure,
        )
        if self.last_evaluation is None:  # later tests would repeat them
            for text in result.warnings:
                warnings.warn(text, stacklevel=2)
        self.last_evaluation = result
        return result

    def _log(self, result: Evaluation) -> None:
        figures = {
            "mean_reward": result.mean,
            "cvar": result.cvar,
            "failure_rate": result.failure_rate,
        }
        for name, value in figures.items():
            self.logger.record(f"eval/{name}", value)
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)
        self._history.append((self.num_timesteps, *figures.values()))
        if self.log_path is not None:
            Path(self.log_path).mkdir(parents=True, exist_ok=True)
            columns = zip(("timesteps", *figures), zip(*self._history, strict=True), strict=True)
            np.savez(Path(self.log_path, "evaluations"), **Info(columns))
        if self.verbose:
            best = " This is the best tail so far." * (result.cvar > self.best_cvar)
            print(
                f"At {self.num_timesteps:,} steps, the mean return is {number(result.mean)}, the "
                f"CVaR is {number(result.cvar)}, and {percent(result.failure_rate)} fail.{best}"
            )

    def _save(self) -> None:
        if self.best_model_save_path is None:
            return
        (folder := Path(self.best_model_save_path)).mkdir(parents=True, exist_ok=True)
        self.model.save(folder / "best_model")
        if normalizer := self.model.get_vec_normalize_env():
            normalizer.save(str(folder / "best_model_vecnormalize.pkl"))
