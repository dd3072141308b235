"""Comparisons between formulas of the inputs, read from text. The text is parsed, and never run."""

import ast
import math
import operator
import re
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hrk_torch.inputs.arrays.checks import listing

OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    name: getattr(torch, name) for name in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan")
}
EXTREMES = {"min": torch.minimum, "max": torch.maximum}
RELATIONS: dict[type, str] = {ast.Eq: "==", ast.LtE: "<=", ast.Lt: "<", ast.GtE: "<=", ast.Gt: "<"}
MOST_DEPTH = 100
_NAME = re.compile(r"`([^`]*)`|(?<![\w.])([^\W\d]\w*+)(\s*\()?")


class Formula(NamedTuple):
    """A function of other formulas, or else an input's column, or else a number.

    A function of two arguments may be given more, and is then applied from left to right.
    """

    function: Callable[..., Tensor] | None = None
    arguments: tuple["Formula", ...] = ()
    column: int | None = None
    number: float = 0.0

    def __call__(self, X: Tensor) -> Tensor:
        """Return its value at each of `n x d` points."""
        if self.function is not None:
            values = [argument(X) for argument in self.arguments]
            return self.function(*values) if len(values) == 1 else reduce(self.function, values)
        return torch.full_like(X[..., 0], self.number) if self.column is None else X[..., self.column]

    @property
    def columns(self) -> set[int]:
        """The inputs that it reads."""
        if self.column is not None:
            return {self.column}
        return {column for argument in self.arguments for column in argument.columns}

    def degree(self, held: set[int]) -> int:
        """Return 0 if it is constant while some inputs are held, 1 if it is linear, and more if it may be neither."""
        if self.function is None:
            return int(self.column is not None and self.column not in held)
        degrees = [argument.degree(held) for argument in self.arguments]
        if self.function is operator.mul:
            return sum(degrees)
        is_sum = self.function in (operator.add, operator.neg, operator.pos)
        is_scaled = self.function is operator.truediv and degrees[1] == 0
        return max(degrees) if is_sum or is_scaled else 2 * max(degrees)


class Comparison(NamedTuple):
    """`left relation right`, in which the relation is "==", "<=" or "<". `text` is what the user wrote."""

    text: str
    left: Formula
    relation: str
    right: Formula

    @property
    def columns(self) -> set[int]:
        """The inputs that it reads."""
        return self.left.columns | self.right.columns

    def excess(self, X: Tensor) -> Tensor:
        """Return the left side less the right."""
        return self.left(X) - self.right(X)


def parse(text: str, labels: Sequence[str]) -> list[Comparison]:
    """Return the comparisons in a text such as "0 < a + b <= 1"."""
    try:
        tree = ast.parse(_with_numbered_names(text, labels).replace("^", "**").strip(), mode="eval").body
        if not isinstance(tree, ast.Compare) or not all(type(op) in RELATIONS for op in tree.ops):
            raise ValueError("it is not one comparison by ==, <=, <, >= or >")
        sides = [_formula(side, 0) for side in (tree.left, *tree.comparators)]
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
        reason = error if type(error) is ValueError else "it cannot be read"
        raise ValueError(
            f'The input constraint {text!r:.200} is not allowed: {reason}. Write one such as "a + 2 * b <= 10" or '
            '"a + b == 1", with backticks around a name that has spaces or signs.'
        ) from None
    comparisons = []
    for op, (left, right) in zip(tree.ops, pairwise(sides), strict=True):
        lesser, greater = (right, left) if isinstance(op, ast.GtE | ast.Gt) else (left, right)
        comparisons.append(Comparison(text, lesser, RELATIONS[type(op)], greater))
    return comparisons


def written(label: str) -> str:
    """Return an input's name as a constraint must spell it."""
    return label if re.fullmatch(r"[^\W\d]\w*", label) else f"`{label}`"


def _with_numbered_names(text: str, labels: Sequence[str]) -> str:
    """Call the inputs _0, _1 and so on, since their names may be Python's keywords, or no identifiers at all."""

    def replacement(found: re.Match[str]) -> str:
        quoted, bare, call = found.groups()
        name = bare if quoted is None else quoted
        if call and name in (*FUNCTIONS, *EXTREMES):
            return found[0]
        if call:
            raise ValueError(f"{name} is none of the functions {listing([*FUNCTIONS, *EXTREMES], 20)}")
        if name in labels:
            return f" _{labels.index(name)} "
        if name == "pi":
            return f" {math.pi!r} "
        raise ValueError(f"{name!r} is none of the inputs {listing(labels, 30)}")

    if "#" in re.sub("`[^`]*`", "", text):  # Python would drop the rest
        raise ValueError("it holds a #")
    return _NAME.sub(replacement, text)


def _operands(node: Any, kinds: tuple[type, ...]) -> list[ast.expr]:
    """Return the terms of a sum or the factors of a product, which Python nests as deep as they are many."""
    operands: list[ast.expr] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, kinds):
        operands.append(ast.UnaryOp(ast.USub(), node.right) if isinstance(node.op, ast.Sub) else node.right)
        node = node.left
    return [node, *reversed(operands)]


def _formula(node: Any, depth: int) -> Formula:
    def applied(function: Callable[..., Tensor], operands: Sequence[Any]) -> Formula:
        return Formula(function, tuple(_formula(operand, depth + 1) for operand in operands))

    if depth > MOST_DEPTH:
        raise ValueError(f"it is nested more than {MOST_DEPTH} deep")
    match node:
        case ast.Constant(value=int() | float() as number):
            return Formula(number=float(number))
        case ast.Name(id=name):
            return Formula(column=int(name.removeprefix("_")))
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            return applied(operator.add, _operands(node, (ast.Add, ast.Sub)))
        case ast.BinOp(op=ast.Mult()):
            return applied(operator.mul, _operands(node, (ast.Mult,)))
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            return applied(OPERATORS[type(op)], [left, right])
        case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
            return applied(OPERATORS[type(op)], [operand])
        case ast.Call(ast.Name(id=name), [argument], []) if name in FUNCTIONS:
            return applied(FUNCTIONS[name], [argument])
        case ast.Call(ast.Name(id=name), [_, _, *_] as arguments, []) if name in EXTREMES:
            return applied(EXTREMES[name], arguments)
    raise ValueError("it may hold only numbers, inputs, + - * / **, and functions with their arguments")
