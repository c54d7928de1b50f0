"""Writes formulas as C++ functions over the lane type.

Only indices and numbers reach the source: never a name, nor any other text of the user's.
"""

import hashlib
import math
from collections.abc import Container, Iterable, Mapping, Sequence

import numpy as np

from gpu_rfd.expressions.tree import ZERO, Expression, element, fold, number, walk
from gpu_rfd.lowering.network import TRIAL_UNIFORM, Network
from gpu_rfd.lowering.tidying import is_multiplied_power

# The arguments of a formula's function. Each kernel passes its own types for the capitalised ones.
AT_TIME = "State x, Coefficients c, Real t"
IN_WINDOW = "State x, Coefficients c, Real start, Real end"
_TEMPLATE_TYPES = ("State", "Ends", "Coefficients", "Use")

IS_BACKWARD = element("direction", 0)  # in code that the two directions of a law share
_INFIX = {"add": " + ", "multiply": " * ", "divide": " / "}


def shared_formulas(network: Network) -> list[str]:
    """Return what all kernels need: the operators' headers, the lookup tables, the events and the trackers."""
    headers = ["lanes", "operators", "elementary"]
    if network.draws or network.firings_draw:
        headers.append("draws")
    events = network.events
    assignments = [assignment for event in events for assignment in event.assignments]
    return [
        *(f'#include "shared/{header}.hpp"' for header in headers),
        *lookup_tables(_all_formulas(network)),
        table_function("is_persistent", [event.source.persistent for event in events]),
        table_function("values_from_trigger_time", [event.source.values_from_trigger_time for event in events]),
        table_function("event_of", [e for e, event in enumerate(events) for _ in event.assignments]),
        table_function("assigned_row", [row for row, _ in assignments]),
        array_function("all_triggers", AT_TIME, [event.trigger for event in events]),
        array_function("all_priorities", AT_TIME, [event.priority or number(-math.inf) for event in events]),
        array_function("all_assigned_values", AT_TIME, [value for _, value in assignments]),
        array_function("all_trackers", AT_TIME, [tracker.update for tracker in network.trackers]),
        value_function("triggers_steady", IN_WINDOW, network.triggers_steady),
        value_function("triggers_unchanged", AT_TIME, network.triggers_unchanged),
        value_function("laws_safe", IN_WINDOW, network.laws_safe),
        value_function("laws_valid", AT_TIME, network.laws_valid),
    ]


def function(signature: str, lines: Iterable[str], constants: Sequence[str] = ()) -> str:
    text = f"INLINE {signature} {{\n" + "".join(f"    {line}\n" for line in lines) + "}\n"
    if parameters := [*constants, *(f"class {name}" for name in _TEMPLATE_TYPES if name in signature)]:
        return f"template <{', '.join(parameters)}>\n{text}"
    return text


def value_function(name: str, arguments: str, formula: Expression) -> str:
    return function(f"Real {name}({arguments})", statements([("return {}", formula)]))


def array_function(name: str, arguments: str, formulas: Sequence[Expression]) -> str:
    """Return a function that fills an array. What the caller does not use, the compiler drops."""
    results = [(f"out[{index}] = {{}}", formula) for index, formula in enumerate(formulas)]
    return function(f"void {name}(Real* out, {arguments})", statements(results))


def blocks_function(
    name: str, arguments: str, blocks: Sequence[Mapping[int, Expression]], quick: Container[Expression]
) -> str:
    """Return a function that fills some entries of an array.

    Its first template argument is the number of their block.
    """
    lines = []
    for position, block in enumerate(blocks):
        results = [(f"out[{index}] = {{}}", formula) for index, formula in block.items()]
        lines += [f"if constexpr (Block == {position}) {{", *statements(results, quick), "}"]
    return function(f"void {name}(Real* out, {arguments})", lines, ["int Block"])


def switch_function(name: str, arguments: str, formulas: Sequence[Expression]) -> str:
    """Return a function that computes one of some formulas, by its number."""
    cases = [f"case {k}: {{ {' '.join(statements([('return {}', formula)]))} }}" for k, formula in enumerate(formulas)]
    return function(
        f"Real {name}(int index, {arguments})", ["switch (index) {", *cases, "default: return Real{};", "}"]
    )


def table_function(name: str, values: Mapping[int, float] | Iterable[int], kind: str = "int") -> str:
    """Return a constant table as a function, which works in device code and folds away when unrolled.

    It is 0 by default.
    """
    entries = values.items() if isinstance(values, Mapping) else enumerate(values)
    cases = [f"case {index}: return {int(value)};" for index, value in entries if value]
    return function(f"constexpr {kind} {name}(int index)", ["switch (index) {", *cases, "default: return 0;", "}"])


def statements(results: Sequence[tuple[str, Expression]], quick: Container[Expression] = ()) -> list[str]:
    """Write lines that compute some formulas, each shared part once. Each is used at once, to spare registers.

    A result is a statement, such as "return {}", and the formula that fills it in. The last bits of the
    quotients and powers in `quick` do not matter.
    """
    lines: list[str] = []

    def variable_for(node: Expression, operands: list[str]) -> str:
        if node.op == "table":
            return _table_name(node)
        if node.op == "time":
            return "t"
        name = f"v{len(lines)}"
        value = _operation(node, operands, node in quick) if operands else _leaf(node)
        lines.append(f"const Real {name} = {value};")
        return name

    variables: dict[Expression, str] = {}
    for statement, formula in results:
        [value] = fold([formula], variable_for, variables)
        lines.append(statement.format(value) + ";")
    return lines


def _leaf(node: Expression) -> str:
    if node is IS_BACKWARD:
        return "splat(is_backward)"
    if node.op == "number":
        literal = repr(node.value).replace("nan", "not_a_number()").replace("inf", "infinity()")
        return f"splat({literal})"
    array, index = node.value
    if array == "window":
        return ("start", "end")[index]
    return "u" if node is TRIAL_UNIFORM else f"{array}[{index}]"


def _operation(node: Expression, operands: list[str], is_quick: bool) -> str:
    if node.op == "negative":
        return f"-{operands[0]}"
    if is_multiplied_power(node):
        base = operands[0]
        square = f"({base} * {base})"
        return {2: square, 3: f"{square} * {base}", 4: f"{square} * {square}"}[node.args[1].value]
    if is_quick:
        return f"op_quick_{node.op}({', '.join(operands)})"
    if node.op == "max" and ZERO in node.args:  # in this order a NaN survives, with no test for it
        return f"op_abs(larger(splat(0), {operands[node.args[0] is ZERO]}))"  # which may have been -0
    if node.op == "if" and node.args[0].op == "less" and node.args[0].args == node.args[1:]:
        return f"smaller({operands[1]}, {operands[2]})"
    if node.op in _INFIX:
        return _INFIX[node.op].join(operands)
    return f"op_{node.op}({', '.join(operands)})"


def _table_name(table: Expression) -> str:
    return f"table_{hashlib.sha256(table.value).hexdigest()[:16]}"


def _all_formulas(network: Network) -> list[Expression]:
    formulas = [network.triggers_steady, network.triggers_quiet, *(tracker.update for tracker in network.trackers)]
    for law in (*network.laws.values(), *network.rate_rules):
        formulas += [law.propensity, law.floor, law.ceiling, *law.bounds]
    for event in network.events:
        formulas += [event.trigger, *filter(None, [event.priority, event.delay]), *dict(event.assignments).values()]
    return formulas + network.effects


def lookup_tables(formulas: Iterable[Expression]) -> list[str]:
    """Return the numbers of each long `piecewise`.

    They are written as bits, because an infinity or a NaN has no literal.
    """
    definitions = []
    for node in walk(formulas):
        if node.op == "table":
            entries = ", ".join(f"{bits}u" for bits in np.frombuffer(node.value, np.uint64).tolist())
            definitions.append(f"LOOKUP_TABLE u64 {_table_name(node)}[] = {{{entries}}};")
    return definitions
