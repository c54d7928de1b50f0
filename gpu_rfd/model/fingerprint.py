"""A digest of all that decides a model's behaviour. Checkpoints hold it, so it must not change."""

import functools
import hashlib
import json
from collections.abc import Mapping
from typing import Any

from gpu_rfd.expressions.printing import to_text
from gpu_rfd.expressions.tree import chances_in


def fingerprint_of(arguments: Mapping[str, Any]) -> str:
    """Compute a fingerprint from the checked arguments of `Model`."""
    text, events = functools.cache(to_text), arguments["events"]
    named = [arguments[kind] for kind in ("species", "parameters", "observables")]
    contents: list[object] = [
        [[(name, text(value)) for name, value in definitions.items()] for definitions in named],
        [
            ([*r.reactants.items()], [*r.products.items()], r.rate is None, text(r.formula))
            for r in arguments["reactions"]
        ],
        [repr(event) for event in events],
        sorted(arguments["fixed"]),
    ]
    if effects := [(index, repr(r)) for index, r in enumerate(arguments["reactions"]) if r.effects]:
        contents.append(effects)
    if rules := arguments["rate_rules"]:
        contents.append({name: text(rate) for name, rate in rules.items()})
    formulas = [
        *(formula for definitions in named for formula in definitions.values()),
        *(f for event in events for f in event.formulas),
    ]
    if draws := [len(chances) for formula in formulas if (chances := chances_in(formula))]:
        contents.append(draws)  # the text cannot show that one draw is used twice
    return hashlib.sha256(json.dumps(contents).encode()).hexdigest()
