"""Reading the values of flags."""

import contextlib
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import typer

from gpu_rfd.arguments import checked_times, positive_number, whole_number
from gpu_rfd.arrays import Floats
from gpu_rfd.ensemble.memory import require_memory
from gpu_rfd.errors import RequestError
from gpu_rfd.formats.loading import load
from gpu_rfd.measurements.instructions import names_a_table
from gpu_rfd.model import Model
from gpu_rfd.steps.given import StepSizes, adjustable_id


def items(flags: Sequence[str] | None) -> list[str] | None:
    """Return the entries of a flag that may be repeated, split at the commas outside brackets."""
    if not flags:
        return None
    entries = []
    for text in flags:
        depth, entry = 0, ""
        for character in text:
            depth += (character == "(") - (character == ")")
            if character == "," and depth == 0:
                entries.append(entry)
                entry = ""
            else:
                entry += character
        entries.append(entry)
    return [entry.strip() for entry in entries if entry.strip()]


def number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise RequestError(f"{flag} needs a number, but got {text!r}.") from None


def count(text: str) -> int:
    """Read a count such as 10000, 10_000 or 1e4."""
    with contextlib.suppress(ArithmeticError):
        if (value := Decimal(text)) == value.to_integral_value() and abs(value) < 1e30:
            return int(value)
    raise typer.BadParameter(f"it must be a whole number, such as 10000 or 1e4, but got {text!r}.")


def counting(text: str, **settings: Any) -> Any:
    return typer.Option(help=text, parser=count, metavar="INTEGER", **settings)


def assignments(flags: Sequence[str] | None, flag: str) -> dict[str, float]:
    values = {}
    for entry in items(flags) or []:
        name, _, value = entry.rpartition("=")
        if not name:
            raise RequestError(f"{flag} needs NAME=VALUE, as in c2=2, but got {entry!r}.")
        values[name.strip()] = number(value, flag)
    return values


def bounds(flags: Sequence[str]) -> dict[str, tuple[float, float] | None]:
    """Each entry is `name=low:high`, or a name alone."""
    found: dict[str, tuple[float, float] | None] = {}
    for entry in items(flags) or []:
        name, has_bounds, text = (part.strip() for part in entry.partition("="))
        ends = [number(end, "--parameters") for end in text.split(":")] if has_bounds else []
        if name in found or len(ends) not in (0, 2):
            raise RequestError(f"--parameters needs NAME=LOW:HIGH or NAME, once for each name, but got {entry!r}.")
        found[name] = (ends[0], ends[1]) if ends else None
    return found


def formulas(flags: Sequence[str] | None) -> dict[str, str] | None:
    """Each entry is `column=formula`, or a column that is its own formula."""
    pairs = (re.split(r"(?<![<>=!])=(?!=)", entry, maxsplit=1) for entry in items(flags) or [])
    return {pair[0].strip(): pair[-1].strip() for pair in pairs} or None


def conditions(flags: Sequence[str] | None) -> Any:
    """Each entry is `column=name`, or a column that names what it sets. Or there is a single file, or `none`."""
    if not flags:
        return None
    if len(flags) == 1 and names_a_table(flags[0]):
        return flags[0]
    return {} if list(flags) == ["none"] else formulas(flags) or {}


def step_sizes(text: str, flag: str) -> StepSizes:
    return assignments([text], flag) if "=" in text else number(text, flag)


def scenarios(flags: Sequence[str]) -> dict[str, dict[str, float]]:
    """Each is `label: a=1,b=2`, or just the changes, which then serve as the label."""
    found = {}
    for text in flags:
        labelled = re.fullmatch(r"([^:=]+):(?!:)(.*)", text)
        label, changes = labelled.groups() if labelled else (text, text)
        if label.strip() in found:
            raise RequestError(f"Two scenarios are called {label.strip()!r}. Rename one of them.")
        found[label.strip()] = assignments([changes], "--scenario")
    return found


def output_times(t_end: float | None, points: int, times: str | None) -> Floats:
    if (t_end is None) == (times is None):
        raise RequestError("Give either --t-end, as in --t-end 100, or --times, as in --times 1,5,100.")
    if times is not None:
        return checked_times([number(entry, "--times") for entry in items([times]) or []])
    end = positive_number(t_end, "--t-end")
    require_memory(200 * whole_number(points, "--points"), f"{points:,} output times", "Ask for fewer --points.")
    return np.append(np.arange(points - 1) * end / max(points - 1, 1), end)


def model_from(
    source: str, system_size: str | None, read_as: Sequence[str] | None, changes: Sequence[str] | None
) -> Model:
    size: Any = system_size and system_size.lower()
    if size not in (None, "auto", "avogadro"):
        size = number(size, '--system-size, unless it is "auto" or "avogadro",')
    model = load(source, system_size=size, read_as=items(read_as))
    values = {adjustable_id(model, name): value for name, value in assignments(changes, "--set").items()}
    species = {name: values.pop(name) for name in list(values) if name in model.species}
    return model.replace(parameters=values, species=species) if values or species else model


def auto_or_truth(text: str, flag: str) -> bool | str:
    meanings: dict[str, bool | str] = {"auto": "auto"}
    meanings |= dict.fromkeys(("true", "on", "yes", "1"), True) | dict.fromkeys(("false", "off", "no", "0"), False)
    if text.lower() not in meanings:
        raise RequestError(f"{flag} must be auto, true or false, but got {text!r}.")
    return meanings[text.lower()]
