"""Influenza in a boarding school of 763 boys (British Medical Journal, 1978). How infectious was it?"""

import gpu_rfd as rfd

school = rfd.from_antimony("S + I => 2 I; beta*S*I/763;  I =>; gamma*I;  S = 762; I = 1; beta = 1; gamma = 1")
in_bed = {"time": range(1, 15), "in bed": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]}

result = rfd.fit(
    school,
    in_bed,
    {"beta": (0.1, 10), "gamma": (0.05, 5)},
    kind="series",
    observables={"in bed": "poisson(I)"},
    derived={"R0": "beta/gamma"},
    seed=1,
)
r0 = result.sel(derived="R0")
print(f"R0 is {r0.derived_estimate:.1f}, from {r0.derived_lower:.1f} to {r0.derived_upper:.1f}.")
rfd.plot(result).savefig("one_outbreak.png")
