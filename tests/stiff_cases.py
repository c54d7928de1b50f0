"""Stiff models whose answers are known, from a closed form or the master equation."""

from typing import NamedTuple

import gpu_rfd as rfd


class Stiff(NamedTuple):
    text: str
    t_end: float
    moments: dict  # by observable: the mean and the sd
    responses: dict  # by parameter: the derivative of the first mean by its logarithm

    @property
    def model(self):
        return rfd.from_antimony(self.text)

    def ask(self, **options):
        options = {"observables": list(self.moments), "method": "leap"} | options
        return rfd.sensitivity(self.model, [self.t_end], list(self.responses), **options).isel(time=0)


_ENZYME = "S + E => C; kon*S*E; C => S + E; 5000*C; C => E + P; kcat*C; S = 500; E = 5; C = 0; P = 0; kcat = 1; kon = "
STIFF = {
    "A fast exchange": Stiff(
        "A => B; k1*A; B => A; k2*B; B => C; k3*B; A = 1000; B = 0; C = 0; k1 = 1e4; k2 = 1e4; k3 = 1",
        1,
        {"C": (393.4466, 15.4482), "B": (303.2691, 14.5361)},
        {"k1": 151.6421, "k3": 303.2464},
    ),
    "Five enzymes": Stiff(
        _ENZYME + "10", 100, {"P": (215.9065, 12.3351), "C": (1.80470, 1.07311)}, {"kon": 102.2494, "kcat": 180.4494}
    ),
    "A complex that is rarely there": Stiff(
        _ENZYME + "0.03", 15_000, {"P": (180.8076, 10.7485), "C": (0.0095553, 0.0976571)}, {"kon": 142.9805}
    ),
    "A slow gene and fast dimers": Stiff(
        "Off => On; kon*Off; On => Off; On; => M; 200*On; M =>; M; 2 M => D; kf*M*(M - 1); D => 2 M; 2000*D; "
        "Off = 1; On = 0; M = 0; D = 0; kon = 0.5; kf = 50",
        5,
        {"M + 2*D": (166.9913, 141.4062), "M": (42.4988, 26.9518)},
        {"kf": 37.5985, "kon": 125.1741},
    ),
}
