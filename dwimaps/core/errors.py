"""The error that bad input raises."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Input that dwimaps cannot use. The message names the cause and the remedy."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt `name`, with the nearest of the `known` ones."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean '{by_lower_case[nearest[0]]}'?" if nearest else ""
    listing = f" Choose from: {', '.join(choices)}." if len(choices) <= 24 or not nearest else ""
    return InputError(f"Unknown {kind} '{name}'.{hint}{listing}")


def one_of(kind: str, name: object, known: Iterable[str]) -> str:
    """`name`, if it is among the `known` ones."""
    choices = list(known)
    if not isinstance(name, str) or name not in choices:
        raise unknown_name(kind, name, choices)
    return name
