"""Seeded networks with the rate laws of published models."""

import warnings

import numpy as np

import gpu_rfd as rfd

# Each is bounded, so that nothing explodes.
_SATURATING = [
    "k*{0}/(K + {0})",
    "k*{0}^n/(K^n + {0}^n)",
    "k*K^2/(K^2 + {0}^2)",
    "k*{0}*{1}/((K + {0})*(q + {1}))",
    "k*{0}/(K*(1 + {1}/7) + {0} + {0}^2/9)",
    "k*exp(-{0}/K)",
    "k*max(N - {0}, 0)*{0}^2/(N*(K^2 + {0}^2))",
    "k*{0}/({0} + {1} + q)",
    "piecewise(k, {0} > K, k*q)",
    "k/(1 + abs({0} - {1}))",
    "k*ln(2 + {0})/(1 + sqrt({0}))",
]
_OF_TIME = ["k*(1 + sin(3*time))", "k*exp(-q*time)*{0}/(K + {0})"]
_OF_ANY_SIGN = ["k*(1 - {0}/K)/(1 + {0})", "k*({0} - {1})/(K + {0} + {1})", "k*cos({0}/K)"]


def random_network(seed):
    """Every other has events, and every fourth laws of time. Every third is an ODE, whose laws may turn negative."""
    rng, is_ode = np.random.default_rng(seed), seed % 3 == 2
    names = list("ABCDE"[: rng.integers(2, 6)])
    laws = _SATURATING + 3 * _OF_TIME * (seed % 4 == 3) + 2 * _OF_ANY_SIGN * is_ode
    lines = ["k = 12; K = 8.5; n = 2.3; q = 0.7; N = 20"]
    lines += [f"{name} = {rng.choice([0, 3, 20, 200])}; {name} => ; q*{name}" for name in names]
    for _ in range(rng.integers(2, 8)):
        left, right = (" + ".join(rng.choice(names, rng.integers(0, 3))) for _ in range(2))
        lines += [f"{left} => {right or names[0]}; {rng.choice(laws).format(*rng.choice(names, 2))}"]
    if seed % 2:
        lines += ["at ({0} > 6 && time > q): {1} = {1} + 5, k = k/2".format(*rng.choice(names, 2))]
        lines += ["at ({0} < 3): {0} = 9".format(rng.choice(names))]
    with warnings.catch_warnings(action="ignore", category=rfd.RfdWarning):
        return rfd.from_antimony("\n".join(lines), system_size=1 if is_ode else None)


def every_function():
    laws = [f"abs({name}(S/50 + 0.1))" for name in "sqrt exp log log2 log10 sin cos tan asin acos atan".split()]  # noqa: SIM905
    laws += ["sinh(S/9) + cosh(S/9) + tanh(S) + asinh(S) + acosh(S + 1) + atanh(S/50)", "floor(S/2) + ceil(S/3)"]
    laws += ["factorial(min(S, 3)) + max(S, 2)^1.5 + S^5/1e4", "if(S > 2 && !(S == 5) || S <= 0, 3, 1)"]
    reactions = [rfd.Reaction(f"-> Y{j}", propensity=law) for j, law in enumerate(laws)]
    reactions += [rfd.Reaction("-> S", rate=10), rfd.Reaction("S ->", rate=2)]
    return rfd.Model({"S": 3} | {f"Y{j}": 0 for j in range(len(laws))}, {}, reactions)


def long_reversible_law():
    """Near its equilibrium, so that it runs both ways. It is long enough for the two to share their code."""
    sites = "*".join(f"(1 + A/{k} + (B - C)^2/{k + 30})" for k in range(20, 30))
    with warnings.catch_warnings(action="ignore", category=rfd.RfdWarning):
        text = f"k = 300; q = 1; A = 9; B = 8; C = 7; A -> B; k*ln((A + 1)/(q*B + 1))/({sites}); B => C; B; C => B; C"
        return rfd.from_antimony(text, system_size=1)
