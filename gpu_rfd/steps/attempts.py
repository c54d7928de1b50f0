"""The ways to move a parameter, from the most precise to the most cautious."""

import math
from collections.abc import Sequence

from gpu_rfd.planning.design import DIFFERENCES, Step
from gpu_rfd.steps.leeway import WIDEST, Leeway

_ONE_SIDED_VARIANCE = 5  # as a multiple of a central difference's, at the same step
_BOLDEST = 81  # times the usual top


class Attempts:
    """The top rungs of ladders for one parameter. `tops[0]` is given up only if it makes a run fail."""

    def __init__(self, asked: Step, leeway: Leeway, units: Sequence[float], order: int) -> None:
        self.asked, self.leeway, self.order = asked, leeway, order
        self.rooms = self._rooms(bold=False)
        # The coarsest that fits. An amount that a rate constant hardly moves stays as it is, and so does not count.
        fitting = [unit for unit in units if unit <= max(abs(asked.nominal), *self.rooms.values())]
        self.unit = fitting[-1] if fitting else units[0] if units and not leeway.enters_a_rate(asked.name) else 0
        first, *others = ways = [self._top(difference, self.rooms) for difference in self._differences()]
        whole = [step._replace(size=1, unit=1) for step in ways if not self.unit and asked.nominal.is_integer()]
        ordered = [*self._shrunk([first], 1, 3, 9), *self._shrunk(others, 1), *whole[:1], *self._shrunk(ways, 27)]
        self.tops = list(dict.fromkeys([*ordered, *whole[1:], *self._shrunk([first], 243, 2187)]))

    def bolder(self) -> Step | None:
        """For a weak effect: as far to one side as the rates allow, if that promises much less noise."""
        usual = self.tops[0]
        if self.unit or self.asked.difference or not self.leeway.enters_a_rate(usual.name):
            return None
        rooms = {sign: min(room, _BOLDEST * usual.size) for sign, room in self._rooms(bold=True).items()}
        best = max((self._top(kind, rooms) for kind in ("central", "forward2", "backward2")), key=efficiency)
        return best if efficiency(best) > 3 * efficiency(usual) else None

    def _rooms(self, bold: bool) -> dict[int, float]:
        rooms = {sign: self.leeway.room(self.asked.name, sign, bold) for sign in (-1, 1)}
        by_its_value = WIDEST * (abs(self.asked.nominal) or 1)
        usual = by_its_value if min(rooms.values()) == math.inf else max(by_its_value, min(rooms.values()))
        return {sign: usual if room == math.inf else room for sign, room in rooms.items()}

    def _differences(self) -> list[str]:
        if self.asked.difference:
            return [self.asked.difference]
        near, far = sorted(self.rooms, key=self.rooms.__getitem__)
        # One whole unit to one side is exact, and needs no second order.
        one_sided = {1: "forward", -1: "backward"} if self.unit else {1: "forward2", -1: "backward2"}
        sides = [one_sided[far], one_sided[near]]
        is_at_limit = not self.rooms[near] or not self.leeway.allows(
            self.asked.name, near * (self.unit or 3 * self.rooms[near])
        )
        pays = self.unit or efficiency(self._top(sides[0], self.rooms)) > efficiency(self._top("central", self.rooms))
        return [sides[0], "central", sides[1]] if is_at_limit and pays else ["central", *sides]

    def _top(self, difference: str, rooms: dict[int, float]) -> Step:
        stencil = DIFFERENCES[difference].first if self.order == 1 else DIFFERENCES[difference].second
        size = min(rooms[1 if multiple > 0 else -1] / abs(multiple) for multiple in stencil if multiple)
        return self.asked._replace(size=max(size, self.unit), difference=difference, unit=self.unit)

    def _shrunk(self, steps: Sequence[Step], *divisors: int) -> list[Step]:
        return [step._replace(size=max(step.size / by, self.unit)) for by in divisors for step in steps if step.size]


def efficiency(step: Step) -> float:
    """In proportion to the inverse of a run's variance."""
    return step.size / (1 if step.difference == "central" else _ONE_SIDED_VARIANCE)
