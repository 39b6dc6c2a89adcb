"""Expressions in x, y and z. They are parsed into a tree of NumPy calls, and never executed."""

import ast
import unicodedata
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lognormal_ocp.errors import InputError, suggestion
from lognormal_ocp.integrand import Array, Value

MOST_CHARACTERS = 10_000
MOST_NESTING = 50
TOO_DEEP = f"the expression nests deeper than the limit of {MOST_NESTING}"

type Tree = Callable[[Array], Value]

AXES = ["x", "y", "z"]
CONSTANTS = {"pi": np.pi, "e": np.e}
_UNARY = "sin cos tan asin acos atan sinh cosh tanh exp log log2 log10 sqrt abs sign floor ceil"
FUNCTIONS: dict[str, np.ufunc] = {name: getattr(np, name) for name in _UNARY.split()} | {
    "ln": np.log,
    "arcsin": np.asin,
    "arccos": np.acos,
    "arctan": np.atan,
    "atan2": np.atan2,
    "hypot": np.hypot,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
}
OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
# What word processors and keyboards make of arithmetic: minus, en dash, times, dot, squared, cubed.
_TYPED = {"^": "**", "\u2212": "-", "\u2013": "-", "\xd7": "*", "\xb7": "*", "\u03c0": "pi"}
_TYPED |= {"\xb2": "**2", "\xb3": "**3"}


@dataclass(frozen=True)
class Expression:
    text: str
    _tree: Tree
    conditions: tuple[Tree, ...] = ()
    """Its comparisons, by which a feature that no point has met can be noticed."""
    may_jump: bool = True

    def __call__(self, x: Array) -> Value:
        return self._tree(x)


def parse(text: str) -> Expression:
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"the expression is longer than the limit of {MOST_CHARACTERS} characters")
    plain = " ".join(unicodedata.normalize("NFKC", text.translate(str.maketrans(_TYPED))).split())
    try:
        if "#" in plain:  # Python would drop the rest without a word
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            body = ast.parse(plain.lower(), mode="eval").body
    except (RecursionError, MemoryError, SyntaxError, ValueError) as error:
        deep = isinstance(error, RecursionError | MemoryError) or "nested" in str(error)
        unreadable = f"cannot read the expression {text[:60]!r}; write as in 2*sin(pi*x)"
        raise InputError(TOO_DEEP if deep else unreadable) from None
    tree, nodes = _tree(body, depth=0), list(ast.walk(body))
    conditions = tuple(_tree(each, depth=0) for each in nodes if isinstance(each, ast.Compare))
    return Expression(text, tree, conditions, any(map(_may_jump, nodes)))


def _may_jump(node: ast.AST) -> bool:
    """A quotient may, as x / abs(x) does."""
    match node:
        case ast.Compare() | ast.Name(id="sign" | "floor" | "ceil" | "atan2" | "pow"):
            return True
        case ast.BinOp(op=ast.Div(), right=divisor):
            return any(isinstance(n, ast.Name) and n.id in AXES for n in ast.walk(divisor))
        case ast.BinOp(op=ast.Pow(), right=power):
            return not isinstance(power, ast.Constant)
    return False


def _tree(node: ast.expr, depth: int) -> Tree:
    if depth > MOST_NESTING:
        raise InputError(TOO_DEEP)
    match node:
        case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
            return lambda x: np.float64(value)
        case ast.Name(id=name) if name in AXES:
            return lambda x: x[AXES.index(name)]
        case ast.Name(id=name) if name in CONSTANTS:
            return lambda x: np.float64(CONSTANTS[name])
        case ast.Name(id=name):
            raise InputError(f"unknown name {name!r}; {suggestion(name, [*AXES, *CONSTANTS])}")
        case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
            return _call(OPERATORS[type(op)], [operand], depth)
        case ast.BinOp(op=op) if type(op) in OPERATORS:
            return _chain(node, depth)
        case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in OPERATORS:
            return _call(OPERATORS[type(op)], [left, right], depth)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name not in FUNCTIONS:
                raise InputError(f"unknown function {name!r}; {suggestion(name, FUNCTIONS)}")
            if len(arguments) != FUNCTIONS[name].nin:
                raise InputError(f"{name} takes {FUNCTIONS[name].nin} argument(s)")
            return _call(FUNCTIONS[name], arguments, depth)
    raise InputError(
        "an expression holds only finite numbers, x, y, z, pi, + - * / ^, < and >, and functions "
        "such as sin; it is not run as code"
    )


def _call(function: np.ufunc, arguments: list[ast.expr], depth: int) -> Tree:
    trees = [_tree(argument, depth + 1) for argument in arguments]
    return lambda x: 1.0 * function(*(tree(x) for tree in trees))


def _chain(node: ast.expr, depth: int) -> Tree:
    """a + b - c + ... is a deep tree to Python, but no nesting to its author."""
    links = []
    while isinstance(node, ast.BinOp) and type(node.op) in OPERATORS:
        links.append((OPERATORS[type(node.op)], _tree(node.right, depth + 1)))
        node = node.left
    first = _tree(node, depth + 1)

    def evaluate(x: Array) -> Value:
        value = first(x)
        for operator, tree in reversed(links):
            value = operator(value, tree(x))
        return value

    return evaluate
