"""The ways a command ends badly, and the wording that their messages share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A bad option or file. The message names the cause; the exit status is 2."""


class RunError(RuntimeError):
    """A run that began and could not go on. The exit status is 1."""


def unknown(kind: str, name: str, choices: Iterable[str]) -> InputError:
    """Return the error for a mistyped name: its nearest matches, or else the first choices."""
    spelled = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.lower(), spelled, n=3)
    if nearest:
        hint = "did you mean " + " or ".join(spelled[match] for match in nearest) + "?"
    elif spelled:
        shown = list(spelled.values())
        hint = "choose from " + ", ".join(shown[:12]) + (", ..." if len(shown) > 12 else "")
    else:
        hint = "there are none"
    return InputError(f"unknown {kind} {name!r}; {hint}")
