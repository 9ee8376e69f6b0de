"""What every set of options uses: checks of values, and the keywords that a function takes.

A set of options is a frozen dataclass that checks itself. A `TypedDict` of the same keys shows them to editors, as
`**options: Unpack[...]`, and tests/test_options.py holds the two and conf/ together.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import MISSING, fields
from difflib import get_close_matches
from functools import wraps
from inspect import Parameter, cleandoc, signature
from textwrap import fill
from typing import Any, ParamSpec, TypeVar, get_args

from inp_lightning.errors import UserError

MOST_DRAWS = 1_000_000
MOST_RUNS = 1_000_000
HELP_COLUMN, HELP_WIDTH = 23, 116

P = ParamSpec("P")
R = TypeVar("R")


def require_whole(name: str, value: object, least: int, most: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise UserError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    if most is not None and value > most:
        raise UserError(f"{name} is {value:,}. Give at most {most:,}.")


def require_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise UserError(f"{name} is {value!r}. Give true or false.")


def with_options(*classes: Any) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Spell out a function's `**options: Unpack[...]` in its signature, and refuse any other keyword.

    `help`, notebooks and the API reference then show each option, with its default in these dataclasses.
    """
    defaults = {
        each.name: each.default for kind in classes for each in fields(kind) if each.default is not MISSING
    }

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        *named, rest = (own := signature(function)).parameters.values()
        unpacked = [
            Parameter(name, Parameter.KEYWORD_ONLY, default=defaults.get(name), annotation=kind)
            for name, kind in get_args(rest.annotation)[0].__annotations__.items()
            if name not in own.parameters
        ]

        @wraps(function)
        def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
            refuse_unknown(keywords, checked)
            return function(*arguments, **keywords)

        checked.__signature__ = own.replace(parameters=[*named, *unpacked])  # type: ignore[attr-defined]
        return checked

    return decorate


def with_arguments_of(model: Callable[P, Any]) -> Callable[[Callable[..., R]], Callable[P, R]]:
    """Give a function of `(*arguments, **keywords)` the signature of `model`, for editors and `help` alike."""

    def decorate(function: Callable[..., R]) -> Callable[P, R]:
        result = signature(function).return_annotation
        function.__signature__ = signature(model).replace(return_annotation=result)  # type: ignore[attr-defined]
        return function

    return decorate


def typed_keywords(function: Callable[..., Any]) -> list[str]:
    """Its named arguments, and the keys of the `TypedDict` that its other keywords unpack."""
    names = []
    for each in signature(function).parameters.values():
        if each.kind != each.VAR_KEYWORD:
            names.append(each.name)
        elif unpacked := get_args(each.annotation):
            names += getattr(unpacked[0], "__annotations__", ())
    return names


def refuse_unknown(given: Iterable[str], function: Callable[..., Any]) -> None:
    """Python leaves unpacked keywords unchecked, so a misspelt one would be dropped in silence."""
    known = typed_keywords(function)
    for key in given:
        if key not in known:
            hint = "".join(f" Did you mean {close!r}?" for close in get_close_matches(str(key), known, n=1))
            raise UserError(f"There is no option {key!r}.{hint} The options are {', '.join(known)}.")


def given_for(options_class: Any, given: Any) -> dict[str, Any]:
    """Those of the `given` keywords that are fields of this dataclass."""
    return {each.name: given[each.name] for each in fields(options_class) if each.name in given}


def described(options_class: Any) -> str:
    """The `Args:` of a dataclass's docstring, as lines of a command's --help."""
    entries = re.findall(
        r"(?m)^ {4}(\w+): (.*(?:\n {8}.*)*)", cleandoc(options_class.__doc__).partition("Args:")[2]
    )
    indent = " " * HELP_COLUMN
    return "\n".join(
        fill(
            " ".join(text.split()),
            HELP_WIDTH,
            initial_indent=f"  {name} ".ljust(HELP_COLUMN),
            subsequent_indent=indent,
        )
        for name, text in entries
    )
