"""Is SPSA the limit? Stable-Baselines3's PPO in the place of Hopper's raised-noise baseline.

Each goes on from the same warm-up, with the same network, noise and steps. Run locomotion.py first.

    python benchmarks/locomotion_ppo.py [--tune] [SEED]...
"""

import argparse
import time

import gymnasium as gym
import numpy as np
import torch
from locomotion import FOLDER, NOISES, USUAL_SEEDS, folder_of, noisy
from memo import remembered
from stable_baselines3 import PPO
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import rsrl
from rsrl.agents.agent import replan
from rsrl.episodes.simulator import Simulator
from rsrl.policies.networks import HIDDEN

TASK, LANES, STOCK, LENGTH = rsrl.load_task("hopper"), 256, 8192, 1000
SETTINGS = {"n_steps": 128, "batch_size": 4096, "n_epochs": 4, "gamma": 0.995}
STEPS, RATES = 20_000_000, (1e-3, 3e-4, 3e-3)  # the best rate on another seed, and then the others
TESTS = {1: 3000, 1.5: 1500, 3: 500}  # episodes, by times the noise


class Lanes(VecEnv):
    """The noisy task on rsrl's simulator. A lane whose episode ends takes the next from a stock."""

    get_attr = set_attr = env_method = env_is_wrapped = close = lambda *_: [None] * LANES

    def __init__(self, task, moments, seed):
        env, self.task, self.moments = gym.make(task.env), task, moments
        self.batch, self.rng = Simulator(env, 1, None).batch, np.random.default_rng(seed)
        super().__init__(LANES, env.observation_space, env.action_space)

    def reset(self):
        z = self.rng.standard_normal((STOCK, sum(self.batch.scenario.values())))
        self.first = self.batch.reset(z, np.arange(STOCK)).copy()
        z = self.rng.standard_normal((STOCK, *self.action_space.shape))
        self.gains, self.ages = np.exp(self.task.action_gain * z), np.zeros(STOCK, int)
        self.ids, self.used = np.arange(LANES), LANES
        return self.seen(self.first[self.ids])

    def seen(self, observations):
        noisy = self.rng.normal(observations, self.task.observation_sigma)
        return (noisy - self.moments.mean) / self.moments.scale

    def step_async(self, actions):
        self.actions = self.rng.normal(self.gains[self.ids] * actions, self.task.action_sigma)

    def step_wait(self):
        order = self.ids.argsort()
        step = self.batch.step(self.ids[order], self.actions[order].clip(-1, 1))
        observations, rewards, fell = (x[order.argsort()] for x in step[:3])
        self.ages[self.ids] += 1
        sold_out = self.used > STOCK - LANES
        ended = fell | (self.ages[self.ids] == LENGTH) | sold_out
        seen, infos = self.seen(observations), [{} for _ in range(LANES)]
        for i in np.flatnonzero(ended):
            infos[i] = {"terminal_observation": seen[i].copy(), "TimeLimit.truncated": not fell[i]}
        if sold_out:
            return self.reset(), rewards, ended, infos
        self.ids[ended] = self.used + np.arange(ended.sum())
        self.used += ended.sum()
        seen[ended] = self.seen(self.first[self.ids[ended]])
        return seen, rewards, ended, infos


class Features(BaseFeaturesExtractor):
    """What the last layer of rsrl's ``mlp`` sees."""

    def __init__(self, space):
        super().__init__(space, space.shape[0] + HIDDEN)
        self.layer = torch.nn.Linear(space.shape[0], HIDDEN)

    def forward(self, x):
        return torch.cat([x, self.layer(x).tanh()], dim=1)


def train(agent, seed, lr, steps):
    """Give the agent's weights to PPO, and take them back trained."""
    task, spsa = noisy(TASK, NOISES["hopper"][0]), agent._state.descent.spsa
    lanes = Lanes(task, agent._state.policy.moments, seed)
    shape = {"features_extractor_class": Features, "share_features_extractor": False}
    shape |= {"net_arch": {"pi": [], "vf": [64, 64]}, "log_std_init": -2}
    env = VecNormalize(lanes, norm_obs=False, gamma=SETTINGS["gamma"])
    model = PPO(
        "MlpPolicy", env, lambda left: lr * left, policy_kwargs=shape, seed=seed, **SETTINGS
    )
    layers = model.policy.pi_features_extractor.layer, model.policy.action_net
    split = HIDDEN * (layers[0].in_features + 1)
    for layer, values in zip(layers, np.split(agent.parameters, [split]), strict=True):
        matrix = torch.tensor(values, dtype=torch.float32).reshape(layer.out_features, -1)
        layer.load_state_dict({"weight": matrix[:, :-1], "bias": matrix[:, -1]})
    model.learn(steps)
    matrices = [torch.column_stack([x.weight, x.bias]).detach().double() for x in layers]
    spsa.x = spsa.average = np.concatenate([matrix.ravel() for matrix in matrices])
    probe, moments = lanes.first[:50], lanes.moments
    own = model.predict((probe - moments.mean) / moments.scale, deterministic=True)[0]
    np.testing.assert_allclose(agent.predict(probe)[0], own, atol=1e-3)


def contest(seed, steps, lr=None):
    """The mean return and the falls at each tested noise; without ``lr``, those of SPSA."""
    torch.set_num_threads(1)
    env = noisy(TASK, NOISES["hopper"][0]).make_env
    agent = rsrl.CVaRSPSA.load(folder_of("hopper", seed) / "warm.npz", env, workers=1)
    start = time.process_time()
    if lr:
        train(agent, seed, lr, steps)
    else:
        share = agent.num_timesteps / (agent.num_timesteps + steps)
        settings = rsrl.load_task("hopper", {"rho": 1, "warmup": share}).settings
        agent._state = agent._state._replace(settings=settings)
        replan(agent, agent.num_timesteps + steps)
        agent.learn(steps)
    row = {"seconds": round(time.process_time() - start)}
    for scale, episodes in TESTS.items():
        env, options = noisy(TASK, scale).make_env, {"importance_sampling": False, "workers": 1}
        result = rsrl.evaluate(agent, env, 1, episodes, seed, **options)
        row[f"at {scale:g} times the noise"] = round(result.mean), result.failure_rate
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int)
    parser.add_argument("--tune", action="store_true", help="try each rate briefly")
    options = parser.parse_args()
    steps, rates = (STEPS // 10, RATES) if options.tune else (STEPS, (RATES[0], None))
    for seed in options.seeds or (USUAL_SEEDS[-1:] if options.tune else USUAL_SEEDS[:1]):
        for lr in rates:
            row = remembered(FOLDER / "ppo", contest, seed=seed, steps=steps, lr=lr)
            print(seed, f"PPO at {lr:g}" if lr else "SPSA", row, flush=True)
