"""The immutable model, its expression tree and the tree's interval bounds."""

from gpu_rfd.model.event import Event
from gpu_rfd.model.model import Model
from gpu_rfd.model.reaction import Reaction

__all__ = ["Event", "Model", "Reaction"]
