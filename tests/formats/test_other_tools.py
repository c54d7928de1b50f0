"""Files as COPASI, Virtual Cell, bioscrape, BioNetGen and textbooks write them."""

import numpy as np
import pytest

import gpu_rfd as rfd
from gpu_rfd.model.scope import at_start
from gpu_rfd.results.result import Result
from gpu_rfd.results.tables import table_text
from tests import sbml
from tests.sbml import parameter, reaction, species
from tests.support import assert_mean, assert_same_paths, assert_within


@pytest.mark.parametrize("law", ["on*G - off*B", "(on*G - off*B)*(G + B)", "-(off*B - on*G)/1"])
def test_a_net_rate_is_split_whatever_its_flag_says(law):
    with pytest.warns(rfd.RfdWarning, match="'J' is a net rate") as caught:
        model = rfd.from_antimony(f"J: G => B; {law}; G = 1; B = 0; on = 1; off = 3")
    assert len(caught) == 1 and "J.reverse" in str(model) and "is a net rate" in str(model)
    assert_mean(rfd.simulate(model, [5], observables="B", runs=4000, seed=1), 0.25)


def test_in_python_it_stays_as_written_with_a_warning():
    model = rfd.Model({"G": 1, "B": 0}, {}, [rfd.Reaction("G -> B", propensity="G - 3*B", name="J")])
    with pytest.warns(rfd.RfdWarning, match="'J' looks like the net rate") as caught:
        assert rfd.simulate(model, [50], observables="B", runs=9).expectation == 1
    assert len(caught) == 1


@pytest.mark.parametrize(
    "text",
    [
        "S + I => 2 I; S*I/(S + I); I =>; I; S =>; S",
        "S -> I; (S - 2*I)/(S + I); I =>; I",
        "S + I => I; S*I/(S + I); S =>; S; I =>; I",
    ],
)
def test_a_law_that_is_zero_over_zero_without_its_reactants_stops(text, fluctuation):
    result = rfd.simulate(rfd.from_antimony(f"{text}; S = 3; I = 2"), [200], runs=20, seed=1, fluctuation=fluctuation)
    assert not result.expectation.any()


def annotated_function(annotation, body):
    definition = (
        f'<functionDefinition id="f"><annotation>{annotation}</annotation>{sbml.math(body)}</functionDefinition>'
    )
    return sbml.document(
        FunctionDefinitions=[definition],
        Species=[species("A", initialAmount=0)],
        Reactions=[reaction("r", {}, {"A": 1}, "f(5, 15)")],
    )


@pytest.mark.filterwarnings("ignore:The rate law")
def test_the_rate_of_change_of_a_species_is_the_net_rate_of_its_reactions():
    text = "compartment c = 2; species X in c = 50; 2 X =>; k*X*c; => Y; -rateOf(X); Y = 0; k = 0.5"
    with pytest.warns(rfd.RfdWarning, match="rate of change of 'X' is the net rate"):
        model = rfd.from_antimony(text)
    result = rfd.sensitivity(model, [1], "k", observables="Y", seed=1)
    assert_mean(result, 50 * (1 - 1 / np.e))
    assert_within(result.sensitivity, 100 / np.e, result.stderr)


def test_that_of_a_variable_is_its_rule_and_that_of_a_constant_is_0():
    model = rfd.from_antimony("v = 0; v' = 20*time; k = 3; => Y; rateOf(v) + rateOf(k); Y = 0")
    assert_mean(rfd.simulate(model, [1], observables="Y", seed=1), 10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p := 2*X; => Y; rateOf(p)", "assignmentRule"),
        ("compartment c = 1; c' = 1; species X in c; => Y; rateOf(X)", "'X', whose compartment changes"),
        ("=> X; rateOf(X)", "itself"),
    ],
)
def test_other_rates_of_change_are_refused(text, message):
    with pytest.raises(rfd.ModelError, match=message):
        rfd.from_antimony(text + "; X =>; X; X = 5; Y = 0")


def test_a_function_that_stands_in_for_another_is_refused(load_text):
    random = '<distribution xmlns="http://sbml.org/annotations/distribution" definition="http://a.example/pareto"/>'
    with pytest.raises(rfd.ModelError, match="the random function 'f'"):
        load_text(annotated_function(random, "lambda(a, b, (a + b)/2)"))
    rate = '<symbols xmlns="http://sbml.org/annotations/symbols" definition="http://a.example/wiki/Derivative"/>'
    with pytest.raises(rfd.ModelError, match="the rate of change 'f'"):
        load_text(annotated_function(rate, "lambda(a, b, NaN)"))
    assert load_text(annotated_function('<note xmlns="a">a distribution</note>', "lambda(a, b, 3)")).reactions


def from_bioscrape(delay="None"):
    inner = f"<DelayType> type={delay} products=X</DelayType>"
    annotation = f"<annotation><BioscrapeAnnotation>{inner}</BioscrapeAnnotation></annotation>"
    birth = reaction("make", {}, {"X": 1}, "10").replace("<listOfProducts>", annotation + "<listOfProducts>")
    text = sbml.document(
        size=1e-6,
        model='substanceUnits="mole"',
        Species=[species("X", initialConcentration=0)],
        Reactions=[birth, reaction("lose", {"X": 1}, {}, "0.2*X")],
    )
    return text.replace('id="test"', 'id="bioscrape_generated_model_1"')


@pytest.mark.parametrize(
    ("delay", "waited"),
    [
        ("fixed reactants=X products=Y,Y delay=tau", 2),
        ("gamma reactants=X products=Y,Y k=3 theta=tau", 6),
        ("gaussian reactants=X products=Y,Y mean=0 std=tau", 2 / np.sqrt(2 * np.pi)),  # and at once if it is negative
    ],
)
def test_bioscrape_s_delays(load_text, delay, waited):
    annotation = (
        f"<annotation><BioscrapeAnnotation><DelayType> type={delay}</DelayType></BioscrapeAnnotation></annotation>"
    )
    birth = reaction("make", {}, {"X": 1}, "10").replace("<listOfProducts>", annotation + "<listOfProducts>")
    amounts = [species(name, initialAmount=0) for name in "XY"]
    model = load_text(sbml.document(Species=amounts, Parameters=[parameter("tau", 2)], Reactions=[birth]))
    assert_mean(rfd.simulate(model, [40], runs=300, seed=1), [10 * waited, 20 * (40 - waited)])


@pytest.mark.parametrize(("kind", "lacking"), [("gamma", "k and theta"), ("weibull", "a known type")])
def test_a_bioscrape_delay_that_cannot_be_read_is_refused(load_text, kind, lacking):
    with pytest.raises(rfd.ModelError, match=f"the {kind} delay of reaction 'make'.*lacks {lacking}"):
        load_text(from_bioscrape(kind), read_as="counts")


def test_so_is_one_whose_number_is_mistyped(load_text):
    with pytest.raises(rfd.ModelError, match=r"1\.2\.3"):
        load_text(from_bioscrape("fixed delay=1.2.3"), read_as="counts")


@pytest.mark.slow
def test_counts_in_disguise_get_a_remedy_that_works(load_text):
    with pytest.warns(rfd.RfdWarning, match='written by bioscrape.*read_as="counts"') as caught:
        load_text(from_bioscrape())
    assert len(caught) == 1
    model = load_text(from_bioscrape().replace('Concentration="0"', 'Concentration="50"'), read_as="counts")
    assert_mean(rfd.simulate(model, [1, 60], seed=1), [50, 50])
    with pytest.raises(rfd.ModelError, match="read_as must be 'counts', 'mass-action'"):
        load_text(from_bioscrape(), read_as="count")


def test_a_power_of_a_reactant_gets_a_remedy_that_works():
    text = "compartment c = 2; species A in c, B in c; 2 A => B; c*k*A^2; A = 1; k = 3"
    with pytest.warns(rfd.RfdWarning, match='read_as="mass-action"'):
        as_written = rfd.simulate(rfd.from_antimony(text), [0.2], observables="B", runs=4000, seed=1)
    assert_mean(as_written, 1 - np.exp(-0.2 * 6))
    model = rfd.from_antimony(text, read_as=["mass-action"])
    assert_mean(rfd.simulate(model, [0.2], observables="B", runs=4000, seed=1), 1 - np.exp(-0.2 * 3))


def test_attributes_with_an_obvious_default_may_be_missing(load_text):
    text = sbml.DECAY
    for attribute in (
        'boundaryCondition="false"',
        'constant="false"',
        'constant="true"',
        'fast="false"',
        'hasOnlySubstanceUnits="false"',
    ):
        text = text.replace(attribute, "")
    with pytest.warns(rfd.RfdWarning, match="boundaryCondition = false for a species.*fast = false") as caught:
        assert load_text(text).fingerprint == load_text(sbml.DECAY).fingerprint
    assert len(caught) == 1


LAYOUT = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1" layout:required="false"'
BROKEN = '<layout:listOfLayouts><layout:layout layout:id="9 bad"><layout:odd/></layout:layout></layout:listOfLayouts>'
LEVEL_2 = f"""<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4" {LAYOUT}><model id="m">
<annotation><listOfLayouts xmlns="http://projects.eml.org/bcb/sbml/level2"><layout id="9 bad"><odd/></layout>
</listOfLayouts></annotation><listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="cell" initialAmount="10"/></listOfSpecies></model></sbml>"""


@pytest.mark.parametrize(
    "text",
    [
        sbml.DECAY.replace('level="3"', f'{LAYOUT} level="3"').replace("</model>", BROKEN + "</model>"),
        LEVEL_2,
        *(
            sbml.DECAY.replace(
                'level="3"',
                f'xmlns:p="http://www.sbml.org/sbml/level3/version1/{p}/version1" p:required="true" level="3"',
            )
            for p in ("odd", "distrib", "comp", "spatial")
        ),
    ],
    ids=["layout", "level 2", "odd", "distrib", "comp", "spatial"],
)
def test_drawings_and_unused_packages_do_not_stop_a_model(load_text, text):
    assert load_text(text, system_size=1).species["A"] == 10


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<?xml version="1.0"?>\n<!-- <sbml> -->\n<COPASI versionMajor="4"/>', "a COPASI file.*Export SBML"),
        ("begin model\nbegin parameters\nend parameters\nbegin reaction rules\n", "BNGL.*generate_network"),
        ("<!DOCTYPE html>\n<html><body><p>Not found<br></body>", "a web page.*Download"),
        ("<sedML/>", "SED-ML"),
        ("<svg/>", "XML that starts with <svg>"),
        ('{"error": 404}', "JSON"),
        ("<Model><NumberOfReactions>1</NumberOfReactions></Model>", "a StochKit model.*export SBML"),
        ("# Birth\nR1:\n    $pool > {2} mRNA\n    Ksyn\n\nKsyn = 10\n", "a PySCeS or StochPy model.*SBML"),
        ("using Catalyst\nrn = @reaction_network begin\n  k, A --> B\nend\n", "a Julia program.*Antimony"),
        ("%agent: A(x)\n'ab' A(x[.]), A(x[.]) -> A(x[1]), A(x[1]) @ 1\n", "Kappa.*KaDE"),
        ("format_version: 1\nproblems:\n- sbml_files:\n  - model.xml\n", "the YAML file of a PEtab.*SBML file"),
        ("import gillespy2\nmodel = gillespy2.Model()\n", "a Python program"),
    ],
)
def test_another_kind_of_file_is_named(load_text, text, message):
    with pytest.raises(rfd.ModelError, match=f"This is {message}"):
        load_text(text)


LEVELS = np.random.default_rng(1).integers(0, 9, 2001)
INPUTS = {
    "steps": lambda i: f"{LEVELS[i]}, time < {(i + 1) / 100}",
    "spans": lambda i: f"{LEVELS[i]}, time >= {i / 100} && time < {(i + 1) / 100}",
    "lines": lambda i: f"{LEVELS[i]} + {100 * (LEVELS[i + 1] - LEVELS[i])}*(time - {i / 100}), time <= {(i + 1) / 100}",
}


def measured(form, pieces=2000):
    return f"u := piecewise({', '.join(map(INPUTS[form], range(pieces)))}, 0); => X; k*abs(u); k = 2"


def test_a_measured_input_may_be_delayed_by_a_parameter_and_be_read_by_a_trigger():
    """The input rises by 1 in each unit of time, so it stands at 10 when X is seen, and passes 5.5 at 6 + lag."""
    pieces = ", ".join(f"{i}, time - lag < {i + 1}" for i in range(120))
    text = f"u := piecewise({pieces}, 0); => X; 100*u; X = 0; lag = 0.5; => Y; 100*on; on = 0; at u > 5.5: on = 1"
    result = rfd.sensitivity(rfd.from_antimony(text), [11], "lag", observables=["X", "Y"], seed=1).squeeze()
    assert_mean(result, [5000, 450])
    assert_within(result.sensitivity, [-1000, -100], result.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("form", INPUTS)
@pytest.mark.longest
def test_a_measured_input_of_2000_pieces(form):
    result = rfd.sensitivity(rfd.from_antimony(measured(form)), [10, 30], observables="X", seed=1).squeeze()
    heights = (LEVELS[:-1] + LEVELS[1:]) / 2 if form == "lines" else LEVELS[:-1]
    integral = np.cumsum(heights)[[999, 1999]] / 100
    assert_mean(result, 2 * integral)
    assert_within(result.sensitivity, integral, result.stderr)


@pytest.mark.slow
@pytest.mark.longest_in("jax|emulated")
def test_it_is_looked_up_alike_everywhere_and_its_formula_does_not_grow(fast_backend, fluctuation):
    from gpu_rfd.lowering.lower import lower

    few, many = (rfd.from_antimony(measured("lines", pieces)) for pieces in (30, 300))
    assert lower(many).laws[0].propensity.size <= lower(few).laws[0].propensity.size
    assert_same_paths(many, [1, 4], fast_backend, rfd.simulate, fluctuation=fluctuation)


def test_pieces_that_no_table_holds_still_run():
    pieces = ", ".join(f"{1 + i % 2}, time < shift + {i + 1}" for i in range(160))
    model = rfd.Model({"X": 0}, {"shift": 0}, [rfd.Reaction("-> X", propensity=f"piecewise({pieces}, 0)")])
    assert_mean(rfd.simulate(model, [5], runs=40, seed=1, backend="reference"), 7)


NET = """begin parameters
1 k 2
2 K 30
3 n 2.5
4 Total 7
end parameters
begin species
1 S() 50
2 E() Total
3 P() 0
end species
begin energy patterns
1 S() K
end energy patterns
begin reactions
1 {} {}
end reactions
begin groups
1 Total 1,3
2 Made 3
end groups
"""
FREE = (50 - 30 - 7 + np.sqrt((50 - 30 - 7) ** 2 + 4 * 50 * 30)) / 2
TYPED = {
    ("1 3", "Sat k K"): 2 * 50 / 80,
    ("1,2 2,3", "Sat k K"): 2 * 50 / 80 * 7,
    ("1,2 2,3", "3*Sat k K n"): 6 * 50 / 80 * 7 / 9.5,
    ("1,2 2,3", "Hill k K n"): 2 * 7 / (1 + 0.6**2.5),
    ("1,2 2,3", "MM k K"): 2 * 7 * FREE / (30 + FREE),
}


@pytest.mark.parametrize(("sides", "law"), TYPED)
def test_rate_law_types_of_a_net_file(load_text, sides, law):
    for size in (1, 100):
        model = load_text(NET.format(sides, law), system_size=size)
        [value] = at_start([model.law(model.reactions[0])], model.scope.initial_values([{}]))
        assert value == pytest.approx(size * TYPED[sides, law])


def test_a_parameter_and_a_group_may_share_a_name(load_text):
    model = load_text(NET.format("1,2 2,3", "k"))
    result = rfd.sensitivity(model, [0], "Total", observables=["Total", "E()"], runs=2).squeeze()
    assert (result.expectation.values.tolist(), result.sensitivity.values.tolist()) == ([50, 7], [0, 1])
    assert result.parameter == "Total"


def test_a_rate_that_holds_its_reactant_is_warned_of():
    with pytest.warns(rfd.RfdWarning, match="multiplied by 'X' again.*propensity="):
        rfd.Reaction("X ->", rate="k*X")


def test_names_stand_beside_opaque_ids_and_serve_in_requests(load_text):
    text = sbml.document(
        Species=[
            species("mw40a9", initialAmount=20, name="Free ligand"),
            species("mw77", initialAmount=0, name="twin"),
            species("mw78", initialAmount=0, name="twin"),
        ],
        Parameters=[parameter("mw1f", 0.5).replace("/>", ' name="k off"/>')],
        Reactions=[reaction("r", {"mw40a9": 1}, {}, "mw1f*mw40a9")],
    )
    model, options = load_text(text), {"runs": 50, "seed": 1}
    assert "mw40a9 [Free ligand] = 20" in str(model)
    by_id = rfd.sensitivity(model, [1], "mw1f", observables=["mw40a9", "2*mw40a9"], step={"mw1f": 0.1}, **options)
    named = rfd.sensitivity(
        model, [1], "k off", observables=["Free ligand", "2*`Free ligand`"], step={"k off": 0.1}, **options
    )
    np.testing.assert_array_equal(by_id.sensitivity, named.sensitivity.sel(parameter=["k off"]))
    assert "mw40a9 [Free ligand]  mw1f [k off]" in table_text(Result.of(by_id))
    assert model.replace(parameters={"k off": 2}).parameters["mw1f"] == 2
    assert rfd.compare(model, [0], {"more": {"Free ligand": 25}}, **options).difference[0, 0, 0] == 5
    with pytest.raises(rfd.RequestError, match="'twin' is the name of 'mw77', 'mw78'"):
        rfd.simulate(model, [1], observables="twin")


def from_gillespy(law, volume=10):
    text = sbml.document(
        size=volume,
        Species=[species("A", initialAmount=100)],
        Parameters=[parameter("k", 0.5)],
        Reactions=[reaction("decay", {"A": 1}, {}, law, reversible=True)],
    )
    return text.replace('"cell"', '"vol"')


def test_gillespy_laws_mean_counts(load_text):
    with pytest.warns(rfd.RfdWarning, match='GillesPy2.*size 10.*read_as="counts"') as caught:
        load_text(from_gillespy("k*A"))
    assert len(caught) == 1
    assert_mean(rfd.simulate(load_text(from_gillespy("k*A"), read_as="counts"), [2], seed=1), 100 * np.exp(-1))
    with pytest.warns(rfd.RfdWarning, match="GillesPy2"):
        load_text(from_gillespy("k*A*(A - 1)/vol"))
    assert load_text(from_gillespy("vol*k*A")).reactions and load_text(from_gillespy("k*A", volume=1)).reactions


def test_an_undefined_t_is_time_or_the_error_says_so(load_text):
    with pytest.warns(rfd.RfdWarning, match="'t' is not defined, and is read as time"):
        model = load_text(from_gillespy("k*A*t", volume=1))
    assert_mean(rfd.simulate(model, [2], seed=1), 100 * np.exp(-1))
    with pytest.raises(rfd.ModelError, match="If it means time, write `time`"):
        rfd.from_antimony("=> X; 2*t")
    with pytest.raises(rfd.ModelError, match="If it means time, write `time`"):
        rfd.Model({"X": 0}, {}, [rfd.Reaction("-> X", propensity="2*t")])


def net_with(function):
    blocks = {
        "parameters": "1 k 2",
        "species": "1 X() 0",
        "functions": f"1 f() {function}",
        "reactions": "1 0 1 f",
        "groups": "1 Xtot 1",
    }
    return "".join(f"begin {name}\n {entry}\nend {name}\n" for name, entry in blocks.items())


@pytest.mark.parametrize(
    ("function", "mean"),
    [
        ("tfun([1,2,3],[4,10,0],time)", 4 + 7 + 5),
        ('tfun([1, 2, 3], [4, 10, 1], time, method=>"step")', 8 + 10 + 1),
        ("k*tfun('dose.tfun',time())", 2 * (4 + 7 + 5)),
        ("tfun([0,4],[0,10],k)", 4 * 5),
        ("if(k~=2,100,3)+(k~=1)", 4 * 4),
        (f"tfun({list(range(300))},{[0, 6] * 150})", 4 * 3),
    ],
    ids=["lines", "steps", "file", "of a parameter", "unequal", "long"],
)
@pytest.mark.slow
def test_net_functions_with_tables_and_inequality(load_text, tmp_path, function, mean):
    (tmp_path / "dose.tfun").write_text("# time f\r\n1\t4\r\n2\t10\r\n\r\n3\t0\r\n")
    assert_mean(rfd.simulate(load_text(net_with(function)), [4], runs=4000, seed=1), mean)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("tfun([1,2],[4],time)", "pairs of numbers"),
        ("tfun([2,1],[4,5],time)", "rising order"),
        ("tfun([1,2],[4,5],time,method=>'cubic')", "method 'cubic'"),
        ("tfun('absent.tfun',time)", "Cannot read.*absent.tfun"),
        ("TFUN(Xtot,'a.dat')", "Write it as tfun"),
    ],
)
def test_bad_tables_of_a_net_file(load_text, function, message):
    with pytest.raises(rfd.ModelError, match=f"Line 8: .*{message}"):
        load_text(net_with(function))


@pytest.mark.parametrize("index", ["t", "T", "Time", "TIME()"])
def test_a_table_has_several_names_for_time(load_text, index):
    plain = load_text(net_with("tfun([1,2],[4,10],time)"))
    assert load_text(net_with(f"tfun([1,2],[4,10],{index})")).fingerprint == plain.fingerprint


def test_a_name_of_the_model_that_a_table_takes_for_time_gets_a_warning(load_text):
    with pytest.warns(rfd.RfdWarning, match="'T' is time.*rename it"):
        model = load_text(net_with("tfun([0,4],[0,10],T)").replace("Xtot", "T"))
    assert "time" in str(model)


def test_comments_in_antimony_may_look_like_another_language(load_text):
    assert load_text("/* from:\nimport numpy as np\n*/\n// @reaction_network\nJ: A => B; A\nA = 1").reactions
