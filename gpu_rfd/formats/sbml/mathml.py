"""libSBML's MathML trees as expressions."""

import contextlib
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import libsbml

from gpu_rfd import limits
from gpu_rfd.errors import ModelError
from gpu_rfd.expressions import functions
from gpu_rfd.expressions.distributions import DISTRIBUTIONS
from gpu_rfd.expressions.functions import Function
from gpu_rfd.expressions.parser import check_size
from gpu_rfd.expressions.tree import ONE, TIME, ZERO, Expression, apply, number, symbol

_CONSTANTS = {
    libsbml.AST_NAME_TIME: TIME,
    libsbml.AST_NAME_AVOGADRO: number(6.02214179e23),  # the value that SBML Level 3 prescribes
    libsbml.AST_CONSTANT_E: number(math.e),
    libsbml.AST_CONSTANT_PI: number(math.pi),
    libsbml.AST_CONSTANT_TRUE: ONE,
    libsbml.AST_CONSTANT_FALSE: ZERO,
}
_CHAINS = {libsbml.AST_PLUS: "add", libsbml.AST_MINUS: "add", libsbml.AST_TIMES: "multiply"}
_PAST_VALUE = "delay(), the past value of a quantity (the delay of an event or a reaction is supported),"
_UNSUPPORTED = {libsbml.AST_FUNCTION_DELAY: _PAST_VALUE, libsbml.AST_LAMBDA: "lambda"}
_DISTRIBUTION = "sbml.org/annotations/distribution"
_RATE_OF_CHANGE = re.compile(r"""definition=["'][^"']*/Derivative["']""")
PRIME = "'"  # after an id, it asks for the rate of change


class UnsupportedMathError(ModelError):
    """The formula uses something that a jump process cannot represent."""


def _children(node: Any) -> list[Any]:
    return [node.getChild(index) for index in range(node.getNumChildren())]


class MathReader:
    """Converts the formulas of one model, writing out its function definitions."""

    def __init__(self, definitions: Mapping[str, Any]) -> None:
        self._definitions = definitions
        self._functions: dict[str, Function] = {}
        self._depth = 0

    def read(self, node: Any, meaning: Callable[[str], Expression]) -> Expression:
        if self._depth > limits.EXPRESSION_DEPTH:
            raise ModelError(
                f"A formula is nested more than {limits.EXPRESSION_DEPTH} deep, or is defined by itself. Simplify it."
            )
        self._depth += 1
        try:
            return self._convert(node, meaning)
        finally:
            self._depth -= 1

    def _convert(self, node: Any, meaning: Callable[[str], Expression]) -> Expression:
        kind = node.getType()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            # libSBML multiplies by a power of ten, which can be off by one rounding.
            scientific = kind == libsbml.AST_REAL_E and "e" not in repr(node.getMantissa())
            return number(float(f"{node.getMantissa()!r}e{node.getExponent()}") if scientific else node.getValue())
        if kind == libsbml.AST_NAME:
            return meaning(node.getName())
        if kind in _UNSUPPORTED:
            raise UnsupportedMathError(_UNSUPPORTED[kind])
        if self._is_rate_of_change(node):
            if [child.getType() for child in _children(node)] != [libsbml.AST_NAME]:
                raise UnsupportedMathError(f"the rate of change {node.getName()!r} of a formula")
            return meaning(node.getChild(0).getName() + PRIME)
        if kind in _CHAINS:
            return self._chain(node, meaning)
        args = [self.read(child, meaning) for child in _children(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), args)
        if kind == libsbml.AST_DIVIDE and len(args) == 2:
            return args[0] / args[1]
        if kind in (libsbml.AST_POWER, libsbml.AST_FUNCTION_POWER):
            return functions.call("pow", args)
        if kind in (libsbml.AST_FUNCTION_LOG, libsbml.AST_FUNCTION_ROOT) and len(args) == 1:
            args.insert(0, number(10 if kind == libsbml.AST_FUNCTION_LOG else 2))
        if "/symbols/distrib/" in (link := node.getDefinitionURLString()):  # the name in the text may be any
            return functions.call(link.rpartition("/")[2], args)
        return functions.call(node.getName() or node.getOperatorName() or "?", args)

    def _chain(self, node: Any, meaning: Callable[[str], Expression]) -> Expression:
        """libSBML nests a long sum or product to the left. Follow it with a loop, not by recursion."""
        op, operands = _CHAINS[node.getType()], []
        while node is not None and _CHAINS.get(node.getType()) == op:
            children, subtracts = _children(node), node.getType() == libsbml.AST_MINUS
            if subtracts and len(children) not in (1, 2):
                raise ModelError(f"A minus takes one or two operands, but got {len(children)}.")
            node = children.pop(0) if len(children) > 1 else None
            for child in reversed(children):
                operand = self.read(child, meaning)
                operands.append(-operand if subtracts else operand)
        if node is not None:
            operands.append(self.read(node, meaning))
        return apply(op, *reversed(operands))

    def _annotation(self, name: str) -> str:
        """An annotated function's body is only a stand-in, for programs that do not know the annotation."""
        return self._definitions[name].getAnnotationString() or "" if name in self._definitions else ""

    def _is_rate_of_change(self, node: Any) -> bool:
        if node.getType() == libsbml.AST_FUNCTION:
            return bool(_RATE_OF_CHANGE.search(self._annotation(node.getName())))
        return bool(node.getType() == libsbml.AST_FUNCTION_RATE_OF)

    def _call(self, name: str, args: list[Expression]) -> Expression:
        annotation = self._annotation(name)
        if _RATE_OF_CHANGE.search(annotation):
            raise UnsupportedMathError(f"the rate of change {name!r}")
        if _DISTRIBUTION in annotation:
            return _annotated_draw(name, annotation, args)
        result = self._function(name).called(name, args)
        check_size(result, f"the function {name!r}")
        return result

    def _function(self, name: str) -> Function:
        definition = self._definitions.get(name)
        if definition is None or definition.getBody() is None:
            raise ModelError(f"The function {name!r} has no definition. Add one.")
        formal = tuple(definition.getArgument(index).getName() for index in range(definition.getNumArguments()))

        def argument(used: str) -> Expression:
            if used.endswith(PRIME):
                raise UnsupportedMathError(f"the rate of change within the function {name!r}")
            if used not in formal:
                raise ModelError(f"The function {name!r} uses {used!r}. Pass it as an argument.")
            return symbol(used)

        if name not in self._functions:
            self._functions[name] = Function(formal, self.read(definition.getBody(), argument))
        return self._functions[name]

    def own_functions(self) -> dict[str, Function]:
        """Return the functions that have a meaning here. The others matter only if the model uses them."""
        found = {}
        for name, definition in self._definitions.items():
            formal = tuple(f"#{index}" for index in range(definition.getNumArguments()))
            with contextlib.suppress(ModelError):
                found[name] = Function(formal, self._call(name, [*map(symbol, formal)]))
        return found


def _annotated_draw(name: str, annotation: str, args: list[Expression]) -> Expression:
    """The annotation links to UncertML (.../normal) or to Wikipedia (.../Log-normal_distribution)."""
    link = re.search(r"""<(?:\w+:)?distribution\b[^>]*?definition=["'][^"']*/([^"'/]+)["']""", annotation)
    kind = (
        re.sub(
            r"^truncated|^continuous|distribution.*|(?<=chisquare)d(?!is)", "", re.sub("[^a-z]", "", link[1].lower())
        )
        if link
        else ""
    )
    try:
        if kind in DISTRIBUTIONS and kind != "geometric":  # which there takes a probability, and not its mean
            return functions.call(kind, args)
    except ModelError:  # its arguments are not those of that distribution
        pass
    raise UnsupportedMathError(f"the random function {name!r}")
