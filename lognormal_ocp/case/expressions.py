"""Parses the expressions in x, y and z that a case file gives as data, such as "2*sin(pi*x)".

Python's parser reads the text, but it is never executed as Python, so a case file cannot run code.
The syntax tree is translated into nested calls of NumPy functions from a fixed list, and anything
else in it is refused. A comparison gives 1 where it holds and 0 elsewhere.
"""

import ast
import unicodedata
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lognormal_ocp.errors import InputError, suggestion
from lognormal_ocp.integrand import Array, Value

MAX_CHARACTERS = 10_000
"""The length of the longest expression, which bounds the work of parsing it."""
MAX_NESTING = 50
"""The deepest nesting of an expression, which keeps its evaluation from overflowing the stack."""
TOO_DEEP_MESSAGE = f"the expression nests deeper than the limit of {MAX_NESTING}"
"""The message for an expression that is nested too deeply."""

type PointFormula = Callable[[Array], Value]
"""A translated expression: a function of the coordinates of points, of shape (3, points)."""

COORDINATES = ["x", "y", "z"]
"""The variables of an expression, in the order of the axes."""
CONSTANTS = {"pi": np.pi, "e": np.e}
"""The named numbers that an expression may use."""
_NUMPY_NAMES = (
    "sin cos tan asin acos atan sinh cosh tanh exp log log2 log10 sqrt abs sign floor ceil "
    "arcsin arccos arctan atan2 hypot pow"
)
"""The functions of an expression that have the same name in NumPy."""
FUNCTIONS: dict[str, np.ufunc] = {name: getattr(np, name) for name in _NUMPY_NAMES.split()}
"""The functions that an expression may call, by their names."""
FUNCTIONS |= {"ln": np.log, "min": np.minimum, "max": np.maximum}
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
"""The NumPy function for each operator of Python's syntax tree that is allowed."""
_SYMBOLS = {"^": "**", "\u2212": "-", "\u2013": "-", "\xd7": "*", "\xb7": "*", "\u03c0": "pi"}
_SYMBOLS |= {"\xb2": "**2", "\xb3": "**3"}
"""Python's spelling of the caret, minus sign, en dash, times, dot, pi, squared and cubed."""


@dataclass(frozen=True)
class Expression:
    """A parsed expression, which is called with coordinates of shape (3, points)."""

    text: str
    """The expression as the user typed it."""
    _tree: PointFormula
    conditions: tuple[PointFormula, ...] = ()
    """The comparisons in the expression. They can reveal a region that no sampled point has hit."""
    may_jump: bool = True
    """Whether the expression may be discontinuous, judging by its syntax."""

    def __call__(self, x: Array) -> Value:
        return self._tree(x)


def parse(text: str) -> Expression:
    """Returns the expression of this text, in any letter case, or raises an `InputError`."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"the expression is longer than the limit of {MAX_CHARACTERS} characters")
    plain = " ".join(unicodedata.normalize("NFKC", text.translate(str.maketrans(_SYMBOLS))).split())
    try:
        if "#" in plain:  # Python would silently drop the rest as a comment.
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            body = ast.parse(plain.lower(), mode="eval").body
    except (RecursionError, MemoryError, SyntaxError, ValueError) as error:
        is_deep = isinstance(error, RecursionError | MemoryError) or "nested" in str(error)
        unreadable = f"cannot read the expression {text[:60]!r}; write as in 2*sin(pi*x)"
        raise InputError(TOO_DEEP_MESSAGE if is_deep else unreadable) from None
    tree, nodes = _translate(body, depth=0), list(ast.walk(body))
    conditions = tuple(_translate(node, depth=0) for node in nodes if isinstance(node, ast.Compare))
    return Expression(text, tree, conditions, any(map(_may_jump, nodes)))


def _may_jump(node: ast.AST) -> bool:
    """Returns whether a syntax node may cause a jump, as the quotient x / abs(x) does."""
    match node:
        case ast.Compare() | ast.Name(id="sign" | "floor" | "ceil" | "atan2" | "pow"):
            return True
        case ast.BinOp(op=ast.Div(), right=divisor):
            return any(isinstance(n, ast.Name) and n.id in COORDINATES for n in ast.walk(divisor))
        case ast.BinOp(op=ast.Pow(), right=power):
            return not isinstance(power, ast.Constant)
    return False


def _translate(node: ast.expr, depth: int) -> PointFormula:
    """Returns the function that evaluates a node of the syntax tree, at this depth of nesting."""
    if depth > MAX_NESTING:
        raise InputError(TOO_DEEP_MESSAGE)
    match node:
        # The bound refuses infinity, and integers that are too large for a float.
        case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
            return lambda x: np.float64(value)
        case ast.Name(id=name) if name in COORDINATES:
            return lambda x: x[COORDINATES.index(name)]
        case ast.Name(id=name) if name in CONSTANTS:
            return lambda x: np.float64(CONSTANTS[name])
        case ast.Name(id=name):
            known = [*COORDINATES, *CONSTANTS]
            raise InputError(f"unknown name {name!r}; {suggestion(name, known)}")
        case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
            return _translate_call(OPERATORS[type(op)], [operand], depth)
        case ast.BinOp(op=op) if type(op) in OPERATORS:
            return _translate_chain(node, depth)
        case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in OPERATORS:
            return _translate_call(OPERATORS[type(op)], [left, right], depth)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name not in FUNCTIONS:
                raise InputError(f"unknown function {name!r}; {suggestion(name, FUNCTIONS)}")
            if len(arguments) != FUNCTIONS[name].nin:
                raise InputError(f"{name} takes {FUNCTIONS[name].nin} argument(s)")
            return _translate_call(FUNCTIONS[name], arguments, depth)
    raise InputError(
        "an expression holds only finite numbers, x, y, z, pi, + - * / ^, < and >, and functions "
        "such as sin; it is not run as code"
    )


def _translate_call(function: np.ufunc, arguments: list[ast.expr], depth: int) -> PointFormula:
    """Translates a call of a function or operator. The factor 1.0 turns booleans into floats."""
    trees = [_translate(argument, depth + 1) for argument in arguments]
    return lambda x: 1.0 * function(*(tree(x) for tree in trees))


def _translate_chain(node: ast.expr, depth: int) -> PointFormula:
    """Translates a chain of binary operators, such as a + b - c + ..., into a loop.

    Python parses a long sum as a deep tree, but it should not count against the limit on nesting.
    """
    links = []
    while isinstance(node, ast.BinOp) and type(node.op) in OPERATORS:
        links.append((OPERATORS[type(node.op)], _translate(node.right, depth + 1)))
        node = node.left
    first = _translate(node, depth + 1)

    def evaluate(x: Array) -> Value:
        value = first(x)
        for operator, tree in reversed(links):
            value = operator(value, tree(x))
        return value

    return evaluate
