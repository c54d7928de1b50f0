"""Which kernel a group gets, and with how many lanes on a GPU."""

from typing import Literal

from gpu_rfd.kernels.leaps.shape import LeapsShape
from gpu_rfd.kernels.runs_across_lanes.shape import RunsShape, variants_in_a_thread
from gpu_rfd.kernels.shape import WARP, Shape
from gpu_rfd.kernels.stiff_leaps.shape import StiffLeapsShape
from gpu_rfd.kernels.variants_across_lanes.shape import VariantsShape
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.steppers import StiffLeaps


def shape_for(group: Group, lanes: int, target: Literal["cpu", "cuda"] = "cpu") -> Shape:
    if group.layout == "runs":
        return RunsShape(group, lanes, target)
    if group.layout == "leaps":
        return (StiffLeapsShape if isinstance(group.stepper, StiffLeaps) else LeapsShape)(group, lanes, target)
    return VariantsShape(group, lanes, target)


def cuda_shape(group: Group) -> Shape:
    """One thread holds a run if it can, or else the smallest part of a warp with a thread for each variant."""
    fits_a_thread = group.layout == "runs" and group.variants <= variants_in_a_thread(group.network)
    if fits_a_thread or group.layout == "leaps":
        return shape_for(group, 1, "cuda")
    power_of_two = 1 << (group.variants - 1).bit_length()
    return shape_for(group, min(WARP, power_of_two), "cuda")
