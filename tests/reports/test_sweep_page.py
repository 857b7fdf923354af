import html
import re
from pathlib import Path
from xml.etree import ElementTree

import gymnasium as gym
import pytest
from browser import views
from sweeping import ENV, SMALL, no_report, started  # noqa: F401
from toys import Ledge

import rsrl
from rsrl.reports import sweep_figures
from rsrl.reports.sweep_layout import MOST_VALUES, lay_out
from rsrl.studies.sweeps.summary import Setting, settings_of
from rsrl.studies.sweeps.wording import run_cells

pytestmark = pytest.mark.usefixtures("started")
NAMES = ["<script>document.title='ran'</script>", r"$\bad{$ 漢" + "\x07"]


def test_the_page_and_its_figures(tmp_path):
    grid = {"lr": [0.01, 0.1], "name": NAMES, "env_args.fate": ["none", "raise"]}
    done = rsrl.sweep(ENV, grid, 2, out="s", changes=SMALL)
    page = Path("s/report.html").read_text("utf-8")
    names = {"settings", "heat-map", "trade-off", "learning", "movement"}
    for name in names:
        assert Path(f"s/figures/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert ElementTree.parse(f"s/figures/{name}.svg").getroot().tag.endswith("svg")
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}
    assert "A failure is counted when" in page
    assert not re.search("<script|<b>", page)
    assert (len(done.rows), len(done.failed)) == (16, 8)
    for row in done.rows:
        words = [row["error"]] if row["error"] else [*run_cells(row), *row["warnings"]]
        assert all(text in html.unescape(page) for text in words)

    for view in views(tmp_path, page):
        assert (view["scripts"], view["spill"], view["pictures"]) == (0, 0, [True] * len(names))
        assert "a sweep over lr" in view["title"]
        assert NAMES[0] in view["text"]


def test_a_sweep_over_limits_draws_what_safety_costs():
    changes = {"steps": 6000, "eval_episodes": 2000, "rho": 0.1}
    gym.register("Ledge-v0", Ledge)
    try:
        grid = {"max_failure_rate": [0.3, 0.01]}
        loose, tight = rsrl.sweep("Ledge-v0", grid, 1, out="s", changes=changes, workers=1).rows
    finally:
        del gym.registry["Ledge-v0"]
    assert (loose["passed"], tight["passed"]) == (True, True)
    assert loose["proved"] == (loose["failure_bound"] <= 0.3)
    assert loose["mean"] > tight["mean_high"]
    assert Path("s/figures/safety.png").exists()


def test_a_page_has_only_the_figures_that_apply():
    rsrl.sweep(ENV, {"env_args.fate": ["none"]}, 1, out="s", changes={"steps": 0, "rho": 1})
    assert {path.stem for path in Path("s/figures").iterdir()} == {"settings"}
    rsrl.sweep(ENV, {"env_args.fate": ["raise"]}, 1, out="s", changes={"steps": 0, "rho": 1})
    assert list(Path("s/figures").iterdir()) == []
    assert "1 of 1 runs failed" in Path("s/report.html").read_text("utf-8")


@pytest.mark.usefixtures("no_report")
def test_each_figure_stands_at_its_own_setting():
    grid = {"optimizer": ["sgd", "adam"], "lr": [0.3, 0.01, 0.1]}
    done = rsrl.sweep(ENV, grid, 1, out="s", changes=SMALL)
    cvars = {(row["optimizer"], row["lr"]): row["cvar"] for row in done.rows}
    layout, names = lay_out(settings_of(done)), {"cvar": "CVaR"}

    (ax,) = sweep_figures.heat_map(layout, names).axes
    xs, ys = ([x.get_text() for x in axis.get_ticklabels()] for axis in (ax.xaxis, ax.yaxis))
    assert xs == ["0.01", "0.1", "0.3"]
    drawn = {(ys[t.get_position()[1]], float(xs[t.get_position()[0]])): t for t in ax.texts}
    assert {key: float(t.get_text()) for key, t in drawn.items()} == pytest.approx(cvars, rel=1e-3)

    figure = sweep_figures.by_setting(layout, names)
    lines = zip(figure.legends[0].texts, figure.axes[0].containers, strict=True)
    assert {words.get_text(): list(line[0].get_ydata()) for words, line in lines} == {
        f"lr={lr}": [cvars["sgd", lr], cvars["adam", lr]] for lr in grid["lr"]
    }


def test_a_large_grid_is_drawn_in_part():
    grid = [Setting({"a": a, "b": b}, [{}]) for a in range(100) for b in "xy"]
    layout = lay_out(grid)
    assert (layout.colour_key, len(layout.values["a"])) == ("b", MOST_VALUES)
    assert layout.settings == grid[: 2 * MOST_VALUES]
