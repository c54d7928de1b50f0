"""Other simulators, each driven in its fastest way. `run(count, seed)` gives final counts (run, species)."""

import math
import tempfile
from pathlib import Path

import libsbml
import numpy as np

from gpu_rfd.expressions.tree import fold
from gpu_rfd.model.scope import at_start

_SBML_INFIX = {"add": "+", "multiply": "*", "divide": "/", "power": "^", "and": "&&", "or": "||"}
_SBML_INFIX |= {"less": "<", "less_equal": "<=", "equal": "=="}


def _reactions(model):
    """Reactants, products, and the constant in front of the falling factorials."""
    values = model.scope.initial_values([{}])
    for reaction in model.reactions:
        [rate] = at_start([model.scope.resolve(reaction.rate, "a rate")], values)
        orderings = math.prod(map(math.factorial, reaction.reactants.values()))
        sides = [
            [name for name, n in side.items() for _ in range(n)] for side in (reaction.reactants, reaction.products)
        ]
        yield *sides, float(np.ravel(rate)[0]) / orderings


class Rebop:
    """Its compiled core. Its Python API would add 2 to 3 ms to each run, for a Dataset."""

    def __init__(self, workload, sparse):
        import rebop

        self.name, self.workload, self.sparse = "rebop", workload, sparse
        self.start, self.simulator = dict(workload.model.species), rebop.Gillespie()
        for reactants, products, rate in _reactions(workload.model):
            self.simulator.add_reaction(rate, reactants, products)
        self.simulator.gillespie.set_init(self.start)

    def run(self, count, seed):
        core, options = self.simulator.gillespie, {"params": {}, "sparse": self.sparse, "var_names": None}
        results = [core.run(self.workload.t_end, 10, seed=seed + run, **options)[1] for run in range(count)]
        return np.array([[result[name][-1] for name in self.start] for result in results])


class Bngsim:
    def __init__(self, workload):
        import bngsim

        self.name, self.workload = "bngsim", workload
        with tempfile.TemporaryDirectory() as folder:
            path = workload.path or Path(folder) / "model.net"
            if not workload.path:
                path.write_text(self.net_text(workload.model))
            read = bngsim.Model.from_sbml if path.suffix == ".xml" else bngsim.Model.from_net
            self.simulator = bngsim.Simulator(read(str(path)), method="ssa")

    @staticmethod
    def net_text(model):
        number = {name: str(index) for index, name in enumerate(model.species, start=1)}
        reactions = list(enumerate(_reactions(model), start=1))

        def side(names):
            return ",".join(number[name] for name in names) or "0"

        blocks = {
            "parameters": [f"{j} k{j} {rate!r}" for j, (_, _, rate) in reactions],
            "species": [f"{number[name]} {name}() {count}" for name, count in model.species.items()],
            "reactions": [f"{j} {side(reactants)} {side(products)} k{j}" for j, (reactants, products, _) in reactions],
        }
        return "".join("\n".join([f"begin {name}", *lines, f"end {name}\n"]) for name, lines in blocks.items())

    def run(self, count, seed):
        results = self.simulator.run_replicates(count, (0.0, self.workload.t_end), 11, seed=seed)
        return np.array([np.asarray(result.species)[-1] for result in results])


def _in_sbml(formula, ids):
    """As libSBML reads it, in which `log` is to base 10 and truth values are no numbers."""

    def render(node, args):
        if not args:
            return ids[node.value] if node.op == "symbol" else "time" if node.op == "time" else f"({node.value!r})"
        if node.op in _SBML_INFIX:
            return f"({_SBML_INFIX[node.op].join(args)})"
        if node.op == "if":
            return f"piecewise({args[1]}, {args[0]}, {args[2]})"
        name = {"negative": "-", "not": "!", "log": "ln"}.get(node.op, node.op)
        return f"({name}({', '.join(args)}))"

    return libsbml.parseL3Formula(fold([formula], render)[0])


class RoadRunner:
    """Its Gillespie solver, on the same jump process written in counts. It runs a negative law backward itself."""

    def __init__(self, workload):
        import roadrunner

        self.name, self.workload, model = "libRoadRunner", workload, workload.model
        values = {**model.species, **model.parameters}
        ids = {name: f"q{index}" for index, name in enumerate(values)}
        document = libsbml.SBMLDocument(3, 2)
        sbml = document.createModel()
        _set(sbml.createCompartment(), Id="cell", Size=1.0, Constant=True)
        for name, value in values.items():
            if name in model.counted:
                flags = {"HasOnlySubstanceUnits": True, "BoundaryCondition": False, "Constant": False}
                _set(sbml.createSpecies(), Id=ids[name], Compartment="cell", InitialAmount=float(value), **flags)
            else:
                _set(sbml.createParameter(), Id=ids[name], Value=float(value), Constant=True)
        for reaction in model.reactions:
            jumps = model.jumps(reaction)
            is_plain = not any(jump.needs for jump in jumps) and {jump.convention for jump in jumps} <= {"", "backward"}
            for own, law in (
                [(reaction, model.law(reaction))] if is_plain else [(j.reaction, j.propensity) for j in jumps]
            ):
                written = _set(sbml.createReaction(), Id=f"r{sbml.getNumReactions()}", Reversible=False)
                for name, change in model.changes(own).items():
                    side = written.createProduct() if change > 0 else written.createReactant()
                    _set(side, Species=ids[name], Stoichiometry=float(abs(change)), Constant=True)
                written.createKineticLaw().setMath(_in_sbml(law, ids))
        self.simulator = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
        self.simulator.setIntegrator("gillespie")
        self.simulator.integrator.variable_step_size = False
        self.simulator.timeCourseSelections = [ids[name] for name in model.species]

    def run(self, count, seed):
        self.simulator.integrator.seed, finals = seed, []
        for _ in range(count):
            self.simulator.reset()
            finals.append(self.simulator.simulate(0, self.workload.t_end, 11)[-1].copy())
        return np.array(finals)


def _set(element, **values):
    for name, value in values.items():
        getattr(element, f"set{name}")(value)
    return element


class Stochastix:
    """Its forward-only solver, compiled and mapped over runs. It records no intermediate times."""

    def __init__(self, workload):
        import jax
        import stochastix

        self.name, model = "stochastix", workload.model
        network = stochastix.ReactionNetwork(
            [
                stochastix.Reaction(
                    f"{' + '.join(left) or 0} -> {' + '.join(right) or 0}", stochastix.kinetics.MassAction(k)
                )
                for left, right, k in _reactions(model)
            ]
        )
        self.order = [network.species.index(name) for name in model.species]
        start = np.array([float(model.species[name]) for name in network.species])

        def final(key):
            result = stochastix.faststochsimsolve(
                key,
                network,
                start,
                T=workload.t_end,
                max_steps=10**6,
                solver=stochastix.DirectMethod(),
                save_propensities=False,
            )
            return result.x[-1]

        self.finals = jax.jit(jax.vmap(final))

    def run(self, count, seed):
        import jax

        return np.asarray(self.finals(jax.random.split(jax.random.key(seed), count)))[:, self.order]
