"""The sizes, the memory and the unrolled formulas of the kernel with runs across its lanes."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arrays import Array
from gpu_rfd.expressions.intervals import never_negative
from gpu_rfd.expressions.tree import ONE, ZERO, Expression, apply, element, substitute, walk
from gpu_rfd.kernels.effects import effect_formulas
from gpu_rfd.kernels.formulas import (
    AT_TIME,
    IN_WINDOW,
    array_function,
    blocks_function,
    shared_formulas,
    table_function,
)
from gpu_rfd.kernels.job import NETWORK_TABLES
from gpu_rfd.kernels.runs_across_lanes.blocks import Block, blocks_of, stale_after
from gpu_rfd.kernels.shape import Shape
from gpu_rfd.lowering.network import Network, parts_of_time
from gpu_rfd.planning import costs

_THREAD_VALUES = 70  # counts and propensities for which a GPU thread's 255 registers have room
_MOST_UNROLLED_ON_CPU = 3  # variants, as in a central difference
_MOST_FACTORS = 3  # whose product cannot overflow before the rate scales it down
_PLUS_ONE, _MINUS_ONE = 0b01, 0b11  # the first two bits of 2.0 and of -2.0
_ONLY_SCALE = ("multiply", "divide", "negative", "min", "max", "if")  # operators that keep a relative error as it is


def variants_in_a_thread(network: Network) -> int:
    return max(1, _THREAD_VALUES // network.entries_per_variant)


class RunsShape(Shape):
    """The workspace is (row, variant, slot), and then any coefficients that the slots hold."""

    folder = "runs_across_lanes"

    @property
    def lanes_per_run(self) -> int:
        return 1 if self.target == "cpu" else self.lanes

    @property
    def unrolls_variants(self) -> bool:
        """Many variants would not fit in registers anyway, and unrolling them only swells the code."""
        in_a_lane = self.padded_variants // self.lanes_per_run
        if self.target == "cpu":
            return in_a_lane <= _MOST_UNROLLED_ON_CPU
        return in_a_lane <= variants_in_a_thread(self.group.network)

    @property
    def has_blocks(self) -> bool:
        """Say whether a block of terms is passed over while it is up to date.

        That pays for a branch with many variants.
        """
        return self.target == "cpu" and not self.unrolls_variants

    @property
    def slot_coefficients(self) -> int:
        """Where coefficients differ from run to run, each slot holds a copy of them all."""
        return len(self.group.coefficients) if self.group.varying_coefficients else 0

    @property
    def workspace(self) -> int:
        return (self.group.network.rows.size + self.slot_coefficients) * self.padded_variants

    def state_in(self, workspace: Array, slot: int, slots: int) -> Array:
        return workspace.reshape(-1, self.padded_variants, slots)[: self.group.network.rows.size, :, slot]

    def tables(self) -> dict[str, NDArray[Any]]:
        """The network is in the code, so they are empty."""
        return {name: np.zeros(0) for name in NETWORK_TABLES}

    def macros(self) -> dict[str, float]:
        network = self.group.network
        return super().macros() | {
            "VARIANTS": self.group.variants,
            "PADDED": self.padded_variants,
            "UNROLLS_VARIANTS": self.unrolls_variants,
            "HAS_BLOCKS": self.has_blocks,
            "SLOT_COEFFICIENTS": self.slot_coefficients,
            "DEPTH": max(1, (len(network.reactions) - 1).bit_length()),  # of the binary tree of selection
        }

    def formulas(self) -> str:
        # Apart, rates spare a few variants many stores. A GPU thread would load each twice, and so would a block.
        keeps_rates_apart = self.target == "cpu" and not self.has_blocks
        return _formulas(self.group.network, 8 * self.real.itemsize, keeps_rates_apart, self.has_blocks)


@functools.lru_cache(maxsize=32)
def _formulas(network: Network, word_bits: int, keeps_rates_apart: bool, has_blocks: bool) -> str:
    has_rate = [keeps_rates_apart and _is_of_low_order(network, j) for j in range(len(network.reactions))]
    places = _Places(network)
    of_time = [network.laws[j].propensity if j in network.timed_laws else ONE for j in range(len(network.reactions))]
    ceilings = [places.of(_ceiling_term(network, j, apart)) for j, apart in enumerate(has_rate)]
    floors = {j: places.of(law.floor) for j, law in network.timed_laws.items()}
    safety = places.of(network.laws_safe)
    terms, kept = _with_kept_parts(places.terms)
    blocks = blocks_of(terms, network) if has_blocks and terms else [Block(list(range(len(terms))))]
    block_of = {places.rows + term: number for number, block in enumerate(blocks) for term in block.terms}
    in_blocks = [{term: terms[term] for term in block.terms} for block in blocks]
    first_digits, digits = _digits_of_changes(network, word_bits)
    parts = [
        *shared_formulas(network),
        *effect_formulas(network),
        array_function("all_kept_parts", "Coefficients c, Real start, Real end", kept),
        blocks_function("terms_of_block", f"const Real* kept, {IN_WINDOW}", in_blocks, _forgiving_parts(network)),
        array_function("all_laws_of_time", AT_TIME, of_time),
        table_function("has_rate", has_rate),
        table_function("rate_of", network.rate_constant),
        table_function("place_of", ceilings),
        table_function("block_of", [block_of.get(place, 0) for place in ceilings]),
        table_function("is_timed", dict.fromkeys(network.timed_laws, True)),
        table_function("place_of_floor", floors),
        f"#define KEPT_PARTS {len(kept)}",
        f"#define TERMS {len(terms)}",
        f"#define BLOCKS {len(blocks)}",
        f"#define STALE_AFTER {', '.join(map(hex, stale_after(blocks, network)))}",
        f"#define PLACE_OF_SAFETY {safety}",
        f"#define SQUEEZES {int(costs.squeezing_pays(network))}",
        f"#define FIRST_DIGITS {', '.join(map(str, first_digits))}",
        f"#define DIGIT_WORDS {len(digits) // len(network.reactions)}",
        f"#define MOST_DIGITS {np.diff(first_digits).max(initial=0)}",
        f"#define DIGITS_OF_CHANGES {', '.join(map(hex, digits))}",
    ]
    return "\n".join(parts)


class _Places:
    """Says where a variant's values lie: first its rows, and then the terms, as they are asked for."""

    def __init__(self, network: Network) -> None:
        self.rows = network.rows.size
        self.places = {element("x", row): row for row in range(self.rows)}

    def of(self, formula: Expression) -> int:
        return (
            self.places[element("x", self.rows - 1)]
            if formula is ONE
            else self.places.setdefault(formula, len(self.places))
        )

    @property
    def terms(self) -> list[Expression]:
        return list(self.places)[self.rows :]


def _is_of_low_order(network: Network, j: int) -> bool:
    return j not in network.laws and len(network.factors(j)) <= _MOST_FACTORS


def _ceiling_term(network: Network, j: int, has_rate: bool) -> Expression:
    """Return the term without the rate, if the kernel multiplies by that."""
    if j in network.laws:
        return network.laws[j].ceiling
    return apply("multiply", *network.factors(j)) if has_rate else network.propensity(j)


def _with_kept_parts(bounds: Sequence[Expression]) -> tuple[list[Expression], list[Expression]]:
    """Return the bounds with an element of "kept" in place of each largest part that changes only with the window."""
    parts = parts_of_time(bounds)
    return substitute(bounds, {part: element("kept", k) for k, part in enumerate(parts)}), parts


def _forgiving_parts(network: Network) -> frozenset[Expression]:
    """Return the quotients and powers in the laws whose last bits no difference, comparison or rounding can magnify."""
    laws = [law.propensity for law in network.laws.values()]
    not_negative = never_negative(laws, network.is_not_negative)

    def keeps_relative_errors(node: Expression) -> bool:
        if node.op == "add":
            return not_negative.issuperset(node.args)
        return node.op in _ONLY_SCALE or (node.op == "equal" and node.args[1] is ZERO)

    magnified = [operand for node in walk(laws) if not keeps_relative_errors(node) for operand in node.args]
    return frozenset(node for node in walk(laws) if node.op in ("divide", "power")) - set(walk(magnified))


def _digits_of_changes(network: Network, word_bits: int) -> tuple[list[int], list[int]]:
    """Return the stoichiometry for `state_change.hpp`: where each count's digits begin, and [word][reaction]."""
    firsts, digits = [0], []
    for changes in network.stoichiometry_matrix[network.rows.counts]:
        codes = np.where(changes < 0, _MINUS_ONE, _PLUS_ONE)
        places = reversed(range(int(np.abs(changes).max(initial=1)).bit_length()))
        digits += [(np.abs(changes) >> place & 1) * codes for place in places]
        firsts.append(len(digits))
    in_a_word = word_bits // 2
    words = np.zeros((max(1, math.ceil(len(digits) / in_a_word)), len(network.reactions)), np.uint64)
    for number, digit in enumerate(digits):
        word, place = divmod(number, in_a_word)
        words[word] |= digit.astype(np.uint64) << np.uint64(word_bits - 2 - 2 * place)
    return firsts, words.ravel().tolist()
