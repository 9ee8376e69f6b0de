"""Arithmetic and comparisons that users write, such as `home + work <= 1`, `max(beds)` or `cut * (day >= start)`.

The text is parsed into a tree of a few known operations on arrays. It is never run as Python.
"""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

from inp_lightning.errors import UserError

LONGEST = 2000  # characters
DEEPEST = 150  # operations inside one another
ROUNDING = 1e-12  # relative, so that 0.1 + 0.2 <= 0.3 holds

OPERATORS: dict[type, Callable[..., np.ndarray]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
FUNCTIONS: dict[tuple[str, int], Callable[..., np.ndarray]] = {
    ("exp", 1): np.exp,
    ("sin", 1): np.sin,
    ("cos", 1): np.cos,
    ("clip", 3): np.clip,
}
"""By name and number of arguments."""
DAY = "day"
SUMMARIES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "max": lambda curves: curves.max(-1, keepdims=True),
    "min": lambda curves: curves.min(-1, keepdims=True),
    "sum": lambda curves: curves.sum(-1, keepdims=True),
    "mean": lambda curves: curves.mean(-1, keepdims=True),
    "last": lambda curves: curves[..., -1:],
}

Values = Mapping[str, np.ndarray]
Term = Callable[[Values], np.ndarray]


@dataclass(frozen=True, eq=False)
class Expression:
    """A number, or a condition: `terms` joined by `comparisons`.

    It is evaluated on parameters of any one shape, and outputs with a last axis of days beyond that shape.
    """

    text: str
    terms: tuple[Term, ...]
    comparisons: tuple[str, ...]
    parameters: tuple[str, ...]
    outputs: tuple[str, ...]

    @classmethod
    def parse(
        cls,
        key: str,
        text: Any,
        parameters: Sequence[str],
        outputs: Sequence[str] = (),
        *,
        condition: bool,
    ) -> "Expression":
        """`key` names the setting in messages. `DAY` may be one of the `parameters`, or of the `outputs`."""
        return _Parser(key, text, parameters, outputs).parse(condition)

    def sides(self, values: Values) -> list[np.ndarray]:
        # Parameters get an axis of days too, so that they can scale an output inside a summary.
        curves = {name: np.asarray(values[name], dtype=float)[..., None] for name in self.parameters}
        curves |= {name: np.asarray(values[name], dtype=float) for name in self.outputs}
        with np.errstate(all="ignore"):
            return [term(curves)[..., 0] for term in self.terms]

    def value(self, values: Values) -> np.ndarray:
        return self.sides(values)[0]

    def slack(self, values: Values) -> np.ndarray:
        """How far inside the condition each case lies, in the units of its sides. It holds from 0 up."""
        with np.errstate(all="ignore"):
            pairs = zip(self.comparisons, pairwise(self.sides(values)), strict=True)
            slacks = np.broadcast_arrays(*(_slack(sign, *sides) for sign, sides in pairs))
        return np.nan_to_num(np.min(slacks, axis=0), nan=-np.inf, posinf=np.inf, neginf=-np.inf)

    def holds(self, values: Values) -> np.ndarray:
        return self.slack(values) >= 0


def _slack(sign: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    gap = right - left if "<" in sign else left - right
    rounding = ROUNDING * np.minimum(np.abs(left), np.abs(right)) + np.finfo(float).tiny
    if sign in ("==", "!="):
        return (rounding - np.abs(gap)) * (1 if sign == "==" else -1)
    return gap + rounding if "=" in sign else gap - rounding


def _as_number(signs: Sequence[str], *sides: np.ndarray) -> np.ndarray:
    """1 where a chain of comparisons holds, 0 where it does not, and NaN where a side is undefined."""
    result = np.ones(())
    for sign, (left, right) in zip(signs, pairwise(sides), strict=True):
        result = result * np.where(np.isnan(left) | np.isnan(right), np.nan, _slack(sign, left, right) >= 0)
    return result


def parse_conditions(
    key: str, texts: Any, parameters: Sequence[str], outputs: Sequence[str] = ()
) -> tuple[Expression, ...]:
    """One condition, a list of them, or None."""
    texts = () if texts is None else texts if isinstance(texts, list | tuple) else [texts]
    return tuple(Expression.parse(key, text, parameters, outputs, condition=True) for text in texts)


class _Parser:
    def __init__(self, key: str, text: Any, parameters: Sequence[str], outputs: Sequence[str]) -> None:
        self.key, self.text, self.parameters, self.outputs = key, text, parameters, outputs
        self.names = sorted({*parameters, *outputs}, key=lambda name: (-len(name), name))
        self.used: dict[str, None] = {}

    def refuse(self, fault: str) -> NoReturn:
        raise UserError(f"{self.key} has {str(self.text)[:80]!r}, which {fault}.")

    def refuse_form(self) -> NoReturn:
        summaries = f", and {', '.join(SUMMARIES)} of an output" if self.outputs else ""
        self.refuse(
            "cannot be read. Use numbers, parameters, + - * / **, brackets, comparisons, exp(x), sin(x), cos(x), "
            f"clip(x, low, high){summaries}"
        )

    def parse(self, condition: bool) -> Expression:
        tree = self._tree()
        if condition and not isinstance(tree, ast.Compare):
            if isinstance(tree, ast.BoolOp):
                self.refuse("joins conditions. Give each as an item of the list, and all must hold")
            self.term(tree)
            self.refuse("is not a condition. Compare it with something, by <= or >=")
        sides, signs = [tree], []
        # A switch in time, such as `day >= start`, is a quantity as it stands.
        if isinstance(tree, ast.Compare) and (condition or DAY not in self.parameters):
            if not condition:
                self.refuse("is a condition. Give a quantity")
            sides, signs = [tree.left, *tree.comparators], self._signs(tree)
        terms = tuple(self.term(side) for side in sides)
        if not self.used:
            self.refuse("names no parameter" + " or output" * bool(self.outputs))
        parameters = tuple(name for name in self.used if name in self.parameters)
        outputs = tuple(name for name in self.used if name not in parameters)
        return Expression(self.text.strip(), terms, tuple(signs), parameters, outputs)

    def _signs(self, comparison: ast.Compare) -> list[str]:
        return [COMPARISONS.get(type(each)) or self.refuse_form() for each in comparison.ops]

    def _tree(self) -> ast.expr:
        if not isinstance(self.text, str):
            self.refuse("is not text. Put quotes around it")
        if len(self.text) > LONGEST:
            self.refuse(f"is over {LONGEST} characters long")
        # Names such as `lambda`, `R.0` or `infection-rate` are not Python's, so all get stand-ins.
        known = rf"(?<![\w.])({'|'.join(map(re.escape, self.names))})(?![\w.]|\s*\()"
        text = re.sub(known, lambda found: f"_name_{self.names.index(found[0])}", self.text)
        text = " ".join(text.replace("≤", "<=").replace("≥", ">=").split())
        if "^" in text:
            self.refuse("has ^. Write ** for a power")
        try:
            if "#" in text:
                raise SyntaxError("a comment would hide the rest")
            return ast.parse(text, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            self.refuse_form()

    def term(self, node: ast.expr, depth: int = 0, over_days: bool = False) -> Term:
        if depth > DEEPEST:
            self.refuse("is nested too deeply")
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                if abs(number) > float(np.finfo(float).max):
                    self.refuse("has too large a number")
                return lambda values: np.array([float(number)])
            case ast.Name(id="pi"):
                return lambda values: np.array([np.pi])
            case ast.Name(id=name):
                return self._variable(name, over_days)
            case ast.UnaryOp(op=sign, operand=only) if type(sign) in OPERATORS:
                operation, operands = OPERATORS[type(sign)], [only]
            case ast.BinOp(op=sign, left=left, right=right) if type(sign) in OPERATORS:
                operation, operands = OPERATORS[type(sign)], [left, right]
            case ast.Compare(left=left, comparators=others):
                operation, operands = partial(_as_number, self._signs(node)), [left, *others]
            case ast.BoolOp():
                self.refuse("joins conditions by a word. Multiply them, as in (day >= start) * (day < end)")
            case ast.Call(func=ast.Name(id=name), args=given, keywords=[]) if (name, len(given)) in FUNCTIONS:
                operation, operands = FUNCTIONS[name, len(given)], given
            case ast.Call(func=ast.Name(id=name), args=[only], keywords=[]) if name in SUMMARIES:
                inside = [self._known(each.id) for each in ast.walk(only) if isinstance(each, ast.Name)]
                if not set(inside) & set(self.outputs):
                    self.term(only, depth + 1)
                    self.refuse(
                        f"takes {name} of something that is not an output. It summarises an output over days"
                    )
                operation, operands, over_days = SUMMARIES[name], [only], True
            case _:
                self.refuse_form()
        parts = [self.term(each, depth + 1, over_days) for each in operands]
        return lambda values: operation(*(part(values) for part in parts))

    def _known(self, stand_in: str) -> str | None:
        return {f"_name_{index}": name for index, name in enumerate(self.names)}.get(stand_in)

    def _variable(self, stand_in: str, over_days: bool) -> Term:
        name = self._known(stand_in)
        if name is None:
            close = get_close_matches(stand_in, self.names, n=1)
            known = f"Did you mean {close[0]!r}" if close else f"Use {', '.join(sorted(self.names)[:20])}"
            raise UserError(
                f"{self.key} has {self.text[:80]!r}, and {stand_in!r} is not a numeric parameter"
                f"{' or output' if self.outputs else ''}. {known}{'?' if close else '.'}"
            )
        if name not in self.parameters and not over_days:
            self.refuse(f"uses the whole curve {name!r}. Write max({name}), or its sum, mean or last")
        self.used[name] = None
        return lambda values: values[name]
