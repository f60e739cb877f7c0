"""How an option is declared, and what is derived from a group of them.

A group is a TypedDict whose fields are annotated with an `Option`. Editors read the keywords from
it, and the command line, the DIPY workflow, the help and the record of a fit are made from it.
NumPy is imported only to check a value, so that `dwimaps --help` need not wait for it.
"""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeVar, get_args, get_type_hints

from dwimaps.core.errors import InputError, one_of, unknown_name

Function = TypeVar("Function", bound=Callable[..., Any])
Parser = Callable[[Any, str], Any]
AUTO = "auto"


@dataclass(frozen=True)
class Option:
    """One keyword in Python, which is also a flag on the command line.

    Attributes:
        help: what it does, in words that suit both.
        metavar: what stands for its value on the command line.
        parse: from a value that is not None and the flag's name, the checked value.
        typed_as: the type that the command line reads.
        short: a second flag, such as "-j".
        annotation: its type in Python, which `options_in` fills in.
    """

    help: str
    metavar: str = ""
    parse: Parser | None = None
    typed_as: Any = str
    default: Any = None
    short: str | None = None
    annotation: Any = None


class ImplicitDefault(str):
    """A default that can be told from the same word when the user gives it."""


def flag(name: str) -> str:
    """An option's name on the command line."""
    return "--" + name.replace("_", "-")


def switch(text: str, default: bool = False) -> Option:
    """An option that is on or off."""

    def parse(value: Any, name: str) -> bool:
        if hasattr(value, "__len__") or value not in (0, 1):
            raise InputError(f"{name} is on or off: give True or False, not {value!r:.60}.")
        return bool(value)

    return Option(text, parse=parse, typed_as=bool, default=default)


def choice(text: str, *names: str, default: str | None = None) -> Option:
    """An option that takes one of some words."""
    return Option(
        text, "|".join(names), lambda value, name: one_of(name, value, names), default=default
    )


def number(text: str, metavar: str, low: float, high: float) -> Option:
    """An option that takes a number from `low` to `high`."""

    def parse(value: Any, name: str) -> float:
        from dwimaps.core.arrays import as_number

        return as_number(value, name, low, high)

    return Option(text, metavar, parse, float)


def count(text: str, low: int, high: int, default: int | None = None) -> Option:
    """An option that takes a whole number from `low` to `high`."""

    def parse(value: Any, name: str) -> int:
        from dwimaps.core.arrays import as_count

        return as_count(value, name, low, high)

    return Option(text, "N", parse, int, default)


@cache
def options_in(group: Any) -> dict[str, Option]:
    """A group's options by name, in the order of their declaration."""
    options = {}
    for name, hint in get_type_hints(group, include_extras=True).items():
        annotation, option = get_args(hint)
        options[name] = replace(option, annotation=annotation)
    return options


def parsed(given: Mapping[str, Any], group: Any) -> dict[str, Any]:
    """The options that were given, checked. Any that is not in the group is refused."""
    known, values = options_in(group), {}
    for name, value in given.items():
        if name not in known:
            raise unknown_name("option", name, known)
        parse = known[name].parse
        values[name] = value if value is None or parse is None else parse(value, flag(name))
    return values


def with_keywords(group: Any, **defaults: Any) -> Callable[[Function], Function]:
    """Show the group's options, in place of `**keywords`, to `help` and `inspect.signature`.

    `defaults` are those in which this function differs from the declaration.
    """

    def describe(function: Function) -> Function:
        signature = inspect.signature(function)
        parameters = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        entries = []
        for name, option in options_in(group).items():
            parameters.append(
                inspect.Parameter(
                    name,
                    inspect.Parameter.KEYWORD_ONLY,
                    default=defaults.get(name, option.default),
                    annotation=option.annotation,
                )
            )
            words = option.metavar.split("|") if option.metavar.islower() else []
            text = f"{option.help} One of: {', '.join(words)}." if words else option.help
            entries += textwrap.wrap(f"{name}: {text}", 92, subsequent_indent="    ")
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        before, marker, after = (inspect.getdoc(function) or "").partition("\n\nReturns:")
        keywords = textwrap.indent("\n".join(entries), "    ")
        function.__doc__ = f"{before}\n\nKeyword Args:\n{keywords}{marker}{after}"
        return function

    return describe
