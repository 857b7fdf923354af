"""What the user's code calls a draw, and the value that it makes of it.

In ``self.leak = 0.04 * np.exp(0.15 * rng.normal())`` the source is ``leak``, and its value is that
of the whole right side. Both are read from the line itself. The value is found by computing the
arithmetic around the call a second time, and only where that can change nothing.
"""

import ast
import copy
import linecache
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from pathlib import PurePath
from types import CodeType, FrameType
from typing import NamedTuple

import numpy as np

from rsrl.draws.distributions import Draw
from rsrl.draws.scripts import Call
from rsrl.envs import scenario

PURE = {
    *("abs", "bool", "float", "int", "max", "min", "round"),
    *("array", "asarray", "clip", "float32", "float64", "maximum", "minimum"),
    *("cos", "deg2rad", "exp", "log", "radians", "sin", "sqrt", "tanh"),
}
_PLAIN = (
    *(ast.Name, ast.Attribute, ast.Constant, ast.Subscript, ast.Slice, ast.Tuple, ast.List),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.IfExp, ast.operator, ast.unaryop, ast.cmpop),
    ast.Load,
)
TRIGGER = "the trigger of "  # before the name of what a condition sets
UNNAMED = "a draw in "  # before the name of a function
_DRAW = "_rsrl_draw"


class Variable(NamedTuple):
    """A place that draws.

    Attributes:
        name, place: such as ``"leak"`` and ``"house.py:22"``.
        formula: computes its value from the draw, in the frame that drew.
    """

    name: str
    place: str
    formula: CodeType | None = None


class Witness:
    """Writes down the values that one episode's sources take.

    Attributes:
        variables: by the source's name on a tape.
        values: for each source, its steps and its values there.
    """

    def __init__(self) -> None:
        self.variables: dict[str, Variable] = {}
        self.values: dict[str, list[tuple[int, np.ndarray]]] = defaultdict(list)

    def begin(self) -> None:
        self.values.clear()

    def see(self, call: Call, value: Draw) -> None:
        frame = call.frame
        if frame.f_globals is vars(scenario):  # a declared part, whose draw here is never used
            return
        variable = _variable(frame.f_code, frame.f_lasti, call.step == 0)
        self.variables.setdefault(call.site.name, variable)
        self.values[call.site.name].append((call.step, _computed(variable, frame, value)))


def _computed(variable: Variable, frame: FrameType, value: Draw) -> np.ndarray:
    """Numbers, truth values or texts, as a flat array; empty for anything else."""
    candidates = [value]
    if variable.formula:
        try:
            with np.errstate(all="ignore"):
                names = {**frame.f_locals, _DRAW: value}
                candidates.insert(0, eval(variable.formula, frame.f_globals, names))
        except Exception:  # the user's own line is about to say what is wrong, if anything is
            pass
    for each in candidates:
        simple = isinstance(each, np.ndarray | np.generic | int | float | str)
        array = np.array(each if simple else None)
        # A comparison with a whole table is a way to choose, and no event.
        chooses = array.dtype == bool and array.size > np.size(value)
        if array.dtype.kind in "biufU" and not chooses:
            return array.ravel()
    return np.zeros(0)


@lru_cache(maxsize=1024)
def _variable(code: CodeType, instruction: int, at_reset: bool) -> Variable:
    line, end_line, _, end_column = list(code.co_positions())[instruction // 2]
    place = f"{PurePath(code.co_filename).name}:{line}"
    chain = _chain(_parsed("".join(linecache.getlines(code.co_filename))), end_line, end_column)
    if not chain:  # typed at a prompt, or compiled
        return Variable(UNNAMED + code.co_qualname, place)
    name, whole = _name(chain, code.co_name), _widest(chain, at_reset)
    part_of_a_value = isinstance(chain[chain.index(whole) + 1], ast.expr)
    if (
        isinstance(whole, ast.Compare)
        and part_of_a_value
        and not name.startswith((TRIGGER, UNNAMED))
    ):
        name = TRIGGER + name
    if whole is chain[0]:
        return Variable(name, place)
    body = copy.deepcopy(whole, {id(chain[0]): ast.Name(_DRAW, ast.Load())})
    formula = ast.fix_missing_locations(ast.Expression(body))  # type: ignore[arg-type]
    return Variable(name, place, compile(formula, "<draw>", "eval"))


@lru_cache(maxsize=32)
def _parsed(text: str) -> ast.AST:
    try:
        return ast.parse(text)
    except (SyntaxError, ValueError):
        return ast.parse("")


def _chain(node: ast.AST, line: int | None, column: int | None) -> list[ast.AST]:
    """The call that ends here, and then the nodes around it from the inside out."""
    if isinstance(node, ast.Call) and (node.end_lineno, node.end_col_offset) == (line, column):
        return [node]
    for child in ast.iter_child_nodes(node):
        if found := _chain(child, line, column):
            return [*found, node]
    return []


def _name(chain: list[ast.AST], function: str) -> str:
    key = ""  # the nearest keyword or key that the value is given to
    for inner, node, outer in zip(chain, chain[1:], [*chain[2:], None], strict=False):
        if isinstance(node, ast.keyword) and not _is_pure(outer):
            key = key or node.arg or ""
        elif isinstance(node, ast.Dict) and inner in node.values:
            key = key or str(getattr(node.keys[node.values.index(inner)], "value", ""))
        elif isinstance(node, ast.Assign | ast.AnnAssign | ast.NamedExpr):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            return key or _written(_own_part(target, inner, chain))
        elif isinstance(node, ast.AugAssign):
            return key or f"the change in {_written(node.target)}"
        elif isinstance(node, ast.If | ast.While):
            return TRIGGER + next(_set_in(node.body), f"a branch in {function}")
        elif isinstance(node, ast.stmt):
            break
    return key or UNNAMED + function


def _own_part(target: ast.expr, value: ast.AST, chain: list[ast.AST]) -> ast.expr:
    """In ``a, b = 0, draw()``, the draw's target is ``b``."""
    if isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple):
        pairs = zip(target.elts, value.elts, strict=False)
        return next((name for name, part in pairs if part in chain), target)
    return target


def _set_in(body: list[ast.stmt]) -> Iterator[str]:
    """The variables that these statements set, and the functions that they call."""
    for node in body:
        if isinstance(node, ast.Assign):
            yield _written(node.targets[0])
        elif isinstance(node, ast.AugAssign | ast.AnnAssign):
            yield _written(node.target)
        elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
            yield f"{_written(node.value.func)}()"


def _written(target: ast.expr) -> str:
    if isinstance(target, ast.Tuple):
        return " and ".join(map(_written, target.elts))
    return ast.unparse(target).removeprefix("self.")


def _widest(chain: list[ast.AST], at_reset: bool) -> ast.AST:
    """The widest expression around the call that is plain arithmetic.

    In a step, noise usually acts on a state, and the result would tell of that state. So the
    expression then ends at a comparison, and stops short of the variable's old value, and of a sum
    with anything but a number.
    """
    whole = chain[0]
    old = {ast.unparse(x) for node in chain if isinstance(node, ast.Assign) for x in node.targets}
    for node in chain[1:]:
        others = [x for x in ast.iter_child_nodes(node) if x is not whole]
        if not isinstance(node, ast.expr) or isinstance(node, ast.Tuple | ast.List):
            break
        if not (isinstance(node, _PLAIN) or _is_pure(node)) or not all(map(_is_plain, others)):
            break
        adds = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)
        on_state = adds and not any(isinstance(x, ast.Constant) for x in others)
        on_state |= any(ast.unparse(x) in old for other in others for x in ast.walk(other))
        if not at_reset and (on_state or isinstance(whole, ast.Compare)):
            break
        whole = node
    return whole


def _is_plain(tree: ast.AST) -> bool:
    return all(isinstance(node, _PLAIN) or _is_pure(node) for node in ast.walk(tree))


def _is_pure(node: ast.AST | None) -> bool:
    """Whether it calls one of Python's, NumPy's or ``math``'s simple functions."""
    if not isinstance(node, ast.Call):
        return False
    module, _, name = ast.unparse(node.func).rpartition(".")
    return name in PURE and module in ("", "np", "numpy", "math")
