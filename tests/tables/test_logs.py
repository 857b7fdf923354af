"""Logs as their tools write them. Each must give its episodes, or say that it cannot."""

import csv
import io
import json
import pickle
import zipfile

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from rsrl import InputError, read_series
from rsrl.core import limits
from rsrl.finance.series_risk import series_risk

RNG = np.random.default_rng(0)
RETURNS = RNG.normal(500, 200, 60).round(1)
GLUCOSE = (130 + 50 * np.sin(np.arange(60) / 6) + RNG.normal(0, 2, 60)).round()
COUNT = np.arange(60)
CLOCK = pd.date_range("2024-01-01", periods=60, freq="5min")
UNIX = 1_700_000_000 + np.cumsum(RNG.integers(1, 90, 60))


@pytest.fixture
def read(tmp_path):
    def run(content, name="log.csv", **given):
        if isinstance(content, dict):
            content = pd.DataFrame(content).to_csv(index=False)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(tmp_path / name, **given)

    return run


def saved(*array, **arrays):
    (np.save if array else np.savez)(buffer := io.BytesIO(), *array, **arrays)
    return buffer.getvalue()


def check(found, values, kind="rewards", warning=None):
    (series,) = found
    assert series.kind == kind
    np.testing.assert_allclose(series.values, values, rtol=1e-6)
    assert [warning in text for text in series.warnings] == [True] * bool(warning)


def test_what_stable_baselines3_writes(tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common import callbacks, env_util, logger, monitor

    env = env_util.make_vec_env("CartPole-v1", 3, seed=0, monitor_dir=tmp_path / "workers")
    test = callbacks.EvalCallback(
        monitor.Monitor(gym.make("CartPole-v1")), eval_freq=40, log_path=tmp_path, verbose=0
    )
    model = sb3.PPO("MlpPolicy", env, n_steps=32, batch_size=96, n_epochs=1, seed=0)
    model.set_logger(logger.configure(str(tmp_path), ["csv", "json"]))
    model.learn(400, test)

    episodes = monitor.load_results(tmp_path / "workers").sort_values("t", kind="stable")
    check(read_series(tmp_path / "workers"), episodes["r"])
    check(read_series(tmp_path / "evaluations.npz"), np.ravel(test.evaluations_results))
    check(read_series(tmp_path), np.ravel(test.evaluations_results))
    progress = pd.read_csv(tmp_path / "progress.csv")
    for name in ("progress.csv", "progress.json"):
        found = {series.name: series for series in read_series(tmp_path / name)}
        assert set(found) == {"eval/mean_reward", "rollout/ep_rew_mean"}
        for column, series in found.items():
            check([series], progress[column].dropna(), warning="holds means")


@pytest.mark.parametrize("form", ["csv", "json"])
def test_what_tensorboard_exports(form, read, tmp_path):
    pytest.importorskip("tensorboard")
    from tensorboard import context, summary
    from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
    from tensorboard.plugins import base_plugin
    from tensorboard.plugins.scalar import scalars_plugin

    writer = summary.Writer(str(tmp_path))
    for step, value in enumerate(RETURNS):
        writer.add_scalar("return", value, 2048 * step)
    writer.close()
    events = plugin_event_multiplexer.EventMultiplexer({"run": str(tmp_path)}).Reload()
    provider = data_provider.MultiplexerDataProvider(events, str(tmp_path))
    plugin = scalars_plugin.ScalarsPlugin(base_plugin.TBContext(data_provider=provider))
    body, _ = plugin.scalars_impl(context.RequestContext(), "return", "run", "", form)
    (series,) = read(body if form == "csv" else json.dumps(body))
    assert (series.name, series.kind) == ("Value", "rewards")
    np.testing.assert_allclose(series.values, RETURNS, rtol=1e-6)
    assert "running means" in series.warnings[-1]
    with pytest.raises(InputError, match="download a scalar"):
        read_series(*tmp_path.glob("events.*"))


def monitors(folder, names=("0", "1"), envs=("A-v0", "A-v0")):
    """Two workers' files, whose episodes end in turn. The second began later."""
    for k, (name, env) in enumerate(zip(names, envs, strict=True)):
        rows = [f"{RETURNS[i]},10,{i + 1 - 0.5 * k}\n" for i in range(k, 60, 2)]
        header = json.dumps({"t_start": 1e9 + 0.5 * k, "env_id": env})
        (folder / f"{name}.monitor.csv").write_text(f"#{header}\nr,l,t\n" + "".join(rows))
    return folder


def test_a_folder_of_monitors_is_one_series_even_while_it_is_written(tmp_path):
    with (monitors(tmp_path) / "1.monitor.csv").open("a") as file:
        file.write("-4")
    (tmp_path / "2.monitor.csv").touch()
    check(read_series(tmp_path), RETURNS)


def test_monitors_that_may_not_belong_together(tmp_path):
    check(read_series(monitors(tmp_path, ("eval", "train"))), RETURNS, warning="pooled eval")
    with pytest.raises(InputError, match="logs are of A-v0, B-v0"):
        read_series(monitors(tmp_path, envs=("A-v0", "B-v0")))


def test_a_folder_with_no_log(tmp_path):
    with pytest.raises(InputError, match=r"monitor\.csv.*pass a file"):
        read_series(tmp_path)


def test_arrays(read):
    evaluations = {"timesteps": COUNT[:6], "results": RETURNS.reshape(6, 10)}
    check(read(saved(**evaluations, ep_lengths=np.ones((6, 10)))), RETURNS)
    check(read(saved(RETURNS.astype("f4")[:, None]), "returns.npy"), RETURNS)
    check(read(saved(RETURNS), "costs.npy"), RETURNS, "losses")
    check(read(saved(steps=COUNT * 7, returns=RETURNS, lengths=GLUCOSE)), RETURNS)
    assert "values alone" in read(saved(GLUCOSE), "run3.npy")[0].warnings[0]


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle ran",)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (saved(RETURNS.reshape(6, 10)), r"\(6, 10\); save one dimension"),
        (saved(np.array([Trap()])), "pickle"),
        (saved(returns=np.array([Trap()])), "pickle"),
        (pickle.dumps(Trap()), "pickle"),
        (saved(RETURNS)[:200], "damaged"),
        (saved(np.append(RETURNS, -np.inf)), "not a finite"),
        ('{"reward": 1}\n{"reward"', "not a log in JSON"),
        ({"time/total_timesteps": COUNT, "train/loss": RETURNS, "time/fps": GLUCOSE}, "no reward"),
        ({"step": COUNT}, "no numeric column"),
        ({"time": CLOCK, "value": GLUCOSE}, "cannot tell.*--kind"),
        ({"value": ["Low", *GLUCOSE]}, "line 2: 'Low' .* --kind levels"),
        ({"date": CLOCK, "close": [*GLUCOSE[1:], "<40"]}, "line 61: '<40' .* is a bound"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_refused(read, content, words):
    with pytest.raises(InputError, match=words):
        read(content)


def rllib(scope, new_first=False, lists=True, number=float):
    """Results as RLlib reports them: each has its new episodes, padded with old ones to ten."""
    results, ends = [], [0, 0, 3, 7, 7, 22, 25, 31, 40, 52, 60]
    for i in range(1, len(ends)):
        new = [*map(number, RETURNS[ends[i - 1] : ends[i]])]
        old = [*map(number, RETURNS[max(ends[i] - 10, 0) : ends[i - 1]])]
        window = new + old if new_first else old + new
        name = "episode_reward" if lists else "episode_return"
        figures = {f"{name}_{f.__name__}": float(f(window or [np.nan])) for f in (np.max, np.mean)}
        figures |= {
            "episode_len_mean": 20.5,
            "num_episodes" if scope else "episodes_this_iter": len(new),
        }
        if lists:
            figures["hist_stats"] = {"episode_reward": window, "policy_a_reward": window[:1]}
        result = {"evaluation": {scope: figures}, scope: figures} if scope else figures
        result |= {"done": False, "training_iteration": i, "timestamp": int(UNIX[i])}
        results.append(result | {"date": f"{CLOCK[i]:%Y-%m-%d_%H-%M-%S}", "time_total_s": 1.5 * i})
    return results


def progress_csv(results):
    rows = pd.json_normalize(results, sep="/").to_dict("records")
    writer = csv.DictWriter(text := io.StringIO(), rows[0])
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize("scope", ["", "env_runners"])
@pytest.mark.parametrize("new_first", [False, True])
def test_rllib_s_episodes_count_once(read, scope, new_first):
    results = rllib(scope, new_first)
    check(read(progress_csv(results)), RETURNS)
    check(read(progress_csv(results).upper()), RETURNS)
    check(read(progress_csv(rllib(scope, new_first, number=np.float64))), RETURNS)
    check(read("\n".join(map(json.dumps, results))), RETURNS)


def test_rllib_s_means_come_with_a_warning(read):
    results = rllib("env_runners", lists=False)
    means = [result["env_runners"]["episode_return_mean"] for result in results[1:]]
    check(found := read(progress_csv(results)), means, warning="holds means")
    assert found[0].column == "env_runners/episode_return_mean"


def test_an_iteration_of_very_many_episodes(read):
    many = np.tile(RETURNS, 400)
    columns = {"training_iteration": [1, 2], "episodes_this_iter": len(many)}
    check(read(columns | {"hist_stats/episode_reward": [str(many.tolist())] * 2}), [*many, *many])


@pytest.mark.parametrize("spread", [0, 5])
def test_a_chart_from_weights_and_biases(read, spread):
    chart = {"global_step": COUNT * 100}
    for run, values in (("ppo 1", RETURNS), ("ppo-2", np.where(COUNT % 2, GLUCOSE, np.nan))):
        for name, column in (
            (f"{run} - _step", COUNT),
            (f"{run} - charts/episodic_return", values),
        ):
            chart |= {
                name: column,
                f"{name}__MIN": column - spread,
                f"{name}__MAX": column + spread,
            }
    first, second = read(pd.DataFrame(chart).to_csv(index=False, quoting=csv.QUOTE_ALL))
    assert (first.name, second.name) == ("ppo 1", "ppo-2")
    check([first], RETURNS, warning="points are means" * bool(spread))
    check([second], GLUCOSE[1::2], warning="points are means" * bool(spread))


COUNTERS = {
    "timestamp": UNIX,
    "_timestamp": UNIX + 0.25,
    "ts": UNIX * 1000,
    "when": UNIX,
    "Wall time": UNIX + 0.5,
    "_runtime": (UNIX - UNIX[0]) / 7,
    "time_total_s": (UNIX - UNIX[0]) / 7,
    "global_step": COUNT * 2048.0,
    "TotalEnvInteracts": UNIX - UNIX[0] + 5,
    "Episode #": COUNT + 1,
    "num_updates": COUNT // 2,
    "x": COUNT * 0.05,
}


@pytest.mark.parametrize("name", COUNTERS)
def test_a_counter_is_never_a_series(read, name):
    for columns in ({name: COUNTERS[name], "y": RETURNS}, {"y": RETURNS, name: COUNTERS[name]}):
        (series,) = read(columns, kind="rewards")
        np.testing.assert_array_equal(series.values, RETURNS)


def test_steps_are_added_up_by_episode(read):
    steps = {"episode": COUNT // 6, "step": COUNT % 6, "reward": RETURNS}
    sums = RETURNS.reshape(10, 6).sum(axis=1)
    check(read(steps), sums)
    check(read(steps | {"step": COUNT}), sums)
    cut = {name: column[:-1] for name, column in steps.items()}
    check(read(cut), [*sums[:-1], sums[-1] - RETURNS[-1]], warning="unfinished")


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"episode": COUNT // 6, "reward": RETURNS}, "steps"),
        ({"episode": COUNT // 6, "step": COUNT * 10, "reward": RETURNS}, "steps"),  # not every one
        ({"episode": COUNT % 2, "step": COUNT // 2, "reward": RETURNS}, "steps"),  # two at once
        ({"episode": 0, "step": COUNT, "reward": RETURNS}, "steps"),
        ({"episode": COUNT // 6, "step": COUNT % 6, "total_reward": RETURNS}, "steps"),
        ({"step": COUNT, "reward": RETURNS}, "steps"),
        ({"reward": RETURNS, "done": COUNT % 6 == 5}, "steps"),
        ({"episode": COUNT, "running_reward": RETURNS}, "means"),
        ({"Epoch": COUNT, "AverageEpRet": RETURNS, "MaxEpRet": RETURNS + 1}, "means"),
        ({"episode": COUNT, "steps": GLUCOSE, "reward": RETURNS}, None),
        ({"seed": COUNT // 20, "episode": COUNT % 20, "reward": RETURNS}, None),
        ({"timestamp": UNIX, "reward": RETURNS}, None),
    ],
)
def test_rows_that_may_not_be_episodes(read, columns, warning):
    check(read(columns), RETURNS, warning=warning)


@pytest.mark.parametrize(
    ("columns", "kind", "tail"),
    [
        ({"episode": COUNT, "cost": GLUCOSE}, "losses", "upper"),
        ({"episode": COUNT, "charts/episodic_cost": GLUCOSE}, "losses", "upper"),
        ({"time": CLOCK, "glucose": GLUCOSE}, "levels", "lower"),
        ({"Time": CLOCK, "BG": GLUCOSE, "CHO": 0}, "levels", "lower"),
        ({"Reading (mg/dL)": GLUCOSE}, "levels", "lower"),
    ],
)
def test_costs_and_readings_keep_their_units(read, columns, kind, tail):
    check(found := read(columns), GLUCOSE, kind)
    worst = np.sort(GLUCOSE)[:6] if tail == "lower" else np.sort(GLUCOSE)[-6:]
    assert series_risk(found[0], [0.1], []).levels[0].sample.cvar == pytest.approx(worst.mean())


@pytest.mark.parametrize("name", ["COST", "BG", "LEN", "LOW", "DONE", "STEP"])
def test_a_ticker_is_not_taken_for_a_log_s_word(read, name):
    prices = pd.DataFrame({name: GLUCOSE + 0.5, "SPY": GLUCOSE}, pd.bdate_range("2024", periods=60))
    for frame in (prices, prices[[name]]):
        found = read(frame.to_csv())
        assert [(s.name, s.kind) for s in found] == [(column, "prices") for column in frame]


@pytest.mark.parametrize("at", [0, 4, 59])
@pytest.mark.parametrize(("cell", "value"), [("Low", 40), ("HI", 400), ("<39", 39)])
def test_a_censored_reading_is_in_the_tail(read, at, cell, value):
    cells, values = GLUCOSE.astype(object), np.where(at == COUNT, value, GLUCOSE)
    cells[at] = cell
    for columns in ({"glucose": cells}, {"time": CLOCK, "glucose": cells}):
        check(read(columns), values, "levels", "true values lie beyond")
    (series,) = read({"time": CLOCK, "x": cells}, kind="levels")
    assert series.values[at] == (series.values.max() if cell == "HI" else series.values.min())


def test_a_sensor_s_export_with_its_alerts(read):
    rows = ["1,,FirstName,,,", "2,,Alert,Low,70,", "3,,Alert,Signal Loss,,00:20:00"]
    rows += [f"{4 + i},{CLOCK[i]:%FT%T},EGV,,{GLUCOSE[i] / 18:.1f}," for i in range(59)]
    rows += [f"63,{CLOCK[59]:%FT%T},EGV,Low,Low,", f"64,{CLOCK[59]:%FT%T},Calibration,,9.9,"]
    header = "Index,Timestamp (YYYY-MM-DDThh:mm:ss),Event Type,Event Subtype,"
    text = "\n".join([header + "Glucose Value (mmol/L),Duration (hh:mm:ss)", *rows, ""])
    check(read(text), [*(GLUCOSE[:59] / 18).round(1), 2.2], "levels", "'Low' on line 64")


def far_cell(row, column):
    """A small workbook, with one cell very far from the others."""
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    book.active.cell(1, column, 1)
    book.active.cell(7, 1, 1)
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(edited := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'r="7"', b'r="%d"' % row))
    return edited.getvalue()


TOO_MUCH = {
    "columns": lambda: ("1," * limits.MAX_COLUMNS + "1\n") * 3,
    "bytes": lambda: "reward\n1\n" + "1" * (limits.MAX_LINE + 1),
    "rows": lambda: far_cell(limits.MAX_ROWS + 1, 1),
    "cells": lambda: far_cell(limits.MAX_CELLS // 10_000 + 1, 10_000),
    "cells in arrays": lambda: saved(np.zeros(limits.MAX_CELLS + 1, bool)),
    "cells in JSON": lambda: json.dumps([{f"k{i}": 1} for i in range(4473)]),
    "cells in short rows": lambda: "a," * 9999 + "reward\n" + "1.5,2.5\n" * 50_000,
    "levels": lambda: "[" * (limits.MAX_DEPTH + 1) + "]" * (limits.MAX_DEPTH + 1),
}


@pytest.mark.parametrize("name", TOO_MUCH)
def test_limits(read, name):
    with pytest.raises(InputError, match=rf"over the limit of [\d,]+ {name.split()[0]}"):
        read(TOO_MUCH[name]())


def test_the_limit_holds_unpacked_and_for_a_whole_folder(read, tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "zeros.npz", x=np.zeros(1000))
    monkeypatch.setattr(limits, "MAX_FILE", 800)
    for path in (tmp_path / "zeros.npz", monitors(tmp_path)):
        with pytest.raises(InputError, match="over the limit of 800 bytes"):
            read_series(path)


@pytest.mark.parametrize(
    ("columns", "sign"),
    [
        ({"episode": 8 * COUNT + COUNT % 3}, "rises by about 9"),
        ({"steps": 2048 * COUNT, "EpLen": RETURNS + 0.05}, "not whole"),
        ({"Train/Epoch": COUNT}, "one row for each"),
        ({"episode": COUNT, "epoch": COUNT, "EpLen": GLUCOSE}, None),
    ],
)
def test_rows_that_stand_for_several_episodes_say_so(read, columns, sign):
    (series,) = read({**columns, "Metrics/EpRet": RETURNS, "Value/reward": GLUCOSE + 0.5})
    assert series.values.tolist() == RETURNS.tolist()
    assert [sign in text and "means" in text for text in series.warnings] == [True] * bool(sign)
