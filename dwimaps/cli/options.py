"""The declared options as Typer's, and back as the keywords of a public function."""

import inspect
from collections.abc import Callable
from types import GenericAlias
from typing import Annotated, Any

import typer

from dwimaps.core.option import Option, flag, options_in, switch
from dwimaps.options.declared import PANELS, TableOptions

Command = Callable[..., None]
_FOR_EACH_SERIES = options_in(TableOptions)


def with_options(group: Any) -> Callable[[Command], Command]:
    """Declare, for Typer, the group's options and --quiet. A command takes them as `**options`."""
    wanted = options_in(group)
    panels = {
        name: panel
        for panel, members in PANELS.items()
        for member in members
        for name in options_in(member)
    }
    shared = [_parameter(name, wanted[name], panels[name]) for name in panels if name in wanted]
    shared.append(_parameter("quiet", switch("Show no progress or notices."), "Run", "-q"))

    def declare(command: Command) -> Command:
        own = inspect.signature(command).parameters.values()
        parameters = [p for p in own if p.kind != p.VAR_KEYWORD] + shared
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in parameters}
        return command

    return declare


def _parameter(name: str, option: Option, panel: str, short: str = "") -> inspect.Parameter:
    """A switch that is on by default becomes --no-NAME. What is not typed comes as None."""
    text = option.help
    if option.default is True:
        name, text = f"no_{name}", f"Do not {text[0].lower()}{text[1:]}"
    declared = typer.Option(
        *filter(None, [flag(name), option.short or short]),
        metavar=option.metavar,
        help=text,
        rich_help_panel=panel,
        show_default=False,
    )
    kind = GenericAlias(list, option.typed_as) if name in _FOR_EACH_SERIES else option.typed_as
    annotation = Annotated[kind | None, declared]  # type: ignore[valid-type]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def keywords(options: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """The options that were typed, as keywords of a public function."""
    given = {name: value for name, value in options.items() if value is not None and value != []}
    given.pop("quiet", None)
    for name in [name for name in given if name.startswith("no_")]:
        given[name.removeprefix("no_")] = not given.pop(name)
    for name in given.keys() & _FOR_EACH_SERIES:
        if len(given[name]) == 1:
            (given[name],) = given[name]
    return defaults | given
