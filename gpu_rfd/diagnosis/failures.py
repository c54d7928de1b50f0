"""Turns a failed run into a message that names the cause.

A back end reports only a kind of failure, a time and a state. Which reaction or species it was is found again here.
"""

from collections.abc import Iterable

import numpy as np

from cpu_reference import RunError
from cpu_reference.limits import MOST_LEAPS, NUDGE, SCARCE
from cpu_reference.rows import block
from gpu_rfd import limits
from gpu_rfd.arrays import Flags, Floats
from gpu_rfd.errors import SimulationError, listing
from gpu_rfd.expressions.printing import number_text
from gpu_rfd.lowering.array_formulas import ArrayFormulas
from gpu_rfd.lowering.following import MOST_STEPS, STEPS, present_values, term_names
from gpu_rfd.lowering.jacobian import obstacle_to_stiff_leaps
from gpu_rfd.planning.design import NOMINAL
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.steppers import StiffLeaps

_MOST_SHOWN = 12  # rows of the state


@np.errstate(all="ignore")
def explain_failure(failure: RunError, group: Group, runs: range) -> SimulationError:
    """`runs` are those of the batch that failed."""
    failed = _FailedRun(failure, group, runs[failure.run])
    explain = {
        "propensity": failed.bad_propensity,
        "overflow": failed.overflow,
        "assignment": failed.bad_assignment,
        "cascade": failed.cascade,
        "trigger": failed.elusive_trigger,
        "burst": failed.bad_burst,
        "delay": failed.bad_delay,
        "pending": failed.full_store,
        "rule": failed.bad_rule,
        "stiffness": failed.stiffness,
    }
    return SimulationError(failed.astray() or explain[failure.cause]())


def _largest(table: Floats | Flags) -> tuple[int, int]:
    """Return the row and the variant of the first largest entry of a table (row, variant, ...)."""
    row, variant = np.unravel_index(np.argmax(table), table.shape)[:2]
    return int(row), int(variant)


class _FailedRun:
    """Has a method for each cause, which gives the message."""

    def __init__(self, failure: RunError, group: Group, run: int) -> None:
        self.group, self.network, self.run = group, group.network, run
        self.state, self.time, self.culprit = failure.state, failure.time, failure.culprit
        # The laws of stiff leaps take a count that is a little below 0 for 0.
        may_owe = isinstance(group.stepper, StiffLeaps) and failure.cause != "assignment"
        self.debts = np.where(may_owe & self.network.rows.is_count[:, None] & (self.state < 0), -self.state, 0)
        self.state = np.where(self.debts > 0, 0, self.state)

    def astray(self) -> str:
        """Say so if stiff leaps have left a count far below 0, since the model is then not to blame."""
        row, variant = _largest(self.debts)
        if self.debts[row, variant] < SCARCE:
            return ""
        return (
            f"Stiff leaps have lost their way: the count of {self.network.row_names[row]!r} is "
            f"{-self.debts[row, variant]:.3g} {self._when(variant)}. That can happen where fast reactions share a few "
            'molecules. Take a larger system_size, or the exact method="rfd".'
        )

    def bad_propensity(self) -> str:
        network = self.network
        j, variant, value = self._bad_reaction()
        if value.startswith("-"):
            remedy = "If it is that of an ODE model, system_size= (--system-size) runs it backward instead."
        else:
            remedy = "If it divides by a species that ran out, a larger system_size may avoid that."
        reads = [row for row in network.reads[j].tolist() if row in network.rows.named]
        return (
            f"The propensity of reaction {network.reactions[j].label!r} is {value} {self._when(variant)}, in the state "
            f"{self._state_text(variant, reads)}. A propensity must be finite and not negative. "
            f"Correct the law. {remedy}"
        )

    def overflow(self) -> str:
        precision = self.group.precision
        row, variant = _largest(self.state[block(self.network.rows.counts)])
        remedy = 'Use precision="double".' if precision == "single" else "Does the model grow without bound?"
        limit = f"{precision} precision is exact only up to {limits.COUNT[precision]:,}, and the limit here is "
        limit += f"{max(0, self.group.count_limit):,.0f}"
        if self.group.layout == "leaps":
            limit = f"the limit of leaps is {self.group.count_limit:g}"
        return (
            f"The count of {self.network.row_names[row]!r} reached {self.state[row, variant]:.6g} "
            f"{self._when(variant)}. It would overflow: {limit}. {remedy}"
        )

    def bad_assignment(self) -> str:
        network, rows = self.network, self.network.rows
        is_no_count = (self.state < 0) | (self.state >= self.group.count_limit)
        is_invalid = np.isnan(self.state) | (rows.is_count[:, None] & is_no_count)
        row, variant = _largest(is_invalid[block(rows.named)])
        if network.row_names[row] == STEPS:
            return self._too_many_steps(variant)
        for name in network.row_names:
            if network.row_names[row] in term_names(name):
                return self._bad_rule(name, "infinite or undefined", variant)
        events = [event.source.name for event in network.events if row in dict(event.assignments)]
        message = (
            f"An event ({listing(events)}) set {network.row_names[row]!r} to {self.state[row, variant]:g} "
            f"{self._when(variant)}. A value must be defined, and a count from 0 to 2^53. "
            "Correct the assignment, for example with max(0, ...)."
        )
        if network.draws:
            message += " A draw is undefined if its arguments are out of range, or its truncation leaves nothing."
        return message

    def cascade(self) -> str:
        return (
            f"The events {listing(event.source.name for event in self.network.events)} keep triggering each other at "
            f"time {self.time:.6g}: a cascade passed the limit of {limits.EVENT_CASCADE:,} events, or one was "
            "triggered again with other values before its turn. Break the cycle in their triggers."
        )

    def elusive_trigger(self) -> str:
        events = listing(event.source.name for event in self.network.timed_events)
        return (
            f"After time {self.time:.6g}, {limits.TRIGGER_SEARCH:,} trials did not find when a trigger changes. "
            f"Use `time` only once in the trigger of {events}."
        )

    def bad_burst(self) -> str:
        return (
            f"A burst of reaction {self.network.reactions[self.culprit].label!r} has a negative or undefined size "
            f"{self._when()}. Keep the arguments of its draws in range, for example with max(0, ...)."
        )

    def bad_delay(self) -> str:
        return (
            f"The delay of {self._owner_of_store()} is negative or undefined {self._when()}. Keep it at 0 or more, "
            "with max(0, ...) or with a truncation, as in normal(mean, sd, 0, 1e9)."
        )

    def full_store(self) -> str:
        return (
            f"The {self._owner_of_store()} has too many completions pending {self._when()}. The limit is "
            f"{limits.PENDING:,} in a variant, and {limits.PENDING_BYTES / 2**30:g} GiB for the runs that advance "
            "together. Use fewer molecules or a shorter delay, or else fewer parameters or threads."
        )

    def bad_rule(self) -> str:
        rates = self._rates_of_rules()
        k, variant = _largest(~np.isfinite(rates))
        name = self.network.row_names[self.network.rows.variables[k]]
        message = self._bad_rule(name, str(rates[k, variant, 0]).replace("nan", "NaN"), variant)
        return f"{message} If tau= is given, try a shorter one or none."

    def _bad_rule(self, name: str, value: str, variant: int) -> str:
        return (
            f"The rate rule for {name!r} is {value} {self._when(variant)}, in the state "
            f"{self._state_text(variant, [self.network.row_of[name]])}. Correct it. If it grows without bound, stop "
            "earlier."
        )

    def _too_many_steps(self, variant: int) -> str:
        return (
            f"The rate rules have taken {MOST_STEPS:,} steps {self._when(variant)}, in the state "
            f"{self._state_text(variant, [])}. One of them is stiff, or switches back and forth at a threshold. "
            "Replace the fastest by its equilibrium, make the switch gradual, or stop earlier."
        )

    def stiffness(self) -> str:
        """It names what turns over fastest, which is usually what keeps the leaps short."""
        network, x = self.network, self.state[:, :, None]
        flows = np.zeros_like(x)
        propensities = self._formulas().propensities(x, np.array([self.time]))
        np.add.at(flows, network.changed_rows, np.abs(network.stoichiometry)[..., None, None] * propensities[:, None])
        flows[block(network.rows.counts)] /= x[block(network.rows.counts)] + SCARCE
        flows[block(network.rows.variables)] = self._relaxation_rates()
        row, _ = _largest(np.nan_to_num(flows[block(network.rows.named)]))
        remedy = "Replace the fastest steps by their equilibrium, or stop earlier."
        if not network.rate_rules:
            remedy += ' If counts are small, method="rfd" is far quicker.'
        if obstacle := obstacle_to_stiff_leaps(network):
            remedy = f"Stiff leaps cannot serve, as {obstacle}. {remedy}"
        if network.events:
            remedy += " Or does an event keep triggering itself?"
        return (
            f"The model is too stiff for leaps: {self._when()} a run is on course for over {MOST_LEAPS:,} steps. "
            f"What changes fastest is {network.row_names[row]!r}. {remedy}"
        )

    def _formulas(self) -> ArrayFormulas:
        return ArrayFormulas(self.network, self.group.values_for(range(self.run, self.run + 1))[1])

    def _rates_of_rules(self, nudge: Floats | float = 0) -> Floats:
        """Return the rates of the rules as (rule, variant, 1)."""
        rules, x = [rule.propensity for rule in self.network.rate_rules], self.state[:, :, None] + nudge
        return np.reshape(self._formulas().values(rules, x, np.array([self.time])), (len(rules), *x.shape[1:]))

    def _relaxation_rates(self) -> Floats:
        """Return how fast each continuous variable relaxes by itself."""
        rates = self._rates_of_rules()
        for k, row in enumerate(self.network.rows.variables):
            nudge = np.zeros((*self.state.shape, 1))
            nudge[row] = NUDGE * np.abs(self.state[row, :, None]) + 1e-100
            rates[k] = np.abs(self._rates_of_rules(nudge)[k] - rates[k]) / nudge[row]
        return rates

    def _owner_of_store(self) -> str:
        owners = [f"reaction {self.network.reactions[delay.reaction].label!r}" for delay in self.network.delays]
        return [*owners, *(f"event {event.source.name!r}" for event in self.network.delayed_events)][self.culprit]

    def _bad_reaction(self) -> tuple[int, int, str]:
        """Return the reaction, the variant, and what its propensity is."""
        formulas, x, t = self._formulas(), self.state[:, :, None], np.array([self.time])
        propensities = formulas.propensities(x, t)
        is_valid = (propensities >= 0) & (propensities <= np.finfo(self.group.real).max)
        if not is_valid.all():
            j, variant = _largest(~is_valid)
            return j, variant, f"{propensities[j, variant, 0]:g}".replace("nan", "NaN")
        # Then it is a law of time that has no bound just ahead, or a total that overflows.
        just_ahead = t + 4 * np.spacing(np.maximum(t, 1e-300))
        _, highest = formulas.bounds(x, x, t, just_ahead)
        j, variant = _largest(np.where(highest >= 0, highest, np.inf))
        return j, variant, "about to become negative, undefined or unbounded"

    def _when(self, variant: int | None = None) -> str:
        text = f"at time {self.time:.6g}"
        if self.time < 0:
            text += " of the burn-in"
        if self.group.starts:
            text += f" of {self.group.starts.place(self.run)}"
        if variant is not None and (label := self.group.members[variant].label) != NOMINAL.label:
            text += f" in the variant {label!r}"
        return text

    def _state_text(self, variant: int, first_rows: Iterable[int]) -> str:
        names = self.network.row_names
        rows = list(dict.fromkeys([*first_rows, *self.network.rows.named]))
        rows = [row for row in rows if names[row] not in self.network.own_starts]
        values = dict(zip(names, self.state[block(self.network.rows.named), variant], strict=True))
        values |= {name: value for name, value in present_values(values, self.time).items() if np.isfinite(value)}
        shown = [f"{names[row]} = {number_text(values[names[row]])}" for row in rows[:_MOST_SHOWN]]
        if len(rows) > _MOST_SHOWN:
            shown.append("…")
        return ", ".join(shown) or "(empty)"
