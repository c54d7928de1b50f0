"""Puts the library's advice, and the types in `--help`, into the command line's own words."""

import re
from typing import Any

from typer.core import TyperCommand, TyperGroup, TyperOption

# Python's arguments that are flags too. Those that are also ordinary words count only where they are given a value.
_TECHNICAL = (
    *("absolute_step", "atol", "batch_size", "burn_in", "group_size", "max_runs", "max_seconds", "max_trajectories"),
    *("read_as", "rtol", "system_size", "variance_reduction"),
)
_ORDINARY = (
    *("backend", "checkpoint", "devices", "difference", "fluctuation", "method", "observables", "parameters", "paths"),
    *("precision", "runs", "seed", "step", "tau", "threads", "times", "variance"),
    *("before", "conditions", "kind", "units", "derived", "intervals", "priors", "by", "series"),
)
_ANY = "|".join(_TECHNICAL + _ORDINARY)
_AS_SUBJECT = rf"(?:^|(?<=each\ of\ ))(?:{_ANY})(?=\ must|\ is\ the|\ and\ group_size)"
_ADVICE = re.compile(
    rf"""(?P<users_text>(?<!\w)'[^']*'(?!\w)|`[^`]*`|\S*[/\\]\S*)
    | (?<![\w.-])(?P<given>{_ANY})=
      (?P<value>"[^"]*"|True|\[\]|\{{[^}}]*\}}|[-+]?\d(?:[\w+-]|[.,](?=\d))*)?(?:\ \(--[^)]*\))?
    | (?<![\w.-])(?P<named>{"|".join(_TECHNICAL)}|{_AS_SUBJECT})(?![\w.-]?\w)""",
    re.VERBOSE,
)
_PLACEHOLDERS = {
    **dict.fromkeys(("t_end", "burn_in", "tau"), "TIME"),
    **dict.fromkeys(("method", "backend", "precision", "variance_reduction", "difference", "read_as"), "CHOICE"),
    **dict.fromkeys(("kind", "units", "intervals"), "CHOICE"),
    **dict.fromkeys(("out", "plot", "checkpoint", "csv"), "FILE"),
    **dict.fromkeys(("parameters", "observables", "conditions"), "NAMES"),
    **dict.fromkeys(("step", "absolute_step", "system_size"), "SIZE"),
    **dict.fromkeys(("threads", "group_size"), "INTEGER"),
    **dict.fromkeys(("derived", "priors"), "NAME=FORMULA"),
    **dict.fromkeys(("by", "series"), "COLUMN"),
    "times": "TIMES",
    "observable": "NAME",
    **dict.fromkeys(("changes", "before"), "NAME=VALUE"),
    "grid": "NAME=VALUES",
    "scenarios": "CHANGES",
    "devices": "NUMBERS",
    "scheduler": "ADDRESS",
    "max_seconds": "SECONDS",
}


def in_flags(message: str) -> str:
    """Put flags in place of arguments, such as `--max-seconds 5` for `max_seconds=5`.

    Names in quotes and paths are the user's, and stay as they are.
    """
    return _ADVICE.sub(_as_flag, message)


def _as_flag(found: re.Match[str]) -> str:
    if found["users_text"]:
        return found[0]
    flag, value = "--" + (found["given"] or found["named"]).replace("_", "-"), found["value"] or ""
    if value.startswith("{"):
        value = re.sub(r"[{}']", "", value).replace(": ", "=")
    value = "none" if value == "[]" else value.strip('"')
    return flag if value in ("", "True") else f'{flag} "{value}"' if re.search(r"[ (*]", value) else f"{flag} {value}"


def _with_placeholders(params: list[Any]) -> list[Any]:
    """Have the help show what each flag takes, where Typer would show a type of Python."""
    for param in params:
        if not isinstance(param, TyperOption):
            param.display_type_rich = lambda ctx: None
        elif not param.metavar:
            param.metavar = " " if param.is_flag else _PLACEHOLDERS.get(param.name or "", "NUMBER")
    return params


class Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_placeholders(super().get_params(ctx))


class Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_placeholders(super().get_params(ctx))
