"""What bioscrape keeps in annotations, where other programs do not see it."""

import re
from collections import Counter
from typing import Any

from gpu_rfd.expressions import functions
from gpu_rfd.expressions.parser import NUMBER
from gpu_rfd.expressions.tree import Expression, apply, number
from gpu_rfd.formats.sbml.symbols import Symbols

_ARGUMENTS = {"fixed": ("delay",), "gamma": ("k", "theta"), "gaussian": ("mean", "std")}  # of each type of delay


def settings(element: Any, tag: str) -> dict[str, str]:
    """Return the pairs `key=value` in a tag of its annotation."""
    found = re.search(rf"<{tag}\b([^<]*)", element.getAnnotationString() or "")
    return dict(re.findall(r"""(\w+)=["']?([^\s<>"'/]*)""", found[1])) if found else {}


def delay_of(reaction: Any, symbols: Symbols) -> dict[str, Any]:
    """Return the arguments `delay` and `then` of a reaction, if it has a delay."""
    given = settings(reaction, "DelayType")
    if (kind := given.get("type", "none").lower()) == "none":
        return {}
    what = f"the {kind} delay of reaction {reaction.getId()!r}"
    if lacking := [key for key in _ARGUMENTS.get(kind, ["a known type"]) if not given.get(key)]:
        symbols.refused.append(f"{what}, whose bioscrape annotation lacks {' and '.join(lacking)}")
        return {}
    delay, *_ = arguments = [_value(given[key], reaction, symbols) for key in _ARGUMENTS[kind]]
    if kind == "gamma":
        delay = functions.call("gamma", arguments)
    elif kind == "gaussian":  # bioscrape completes at once where it draws a negative one
        delay = apply("max", functions.call("normal", arguments), 0)
    sides = (filter(None, given.get(side, "").split(",")) for side in ("reactants", "products"))
    return {"delay": delay, "then": tuple(Counter(map(symbols.spell, side)) for side in sides)}


def _value(text: str, reaction: Any, symbols: Symbols) -> Expression:
    if re.fullmatch(rf"[-+]?{NUMBER}", text):
        return number(float(text))
    return symbols.local_meanings(reaction).get(text) or symbols.meaning(text)
