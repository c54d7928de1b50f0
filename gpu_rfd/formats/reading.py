"""How a file is to be read, and the one notice of what that did to it."""

import math
import numbers
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

from gpu_rfd.arguments import unwrapped
from gpu_rfd.errors import ModelError, listing, warn
from gpu_rfd.formats.system_size import Size
from gpu_rfd.model import Model
from gpu_rfd.model.laws import constancy

SystemSize: TypeAlias = float | Literal["avogadro", "auto"] | None
ReadAs: TypeAlias = str | Sequence[str] | None
READINGS = ("counts", "mass-action")


class Reading(NamedTuple):
    system_size: SystemSize = None
    as_counts: bool = False  # species stand for counts, whatever the file says of concentrations
    as_mass_action: bool = False  # k*A^2 stands for k*A*(A - 1)
    fixes_stoichiometry: bool = False  # every one is a number, as in the model's `Origin.former`

    @classmethod
    def checked(cls, size: SystemSize, read_as: ReadAs) -> "Reading":
        size = unwrapped(size)
        is_number = isinstance(size, numbers.Real) and 0 < float(size) < math.inf
        if not (is_number or size is None or (isinstance(size, str) and size in ("avogadro", "auto"))):
            raise ModelError(f'system_size must be a positive number, "auto" or "avogadro", but got {size!r}.')
        chosen = list(read_as) if isinstance(read_as, list | tuple | set) else [read_as] * (read_as is not None)
        if not all(isinstance(entry, str) and entry in READINGS for entry in chosen):
            raise ModelError(f"read_as must be {listing(READINGS)} or a list of them, but got {read_as!r}.")
        return cls(size, *(entry in chosen for entry in READINGS))

    @property
    def is_ode(self) -> bool:
        return self.system_size is not None

    @property
    def size_as_number(self) -> float | None:
        return None if isinstance(self.system_size, str) else self.system_size


def announced(model: Model, chosen_size: Size | None = None) -> Model:
    """Add what was done to the laws to the model's notes, and give them all in one warning."""
    notes = list(model.origin.notes)
    is_constant = constancy({*model.counted, *model.assigned})
    varying = {r for r in {r.rate for r in model.reactions} if r and not is_constant(model.scope.resolve(r, "a rate"))}
    laws = [reaction for reaction in model.reactions if reaction.rate is None or reaction.rate in varying]
    jumps = [jump for reaction in laws for jump in model.jumps(reaction)] if model.origin.is_ode else []
    if net := [jump.reaction.label for jump in jumps if jump.convention == "net"]:
        notes.append(f"The law of {listing(net)} is a net rate, and is split into births and deaths.")
    if back := [jump.reaction.label.removesuffix(".backward") for jump in jumps if jump.convention == "backward"]:
        notes.append(f"Where the law of {listing(back)} is negative, the reaction runs backward.")
    if held := [jump.reaction.label for jump in jumps if jump.is_held_off_pole]:
        notes.append(f"In the law of {listing(held)}, a divisor such as J + T - X counts as at least J/2.")
    if beyond := [jump.reaction.label for jump in jumps if jump.starts_beyond_pole]:
        notes.append(
            f"The law of {listing(beyond)} starts beyond a pole. Runs may cross that, and then leave the ODE's course."
        )
    undefined = [jump.reaction.label for jump in jumps if jump.convention == "0/0"]
    undefined += [
        key for key, rate in model.rate_rules.items() if model.rate_of(key) is not model.scope.resolve(rate, key)
    ]
    if undefined:
        notes.append(
            f"In the law of {listing(undefined)}, 0/0 counts as 0, as do 0*log(0) and a root of a negative number. A "
            "divisor that has run out counts as half a molecule."
        )
    sentences = list(notes)
    if notes and model.origin.is_ode:
        sentences.append(
            "The means follow the ODE, but the noise of these parts is a convention, not the authors' claim."
        )
    if chosen_size:
        notes.insert(0, f"system_size={chosen_size.size:g} was chosen, {chosen_size.reason}.")
        sentences.insert(0, notes[0])
    if model.origin.is_ode and (lost := model.rounded_away):
        sentences.append(f"The initial amounts of {listing(lost)} round to 0 molecules. Is system_size large enough?")
    if sentences:
        warn(" ".join(sentences))
    return model if tuple(notes) == model.origin.notes else model.with_origin(model.origin._replace(notes=tuple(notes)))
