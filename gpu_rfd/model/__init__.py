"""What a model is.

Names, numbers and formulas enter. An immutable, checked `Model` leaves. It knows what each name means (`scope.py`),
its values at time 0 (`start.py`), and how each reaction is simulated (`jumps.py`).
"""

from gpu_rfd.model.event import Event
from gpu_rfd.model.model import Model
from gpu_rfd.model.reaction import Reaction

__all__ = ["Event", "Model", "Reaction"]
