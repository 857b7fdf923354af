import ast
import re
import runpy
import shlex
import sys
from importlib import import_module
from inspect import ismodule
from pathlib import Path

import pytest

import rsrl
from rsrl.cli import main
from rsrl.studies.task import Task

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
FIRST_STEPS = [
    ROOT / name for name in ("README.md", "docs/guide/tutorial.md", "docs/guide/tasks.md")
]


def name_of(path):
    return path.relative_to(ROOT).as_posix()


def blocks(page, language):
    fences = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    return [text for name, text in fences if name == language]


def commands(page):
    text = "".join(blocks(page, "") + blocks(page, "sh")).replace("\\\n", " ")
    return [line for line in text.splitlines() if line.startswith("rsrl ")]


def status_of(words, monkeypatch):
    monkeypatch.setattr(sys, "argv", words)
    with pytest.raises(SystemExit) as stop:
        main()
    return stop.value.code


@pytest.fixture
def small_tasks(monkeypatch):
    check = Task.__post_init__

    def shrink(task):
        check(task)
        object.__setattr__(task, "steps", min(task.steps, 1))
        object.__setattr__(task, "eval_episodes", 20)

    monkeypatch.setattr(Task, "__post_init__", shrink)
    for page in ("run.write_report", "audit.audit_page", "evaluation.write_page"):
        monkeypatch.setattr(f"rsrl.reports.{page}", lambda *_: "")  # slow, and tested apart


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("page", FIRST_STEPS, ids=name_of)
def test_a_newcomer_s_commands_and_code_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [shlex.split(line.partition(" # ")[0]) for line in commands(page)]
    lines = [words for words in lines if words[1] in ("tasks", "train", "evaluate", "audit")]
    assert lines
    lines = [x for x in lines if not {"ppo.zip", "--cases"} & {*x}]  # for the reader's own policy
    monkeypatch.syspath_prepend(tmp_path)
    for text in blocks(page, "toml") + blocks(page, "py"):  # a comment names each one's file
        Path(text.split()[1]).write_text(text, "utf-8")
    for words in lines:
        allowed = (0, 3) if "--max-failure-rate" in words else (0,)  # so few episodes show little
        assert status_of(words, monkeypatch) in allowed, words
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.parametrize(
    "page", [p for p in PAGES if p not in FIRST_STEPS and blocks(p, "python")], ids=name_of
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (script := tmp_path / "page.py").write_text("\n".join(blocks(page, "python")))
    try:
        exec(compile(script.read_text(), script, "exec"), {})  # causes are named from the source
    except ModuleNotFoundError as error:
        if error.name not in ("torch", "stable_baselines3", "sb3_contrib", "optuna"):
            raise
        pytest.skip(f"needs {error.name}")


def test_a_checkpoint_becomes_a_deployed_file(tmp_path, monkeypatch):
    """With less training and fewer episodes than the page has."""
    pytest.importorskip("stable_baselines3")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rsrl.reports.audit.audit_page", lambda *_: "")  # slow, and tested apart
    monkeypatch.setattr("rsrl.reports.replay.cause_animations", lambda *_: [])
    page = ROOT / "docs/guide/deploying.md"
    for text in blocks(page, "toml") + blocks(page, "py"):
        small = text.replace("16_000", "2000").replace("4000", "1000").replace("8000", "1")
        Path(text.split()[1]).write_text(
            small.replace("\nrho", "\nsteps = 2000\neval_episodes = 100\nrho")
        )
    for line in "".join(blocks(page, "sh")).splitlines():
        if (words := shlex.split(line))[0] == "python":
            runpy.run_path(words[1])
        else:
            allowed = (0, 3) if "--max-failure-rate" in words else (0,)
            assert status_of(words, monkeypatch) in allowed, words
    assert Path("tuned.zip").exists()


def test_every_command_and_flag_on_a_page_exists(monkeypatch, capsys):
    for line in {line.partition(" # ")[0] for page in PAGES for line in commands(page)}:
        name = re.match(r"rsrl (\w*)", line)[1]
        assert status_of(["rsrl", *name.split(), "--help"], monkeypatch) == 0, line
        offered = re.findall(r"--[\w-]+", capsys.readouterr().out)
        assert set(re.findall(r"--[\w-]+", line)) <= set(offered), line


def is_public(dotted):
    """Whether a name such as rsrl.envs.ActionNoise is in its module's __all__."""
    thing = rsrl
    for name in dotted.split(".")[1:]:
        if not ismodule(thing):
            break
        if name in getattr(thing, "__all__", ()):
            thing = getattr(thing, name)
            continue
        try:
            thing = import_module(f"{thing.__name__}.{name}")
        except ModuleNotFoundError:
            return False
    return not ismodule(thing) or hasattr(thing, "__all__")


def private_names(text, code):
    names = set(re.findall(r"\brsrl(?:\.[A-Za-z_]\w*)+", text))
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "rsrl":
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
    return {name for name in names if not is_public(name)}


def test_a_private_name_is_noticed():
    code = "from rsrl.reports.page import picture, render; rsrl.envs.ActionNoise, rsrl.envs.jit"
    assert private_names(code, code) == {"rsrl.reports.page.picture", "rsrl.envs.jit"}


@pytest.mark.parametrize("path", [*PAGES, *sorted(ROOT.glob("examples/*.py"))], ids=name_of)
def test_pages_and_examples_use_only_public_names(path):
    text = path.read_text("utf-8")
    code = text if path.suffix == ".py" else "\n".join(blocks(path, "python") + blocks(path, "py"))
    assert private_names(text, code) == set()


def test_links_lead_somewhere():
    links = [
        (p, x) for p in PAGES for x in re.findall(r"\]\((?!http)([^)#]+)", p.read_text("utf-8"))
    ]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [name_of(page) for page in PAGES[1:] if f"]({name_of(page)})" not in readme] == []


def test_every_page_that_the_code_names_exists():
    folders, kinds = ("rsrl", "benchmarks", "examples"), ("py", "toml")
    files = [path for x in folders for kind in kinds for path in ROOT.glob(f"{x}/**/*.{kind}")]
    named = {x for path in files for x in re.findall(r"docs/[\w/-]+\.md", path.read_text("utf-8"))}
    assert named
    assert named <= set(map(name_of, PAGES))


def test_the_citation_has_the_package_s_version():
    assert f"\nversion: {rsrl.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
