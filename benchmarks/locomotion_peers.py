"""sb3-contrib's ARS and Stable-Baselines3's PPO on a noisy task, for a given time on one core.

The settings are those that RL Baselines3 Zoo publishes for these robots. A trained policy is kept
as plain arrays, which ``as_function`` runs. It is resumable.

    pip install sb3-contrib
    python benchmarks/locomotion_peers.py
"""

import time
from pathlib import Path

import numpy as np
import torch
from memo import remembered
from sb3_contrib import ARS
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import rsrl
from rsrl.draws.tape import Tapes
from rsrl.episodes.simulator import SEEDS, Simulator
from rsrl.episodes.stepping import Rules
from rsrl.policies.networks import Linear
from rsrl.studies.task import load_task

FOLDER, TEST_EPISODES = Path("runs/locomotion/peers"), {"hopper": 3000, "swimmer": 2000}
SECONDS = {"hopper": 360, "swimmer": 45}  # on one core; more than a run of rsrl's takes
ZOO_STEPS = 7_000_000  # the budget that ARS's Hopper settings were published for
ZOO = {
    ("ars", "hopper"): {
        **{"learning_rate": 0.01, "delta_std": 0.025, "n_delta": 8, "n_top": 4},
        "alive_bonus_offset": -1,
    },
    ("ars", "swimmer"): {"learning_rate": 0.02, "delta_std": 0.01, "n_delta": 1, "n_top": 1},
    ("ppo", "hopper"): {
        **{"batch_size": 32, "n_steps": 512, "gamma": 0.999, "learning_rate": 9.80828e-05},
        **{"ent_coef": 0.00229519, "n_epochs": 5, "gae_lambda": 0.99, "max_grad_norm": 0.7},
        "vf_coef": 0.835671,
        "policy_kwargs": {
            **{"log_std_init": -2, "ortho_init": False},
            **{"activation_fn": torch.nn.ReLU, "net_arch": [256, 256]},
        },
    },
    ("ppo", "swimmer"): {"gamma": 0.9999},
}


class Deadline(BaseCallback):
    """Ends training after this much processor time, which other processes do not use up."""

    def __init__(self, seconds):
        super().__init__()
        self.end = time.process_time() + seconds

    def _on_step(self):
        if time.process_time() > self.end:
            raise TimeoutError  # ARS ignores a callback's False
        return True


def make_model(peer, task, seed):
    env = make_vec_env(load_task(task).make_env, seed=seed)
    if (peer, task) != ("ars", "swimmer"):
        env = VecNormalize(env, norm_reward=peer == "ppo", gamma=ZOO[peer, task].get("gamma", 0.99))
    kind, policy = (ARS, "LinearPolicy") if peer == "ars" else (PPO, "MlpPolicy")
    return kind(policy, env, seed=seed, device="cpu", **ZOO[peer, task])


def train_peer(peer, task, seed, seconds):
    """The trained policy as JSON data, with the steps that it took."""
    torch.set_num_threads(1)
    model = make_model(peer, task, seed)
    try:
        model.learn(10**9, Deadline(seconds))
    except TimeoutError:
        policy, scaler = model.policy, model.get_vec_normalize_env()
    if peer == "ars":
        policy.load_from_vector(model.weights)  # it was left at a perturbed candidate
    modules = [*policy.action_net.modules()]
    modules = modules if peer == "ars" else [*policy.mlp_extractor.policy_net, *modules]
    layers = [module for module in modules if isinstance(module, torch.nn.Linear)]
    data = {
        "steps": model.num_timesteps,
        "moments": scaler and [scaler.obs_rms.mean.tolist(), scaler.obs_rms.var.tolist()],
        "weights": [layer.weight.tolist() for layer in layers],
        "biases": [0 if layer.bias is None else layer.bias.tolist() for layer in layers],
        "relu": any(isinstance(module, torch.nn.ReLU) for module in modules),
    }
    probe = np.random.default_rng(0).standard_normal((50, *model.observation_space.shape))
    own = model.predict(scaler.normalize_obs(probe) if scaler else probe, deterministic=True)[0]
    np.testing.assert_allclose(as_function(data)(probe), own, atol=1e-3)
    return data


class BatchedARS(ARS):
    """sb3-contrib's update on rsrl's simulator, so that ARS is not held back by its speed."""

    def attach(self, task):
        self.simulator = Simulator(load_task(task).make_env, 1, None)
        self.linear = Linear(self.observation_space, self.action_space, {})
        self.rng = np.random.default_rng(self.seed)
        return self

    def evaluate_candidates(self, candidate_weights, callback, async_eval):
        n, moments = self.pop_size, self.linear.moments
        matrices = candidate_weights.numpy().reshape(n, self.linear.outputs, -1)
        parameters = np.pad(matrices, [(0, 0), (0, 0), (0, 1)]).reshape(n, -1)  # it has no bias
        z, seeds = (
            self.rng.standard_normal((n, self.simulator.dim)),
            self.rng.integers(SEEDS, size=n),
        )
        done = self.simulator.run(
            self.linear, parameters, Tapes.of(z, seeds), Rules(centre=moments.mean)
        )
        self.linear.moments = moments.merged(
            done.steps.sum(), done.totals.sum(0), done.squares.sum(0)
        )
        self.num_timesteps += int(done.steps.sum())
        return torch.tensor(done.returns + self.alive_bonus_offset * done.steps).float()


def train_batched_ars(task, seed, steps):
    torch.set_num_threads(1)
    env = make_vec_env(load_task(task).make_env)
    model = BatchedARS("LinearPolicy", env, seed=seed, device="cpu", **ZOO["ars", task]).attach(
        task
    )
    start, linear = time.process_time(), model.learn(steps).linear
    return {
        "steps": model.num_timesteps,
        "seconds": time.process_time() - start,
        "moments": [linear.moments.mean.tolist(), (linear.moments.scale**2).tolist()],
        "weights": [model.weights.reshape(linear.outputs, -1).tolist()],
        "biases": [0],
    }


def as_function(data):
    """The deterministic policy, as a function of one observation or of a batch."""
    weights = [np.array(matrix, np.float32).T.copy() for matrix in data["weights"]]
    biases = [np.array(bias, np.float32) for bias in data["biases"]]
    mean, variance = np.array(data["moments"] or (0, 1))
    scale = np.sqrt(variance + 1e-8)

    def act(x):
        x = (((x - mean) / scale).clip(-10, 10) if data["moments"] else x).astype(np.float32)
        for matrix, bias in zip(weights[:-1], biases, strict=False):
            x = np.maximum(x @ matrix + bias, 0) if data["relu"] else np.tanh(x @ matrix + bias)
        return (x @ weights[-1] + biases[-1]).clip(-1, 1)

    return act


def show(name, task, data):
    chosen, policy = load_task(task), rsrl.PolicyAdapter(as_function(data), batched=True)
    test = 0.01, TEST_EPISODES[task], chosen.eval_seed
    result = rsrl.evaluate(policy, chosen.make_env, *test, importance_sampling=False, workers=1)
    figures = f"mean {result.mean:,.0f}, falls {result.failure_rate:.0%}"
    print(f"{task}, {name}: {figures}, after {data['steps']:,} steps", flush=True)


if __name__ == "__main__":
    for seed in range(3):
        for peer, task in ZOO:
            options = {"peer": peer, "task": task, "seed": seed, "seconds": SECONDS[task]}
            show(peer, task, remembered(FOLDER, train_peer, **options))
        options = {"task": "hopper", "seed": seed, "steps": ZOO_STEPS}
        show("ars on our simulator", "hopper", remembered(FOLDER, train_batched_ars, **options))
