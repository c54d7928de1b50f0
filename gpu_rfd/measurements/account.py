"""A short account of how a table was read."""

from collections.abc import Iterator

from gpu_rfd.measurements.data import Data
from gpu_rfd.measurements.roles import Roles

_OF_ERRORS = {
    "sem": "the standard error of each value of {label}",
    "sd": "the standard error of each value of {label}",
    "n": "the number of cells behind each value of {label}",
}
_MOST_IGNORED = 12  # columns that get a line each


def account_of(data: Data, roles: Roles, used_rows: int, remarks: list[str]) -> str:
    """Return the kind of the data, a line for each column, and then the remarks and the doubts."""
    table, (conditions, times, _) = roles.table, data.shape
    amount = _counted(len(data.values), "cell") if data.is_of_cells else f"{_counted(len(data.values), 'row')} of means"
    where = f" in {_counted(conditions, 'condition')}" * bool(data.conditions)
    if data.series:
        amount, where = f"{conditions:,} series", ""
    uses = dict(_uses(data, roles))
    others = [position for position, heading in enumerate(table.headings) if heading and position not in uses]
    uses |= dict.fromkeys(others[:_MOST_IGNORED], "not used")
    width = max(len(table.headings[position]) for position in uses)
    lines = [f"{table.source}: {amount} at {_counted(times, 'time')}{where}, from {_counted(used_rows, 'row')}."]
    lines += [f"  {table.headings[position]:{width}}  {use}" for position, use in sorted(uses.items())]
    lines += [f"  {_counted(len(others) - _MOST_IGNORED, 'further column')} not used"] * (len(others) > _MOST_IGNORED)
    return "\n".join([*lines, *remarks])


def _uses(data: Data, roles: Roles) -> Iterator[tuple[int, str]]:
    yield roles.time, f"the time, from {data.times[0]:g} to {data.times[-1]:g} in the model's unit"
    if roles.of_groups is not None:
        yield roles.of_groups, "the group, which is fitted apart"
    if roles.of_series is not None:
        yield roles.of_series, "the series, which shares the parameters with the others"
    for position, name, is_before in roles.settings:
        what = f"the {'initial count of' if name in roles.model.species else 'parameter'} {name}"
        yield position, f"a condition: it sets {f'{name} during the burn-in' if is_before else what}"
    for (label, measured), formula in zip(roles.measured.items(), data.formulas, strict=True):
        for replicate, position in measured.values.items():
            yield position, f"measures {formula}{f', in replicate {replicate}' * bool(replicate)}"
        for role, position in measured.errors.items():
            is_spread = role == "sd" and "n" in measured.errors
            use = "the spread between the cells behind each value of {label}" if is_spread else _OF_ERRORS[role]
            yield position, use.format(label=label)


def _counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"
