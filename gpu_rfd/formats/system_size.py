"""How many molecules one substance unit of a file stands for."""

import math
import numbers
from typing import Literal, TypeAlias

from gpu_rfd.errors import ModelError

SystemSize: TypeAlias = float | Literal["avogadro"] | None


def check_system_size(size: object) -> None:
    if size not in (None, "avogadro") and not (isinstance(size, numbers.Real) and 0 < float(size) < math.inf):
        raise ModelError(f'system_size must be a positive number or "avogadro", but got {size!r}.')
