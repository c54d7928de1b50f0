"""Joins the headers and the generated parts into one text, so that no compiler needs to find any file.

The headers include three files that exist only here. `generated/sizes.hpp` has a shape's macros,
`generated/formulas.hpp` the network's formulas, and `generated/advance.hpp` the kernel of the shape's layout.
"""

import functools
import re
from collections.abc import Mapping, Sequence

from gpu_rfd.kernels.forms import unit_macros
from gpu_rfd.kernels.job import source_file
from gpu_rfd.kernels.shape import Shape

_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
_ENTRIES = {"cpu": "entry_cpu.hpp", "cuda": "entry_cuda.cu"}


def sizes_header(macros: Mapping[str, float]) -> str:
    # Adding 0 makes a number of a truth value.
    return "".join(f"#define {name} ({value + 0})\n" for name, value in macros.items())


def as_ascii(source: str) -> str:
    """CuPy writes the source to a file in the locale's encoding, and only the comments are not ASCII."""
    return source.encode("ascii", "replace").decode()


def generated_headers(shape: Shape, **macros: int) -> dict[str, str]:
    return {
        "generated/sizes.hpp": sizes_header(shape.macros() | macros),
        "generated/formulas.hpp": shape.formulas(),
        "generated/advance.hpp": f'#include "{shape.folder}/advance.hpp"',
    }


def joined(names: Sequence[str], generated: Mapping[str, str]) -> str:
    """Return some files, with all that they include written out in its place, the first time that it is met."""
    seen: set[str] = set()

    def text_of(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = generated[name] if name in generated else source_file(name).replace("#pragma once\n", "")
        return _INCLUDE.sub(lambda found: text_of(found[1]), text)

    return "\n".join(map(text_of, names))


def kernel_source(shape: Shape, **macros: int) -> str:
    return _kernel_source(shape.target, tuple(generated_headers(shape, **macros).items()))


@functools.lru_cache(maxsize=32)
def _kernel_source(target: str, generated: tuple[tuple[str, str], ...]) -> str:
    # The formulas come first, so that they cannot call what `shared/team.hpp` has.
    return as_ascii(joined(["generated/formulas.hpp", _ENTRIES[target]], dict(generated)))


def cpu_sources(shape: Shape, cores: int) -> tuple[str, ...]:
    """Return units that make one library, and can be compiled at once."""
    source = kernel_source(shape)
    if shape.group.layout == "variants" and (units := unit_macros(shape.group.network, cores)):
        return tuple(macros + source for macros in units)
    return (source,)
