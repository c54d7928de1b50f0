"""Writes the model's part of a kernel and joins it to the shared source.

Only indices and numbers reach the source: never a name, nor any other text of the user's.
"""

import functools
import hashlib
import itertools
import math
from collections.abc import Container, Iterable, Mapping, Sequence

import numpy as np

from gpu_rfd.expressions.tree import ONE, Expression, fold, number, walk
from gpu_rfd.kernels.forms import IS_BACKWARD, Form, forms_of, shared_out
from gpu_rfd.kernels.job import source_file
from gpu_rfd.kernels.shape import Shape
from gpu_rfd.lowering.network import Network
from gpu_rfd.lowering.tidying import is_multiplied_power
from gpu_rfd.planning.group import Layout

_INFIX = {"add": " + ", "multiply": " * ", "divide": " / "}
_LAYOUTS = {
    "runs": ("unrolled_selection.hpp", "runs_across_lanes.hpp"),
    "variants": (
        "sum_tree.hpp",
        "lookahead.hpp",
        "variants_laws.hpp",
        "variants_state.hpp",
        "variants_across_lanes.hpp",
    ),
}
_AT_TIME = "State x, Coefficients c, Real t"
_IN_WINDOW = "State x, Coefficients c, Real start, Real end"


def _literal(value: float) -> str:
    if math.isnan(value):
        return "not_a_number()"
    return repr(value).replace("inf", "infinity()")


def _table_name(table: Expression) -> str:
    return f"table_{hashlib.sha256(table.value).hexdigest()[:16]}"


def _lookup_tables(network: Network) -> list[str]:
    formulas = [f for law in network.laws.values() for f in (law.propensity, law.floor, law.ceiling, *law.bounds)]
    formulas += [f for e in network.events for f in (e.trigger, e.priority or ONE, *dict(e.assignments).values())]
    formulas += [tracker.update for tracker in network.trackers]
    tables = [node for node in walk([*formulas, network.triggers_steady, network.triggers_quiet]) if node.op == "table"]
    # As bits, because an infinity or a NaN has no literal.
    entries = [", ".join(f"{bits}u" for bits in np.frombuffer(table.value, np.uint64).tolist()) for table in tables]
    return [
        f"LOOKUP_TABLE u64 {_table_name(table)}[] = {{{bits}}};" for table, bits in zip(tables, entries, strict=True)
    ]


def _forgiving_quotients(laws: Sequence[Expression]) -> frozenset[Expression]:
    """Those that only scale a law, so that no difference, comparison or rounding can magnify their last bits."""
    nodes = list(walk(laws))
    scaling = ("multiply", "divide", "negative", "min", "max")
    telling = walk(arg for n in nodes if n.op not in scaling for arg in (n.args[:1] if n.op == "if" else n.args))
    return frozenset(node for node in nodes if node.op == "divide") - set(telling)


def _statements(results: Sequence[tuple[str, Expression]], quick: Container[Expression] = ()) -> list[str]:
    """Compute the expressions, each shared part once, and finish each statement that is begun."""
    lines: list[str] = []

    def render(node: Expression, args: list[str]) -> str:
        if node.op == "table":
            return _table_name(node)
        if node.op == "time":
            return "t"
        if node is IS_BACKWARD:
            value = "splat(is_backward)"
        elif node.op == "number":
            value = f"splat({_literal(node.value)})"
        elif node.op == "element":
            array, index = node.value
            value = ("start", "end")[index] if array == "window" else f"{array}[{index}]"
        elif node.op == "negative":
            value = f"-{args[0]}"
        elif is_multiplied_power(node):
            square = f"({args[0]} * {args[0]})"
            value = {2: square, 3: f"{square} * {args[0]}", 4: f"{square} * {square}"}[node.args[1].value]
        elif node in quick:
            value = f"op_quick_divide({', '.join(args)})"
        else:
            value = _INFIX[node.op].join(args) if node.op in _INFIX else f"op_{node.op}({', '.join(args)})"
        lines.append(f"const Real v{len(lines)} = {value};")
        return f"v{len(lines) - 1}"

    values = fold([expression for _, expression in results], render)
    return lines + [f"{start} {value};" for (start, _), value in zip(results, values, strict=True)]


def _function(signature: str, lines: Iterable[str]) -> str:
    types = [f"class {name}" for name in ("State", "Ends", "Coefficients") if name in signature]
    template = f"template <{', '.join(types)}>\n" if types else ""
    return f"{template}INLINE {signature} {{\n" + "".join(f"    {line}\n" for line in lines) + "}\n"


def _all(name: str, arguments: str, formulas: Sequence[Expression], quick: Container[Expression] = ()) -> str:
    """A function that fills an array. What the caller does not use, the compiler drops."""
    statements = _statements([(f"out[{index}] =", formula) for index, formula in enumerate(formulas)], quick)
    return _function(f"void all_{name}(Real* out, {arguments})", statements)


def _table(name: str, values: Mapping[int, float] | Iterable[int]) -> str:
    """A constant table as a function, which works in device code and folds away when unrolled."""
    entries = values.items() if isinstance(values, Mapping) else enumerate(values)
    cases = [f"case {index}: return {int(value)};" for index, value in entries if value]
    return _function(f"constexpr int {name}(int index)", ["switch (index) {", *cases, "default: return 0;", "}"])


def _events(network: Network) -> list[str]:
    events = network.events
    assignments = [assignment for event in events for assignment in event.assignments]
    priorities = [event.priority or number(-math.inf) for event in events]
    return [
        _table("is_persistent", [event.source.persistent for event in events]),
        _table("values_from_trigger_time", [event.source.values_from_trigger_time for event in events]),
        _table("event_of", [e for e, event in enumerate(events) for _ in event.assignments]),
        _table("assigned_row", [row for row, _ in assignments]),
        _all("triggers", _AT_TIME, [event.trigger for event in events]),
        _all("priorities", _AT_TIME, priorities),
        _all("assigned_values", _AT_TIME, [value for _, value in assignments]),
        _all("trackers", _AT_TIME, [tracker.update for tracker in network.trackers]),
        _function(f"Real triggers_steady({_IN_WINDOW})", _statements([("return", network.triggers_steady)])),
        _function(f"Real triggers_unchanged({_AT_TIME})", _statements([("return", network.triggers_unchanged)])),
        _function(f"Real laws_safe({_IN_WINDOW})", _statements([("return", network.laws_safe)])),
        _function(f"Real laws_valid({_AT_TIME})", _statements([("return", network.laws_valid)])),
    ]


def _unrolled_reactions(network: Network, packed_changes: Sequence[int]) -> list[str]:
    reactions = range(len(network.reactions))
    ceilings = [network.laws[j].ceiling if j in network.laws else network.propensity(j) for j in reactions]
    exact = [network.propensity(j) if j not in network.laws or network.laws[j].timed else ONE for j in reactions]
    quick = _forgiving_quotients([law.propensity for law in network.laws.values()])
    return [
        _all("ceilings", _IN_WINDOW, [*ceilings, network.laws_safe], quick),
        _all("propensities", _AT_TIME, exact),
        _table("has_law", dict.fromkeys(network.laws, True)),
        f"#define PACKED_CHANGES {', '.join(map(hex, packed_changes))}",
        _table("is_timed", {j: law.timed for j, law in network.laws.items()}),
    ]


def _form(index: int, form: Form) -> str:
    value = _statements([("return", form.exact)])
    ends = _statements([("ends[0] =", form.bounds.lower), ("ends[1] =", form.bounds.upper)])
    common = "Coefficients& c, bool is_backward"
    members = [
        f"static constexpr int READS = {form.rows}, COEFFICIENTS = {form.coefficients};\n",
        _function(f"Real propensity(State& x, {common}, Real t)", value),
        _function(f"void bounds(Real* ends, Ends& lower, Ends& upper, {common}, Real start, Real end)", ends),
    ]
    return f"struct Form{index} {{\n{''.join(members).replace('INLINE', 'static INLINE')}}};\n"


def _laws_by_form(network: Network, nodes_below: Sequence[int]) -> list[str]:
    forms = forms_of(network).forms
    cases = [f"case {index}: return use(Form{index}{{}});" for index in range(len(forms))]
    return [
        *(_form(index, form) for index, form in enumerate(forms)),
        "template <class Use>\n" + _function("void with_form(int form, Use use)", ["switch (form) {", *cases, "}"]),
        _function(
            f"Real triggers_quiet(Ends lower, Ends upper, {_IN_WINDOW})",
            _statements([("return", network.triggers_quiet)]),
        ),
        _table("is_watched", network.is_watched),
        _table("nodes_below", nodes_below),
    ]


def _shared(*names: str) -> list[str]:
    return [source_file(name) for name in names]


def kernel_source(shape: Shape, **macros: int) -> str:
    network, layout = shape.group.network, shape.group.layout
    table = shape.packed_changes() if layout == "runs" else itertools.accumulate(shape.tree_nodes, initial=0)
    return _source(network, layout, tuple((shape.macros() | macros).items()), tuple(table), shape.target)


def cpu_sources(shape: Shape, cores: int) -> tuple[str, ...]:
    """Units that make one library. If there are several, the first leaves the forms and the upkeep to the others."""
    source = kernel_source(shape)
    shares = shared_out(shape.group.network, cores) if shape.group.layout == "variants" else ()
    if not shares:
        return (source,)
    forms = range(sum(map(len, shares)))
    units = [[f"CODE_OF_FORM(Form{k}, {'' if k in own else 'extern'})" for k in forms] for own in ([], *shares)]
    return tuple(
        f"#define UNIT {number}\n#define FORMS_OF_UNIT {' '.join(lines)}\n{source}"
        for number, lines in enumerate(units)
    )


@functools.lru_cache(maxsize=32)
def _source(
    network: Network, layout: Layout, macros: tuple[tuple[str, float], ...], table: tuple[int, ...], target: str
) -> str:
    parts = [
        "".join(f"#define {name} ({value + 0})\n" for name, value in macros),
        *_shared("lanes.hpp", "rows.hpp", "operators.hpp", "elementary.hpp"),
        *_shared(*["draws.hpp"] * network.draws),
        *_lookup_tables(network),
        *_events(network),
        *(_unrolled_reactions(network, table or (0,)) if layout == "runs" else _laws_by_form(network, table)),
        *_shared("team.hpp", "logarithm.hpp", "target.hpp", "random.hpp", "clock.hpp", "job.hpp", "events.hpp"),
        *_shared(*_LAYOUTS[layout]),
        *_shared("entry_cpu.hpp" if target == "cpu" else "entry_cuda.cu"),
    ]
    # CuPy writes the source to a file in the locale's encoding, and only the comments are not ASCII.
    return "\n".join(parts).encode("ascii", "replace").decode()
