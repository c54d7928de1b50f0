"""What a model is.

Names, numbers and formulas enter. An immutable, checked `Model` leaves, whose formulas are expression trees
that can be evaluated, printed and bounded over intervals.
"""

from gpu_rfd.model.event import Event
from gpu_rfd.model.model import Model
from gpu_rfd.model.reaction import Reaction

__all__ = ["Event", "Model", "Reaction"]
