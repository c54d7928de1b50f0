"""Random values from files: SBML's `distrib`, Antimony, and annotated functions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpu_rfd as rfd
from tests.support import assert_sample

ONLY_AT_THE_START = {48: "cauchy", 50: "chisquare", 52: "rayleigh", 54: "laplace", 60: "chisquare", 66: "rayleigh"}


@pytest.mark.parametrize("case", range(40, 101, 2))
@pytest.mark.slow
@pytest.mark.longest_in("[048]$")
def test_the_sbml_test_suite(case, data):
    path = data / "distrib" / f"{case:05}-sbml-l3v2.xml"
    if case in ONLY_AT_THE_START:
        with pytest.raises(rfd.ModelError, match=f"event 'E0' draws from {ONLY_AT_THE_START[case]}"):
            rfd.load(path)
        return
    table = pd.read_csv(data / "distrib" / f"{case:05}-results.csv")
    times, mean, sd = table.to_numpy().T
    result = rfd.simulate(rfd.load(path), times, observables=["X"], runs=10_000, seed=1, paths=True)
    start, drawn = np.split(result.paths.values[..., 0], [1], axis=1)
    assert (start == 0).all()
    # Each time has a draw of its own, so they pool.
    assert abs(stats.spearmanr(drawn[:, 0], drawn[:, 1]).statistic) < 4 / 100
    assert_sample((np.log(drawn) if "ln" in table.columns[1] else drawn).ravel(), mean[1], sd[1])


def values(text, *observables):
    result = rfd.simulate(rfd.from_antimony(text), [1], observables=observables, runs=4000, seed=1, paths=True)
    return result.paths.values[:, 0]


def test_antimony():
    found = values("X = poisson(9); X => ; 0; k = gamma(4, 0.5); y = truncatedNormal(0, 1, 0, inf)", "X", "k", "y")
    assert_sample(found, [9, 2, stats.halfnorm.mean()], [3, 1, stats.halfnorm.std()])


def test_a_function_draws_anew_in_each_call_but_its_argument_once():
    functions = "function noise() normal(0, 1) end\nfunction twice(a) a + a end\n"
    found = values(functions + "=> X; 0; a = noise() + noise(); b = twice(normal(0, 1))", "a", "b")
    assert_sample(found, 0, np.sqrt([2, 4]))


def test_a_random_volume_is_drawn_once():
    found = values("compartment C = uniform(1, 2); species X in C; X = 0; => X; 0; a := C - C; b := C", "a", "b")
    assert_sample(found, [0, 1.5], [0, 12**-0.5])


def test_a_models_own_function_hides_a_built_in_one():
    functions = "function normal(a, b) a*b end\nfunction average(a, b) (a + b)/2 end\n"
    assert (values(functions + "X = 4; X => ; 0; k = normal(2, 3)", "k", "average(X, k)") == [6, 5]).all()
    assert (values("X = 4; X => ; 0; gamma = 3; k = gamma + gamma(1, 0)", "gamma", "k") == 3).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("=> X; normal(5, 1)", "normal.*rate law"),
        ("=> X; 1; y := X + uniform(0, 1)", "uniform.*rule or observable 'y'"),
        # Until libAntimony has met a draw elsewhere, it refuses one in a rate rule itself, in other words.
        ("=> X; 1; y = uniform(0, 1); y' = uniform(0, 1)", "random value in the rate rule"),
        ("n = poisson(3); => n X; 1", "variable stoichiometry"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(rfd.ModelError, match=message):
        rfd.from_antimony(text)


ANNOTATED = """<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfFunctionDefinitions><functionDefinition id="f">
<annotation><distribution xmlns="http://sbml.org/annotations/distribution" definition="{link}"/></annotation>
<math {ml}><lambda><bvar><ci>a</ci></bvar><bvar><ci>b</ci></bvar><ci>a</ci></lambda></math>
</functionDefinition></listOfFunctionDefinitions>
<listOfUnitDefinitions><unitDefinition id="substance"><listOfUnits><unit kind="item"/></listOfUnits></unitDefinition>
</listOfUnitDefinitions><listOfCompartments><compartment id="C" size="1"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="C" initialAmount="0"/></listOfSpecies>
<listOfParameters><parameter id="r" value="10" constant="false"/></listOfParameters>
<listOfReactions><reaction id="J" reversible="false"><listOfProducts><speciesReference species="A"/></listOfProducts>
<kineticLaw><math {ml}><ci>r</ci></math></kineticLaw></reaction></listOfReactions>
<listOfEvents><event><trigger><math {ml}><apply><gt/>
<csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol><cn>0</cn></apply></math></trigger>
<listOfEventAssignments><eventAssignment variable="r"><math {ml}><apply><ci>f</ci><cn>5</cn><cn>15</cn></apply></math>
</eventAssignment></listOfEventAssignments></event></listOfEvents></model></sbml>"""


def annotated(link):
    return ANNOTATED.format(link=link, ml='xmlns="http://www.w3.org/1998/Math/MathML"')


@pytest.mark.parametrize(
    "link",
    ["http://www.uncertml.org/distributions/uniform", "http://en.wikipedia.org/wiki/Uniform_distribution_(continuous)"],
)
def test_an_annotated_function_is_a_random_value(link, load_text):
    paths = rfd.simulate(load_text(annotated(link)), [5], observables=["A"], runs=5000, seed=1, paths=True).paths
    assert_sample(paths.values.ravel(), 50, np.sqrt(50 + 50**2 / 12))


@pytest.mark.parametrize(
    ("page", "message"),
    [
        ("Weibull_distribution", "the random function 'f'"),
        ("Discrete_uniform_distribution", "the random function 'f'"),
        ("Poisson_distribution", "the random function 'f'"),
        ("Cauchy_distribution", "draws from cauchy"),
        ("Geometric_distribution", "the random function 'f'"),
    ],
)
def test_an_annotation_that_cannot_be_followed_is_refused(page, message, load_text):
    with pytest.raises(rfd.ModelError, match=message):
        load_text(annotated(f"http://en.wikipedia.org/wiki/{page}"))
