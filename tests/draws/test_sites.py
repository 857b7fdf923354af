"""A source's name tells places apart, and holds nothing that moving lines would change."""

from rsrl.draws.cursor import Cursor, Tally
from rsrl.draws.generator import AddressedGenerator
from rsrl.draws.sources import Sources

CODE = """
def draw(rng):
    rng.normal(), rng.random(), rng.normal(size=2)
    left = [1, 1, 0]
    while rng.normal() < 99 and left.pop(0):
        pass
    [[rng.normal() for _ in range(2)] for _ in range(2)]
    {i: (lambda: rng.normal())() for i in range(5)}
    for name in ("gumbel", "laplace"):
        getattr(rng, name)()
    for _ in range(100):  # long enough for the interpreter to specialise the call
        rng.normal(
            0,
        )
"""


def census(code, path):
    space, cursor, tally = {}, Cursor(), Tally(Sources())
    exec(compile(code, path, "exec"), space)
    cursor.begin(tally, 0, [])
    space["draw"](AddressedGenerator(cursor))
    return tally.census()


def test_each_place_is_one_source_on_every_version_of_python():
    found = census(CODE, "/some/folder/mine.py")
    assert found.reset == {
        "draw normal 1": 1,
        "draw random 1": 1,
        "draw normal 2": 2,
        "draw normal 3": 3,
        "draw normal 4": 4,
        "draw.<locals>.<lambda> normal 1": 5,
        "draw gumbel 0": 1,
        "draw laplace 0": 1,
        "draw normal 5": 100,
    }
    assert found.labels["draw normal 4"] == "normal() in draw (mine.py:7)"


def test_names_outlast_moved_lines_and_another_path():
    moved = CODE.replace("\n", "\n\n# a comment\n").replace("    ", "  ")
    assert census(moved, "other.py").reset == census(CODE, "mine.py").reset
