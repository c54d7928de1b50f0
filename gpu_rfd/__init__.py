"""Parameter sensitivities of stochastic reaction networks, by rejection-based finite differences."""

from gpu_rfd.errors import (
    BackendError,
    ModelError,
    RequestError,
    RfdError,
    RfdWarning,
    SimulationError,
    StorageError,
)
from gpu_rfd.formats.loading import from_antimony, load
from gpu_rfd.model import Event, Model, Reaction
from gpu_rfd.questions.datasets import compare, distribution, fit, hessian, log_likelihood, sensitivity, simulate, sweep
from gpu_rfd.questions.differentiable import differentiable
from gpu_rfd.questions.fit import describe_data
from gpu_rfd.results.files import open_result, save
from gpu_rfd.results.plots import plot
from gpu_rfd.version import __version__

__all__ = [
    "BackendError",
    "Event",
    "Model",
    "ModelError",
    "Reaction",
    "RequestError",
    "RfdError",
    "RfdWarning",
    "SimulationError",
    "StorageError",
    "__version__",
    "compare",
    "describe_data",
    "differentiable",
    "distribution",
    "fit",
    "from_antimony",
    "hessian",
    "load",
    "log_likelihood",
    "open_result",
    "plot",
    "save",
    "sensitivity",
    "simulate",
    "sweep",
]
