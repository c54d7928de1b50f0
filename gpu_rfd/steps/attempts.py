"""The ways to move a parameter, from the most precise to the most cautious."""

import functools
import math
from collections.abc import Callable, Sequence

from gpu_rfd.planning.design import DIFFERENCES, Step
from gpu_rfd.steps.ladder import RATIOS
from gpu_rfd.steps.leeway import FAR_UP, WIDEST, Leeway

_RATIO = RATIOS[1]
_DEEPEST = 7  # rungs below the first top. If a run fails even with a two-thousandth of that, no step is to blame


class Attempts:
    """Offers the top rungs of ladders for one parameter. `top` is given up only if it makes a run fail."""

    def __init__(self, asked: Step, leeway: Leeway, units: Sequence[float], order: int) -> None:
        self.asked, self.leeway, self.units, self.order = asked, leeway, units, order
        self._given_up: list[Callable[[Step], bool]] = []
        if not units and not asked.difference and leeway.is_ordinary(asked.name):
            self.top: Step | None = asked._replace(size=WIDEST * abs(asked.nominal), difference="central")
        else:
            self.top = next(iter(self._tops), None)

    def give_up_top(self) -> None:
        """Give up the top, which made a run of the pilot fail."""
        failed = self.top
        self._give_up(lambda top: top == failed)

    def give_up(self, failed: Step) -> None:
        """A step from the ladder of `top` made the main ensemble fail. So would the ladders that could choose it."""
        top_then = self.top
        self._give_up(
            lambda top: top == top_then or (top.difference == failed.difference and top.size >= 2 * failed.size)
        )

    def _give_up(self, is_bad: Callable[[Step], bool]) -> None:
        self._given_up.append(is_bad)
        self.top = next((top for top in self._tops if not any(test(top) for test in self._given_up)), None)

    @functools.cached_property
    def rooms(self) -> dict[int, float]:
        """Return how far the parameter may move to each side."""
        rooms = {sign: self.leeway.room(self.asked.name, sign) for sign in (-1, 1)}
        by_its_value = WIDEST * (abs(self.asked.nominal) or 1)
        usual = by_its_value if min(rooms.values()) == math.inf else max(by_its_value, min(rooms.values()))
        return {sign: usual if room == math.inf else room for sign, room in rooms.items()}

    @functools.cached_property
    def unit(self) -> float:
        """Return the coarsest unit that fits.

        An amount that a rate constant hardly moves stays as it is, and so does not count.
        """
        fitting = [unit for unit in self.units if unit <= max(abs(self.asked.nominal), *self.rooms.values())]
        if fitting:
            return fitting[-1]
        if self.units and not self.leeway.enters_a_rate(self.asked.name):
            return self.units[0]
        return 0

    @functools.cached_property
    def _tops(self) -> list[Step]:
        """List the tops in the order in which they are tried: lower ones, other differences, and whole steps."""
        first, *others = ways = [self._top(difference, self.rooms) for difference in self._differences()]
        whole = [step._replace(size=1, unit=1) for step in ways if not self.unit and self.asked.nominal.is_integer()]
        usual = self._top(self.asked.difference or "central", dict.fromkeys((-1, 1), WIDEST * abs(self.asked.nominal)))
        # A rate that matters only in states which the scouts missed seems to have far more room than it has. So the
        # step of an ordinary rate constant comes second, if it is evidently smaller and within the range that is tried.
        ordinary = [usual] if first.size / _RATIO**_DEEPEST < usual.size < first.size / 2 else []
        ordered = [first, *ordinary, *self._lowered([first], 1, 2), *self._lowered(others, 0), *whole[:1]]
        ordered += [*self._lowered(ways, 3), *whole[1:], *self._lowered([first], 5, _DEEPEST)]
        return [top for top in dict.fromkeys(ordered) if top.size]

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
        pays = self.unit or self.rooms[far] > FAR_UP * self.rooms[near]
        return [sides[0], "central", sides[1]] if is_at_limit and pays else ["central", *sides]

    def _top(self, difference: str, rooms: dict[int, float]) -> Step:
        stencil = DIFFERENCES[difference].first if self.order == 1 else DIFFERENCES[difference].second
        size = min(rooms[1 if multiple > 0 else -1] / abs(multiple) for multiple in stencil if multiple)
        return self.asked._replace(size=max(size, self.unit), difference=difference, unit=self.unit)

    def _lowered(self, steps: Sequence[Step], *rungs: int) -> list[Step]:
        """Return the steps so many rungs lower, for each number in turn."""
        sizes = ((step, step.size / _RATIO**count) for count in rungs for step in steps if step.size)
        return [step._replace(size=max(size, self.unit)) for step, size in sizes]
