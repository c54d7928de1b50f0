import pickle

import pytest

import gpu_rfd as rfd


def build(**changes):
    arguments = {"species": {"A": 4, "B": 0}, "parameters": {"c": 2}, "reactions": [rfd.Reaction("2 A -> B", rate="c")]}
    return rfd.Model(**arguments | changes)


def test_is_immutable_and_replace_gives_a_new_one():
    model = build()
    with pytest.raises(TypeError):
        model.parameters["c"] = 3
    with pytest.raises(AttributeError):
        model.species = {}
    changed = model.replace(parameters={"c": 3}, species={"B": 1})
    assert (dict(changed.parameters), dict(changed.species)) == ({"c": 3}, {"A": 4, "B": 1})
    assert (dict(model.parameters), dict(model.species)) == ({"c": 2}, {"A": 4, "B": 0})
    assert changed != model == build() == pickle.loads(pickle.dumps(model))


def test_definitions_follow_what_they_are_defined_from():
    model = build(species={"A": "2*n", "B": 0}, parameters={"c": "n/4", "n": 8}).replace(parameters={"n": 10})
    assert (model.species["A"], model.parameters["c"]) == (20, 2.5)


def test_the_printed_form_shows_each_propensity():
    assert "2 A -> B  at  c*A*(A - 1)/2" in str(build())
    assert "A ->  at  c  while A >= 1" in str(build(reactions=[rfd.Reaction("A ->", propensity="c")]))


def test_an_amount_within_rounding_of_a_whole_number_is_that_number():
    assert build(species={"A": 24.999999999999996, "B": 0}).species["A"] == 25


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"species": {"A": 0.5, "B": 0}}, "'A' is 0.5.*system_size"),
        ({"species": {"A": -1, "B": 0}}, "'A' is -1"),
        ({"species": {"A": 1e20, "B": 0}}, r"'A' is 1e\+20.*2\^53"),
        ({"species": {"A": float("nan"), "B": 0}}, "'A' is nan"),
        ({"species": {"A": None, "B": 0}}, "Expected a number"),
        ({"species": ["A", "B"]}, "must map names"),
        ({"species": {"A": 1, "Bb": 0}}, "unknown species 'B'. Did you mean 'Bb'"),
        ({"parameters": {"c": -1}}, "rate c of reaction '2 A -> B' is -1"),
        ({"parameters": {"c": float("inf")}}, "must be finite"),
        ({"parameters": {"c1": 1}}, "Unknown name 'c'.*Did you mean 'c1'"),
        ({"parameters": {"c": 1, "A": 1}}, "'A' is given to two things"),
        ({"parameters": {"c": "d", "d": "c"}}, "circle"),
        ({"parameters": {"c": -1}, "reactions": [rfd.Reaction("A ->", propensity="c*A")]}, "is -1"),
        ({"reactions": ["A -> B"]}, "list of Reaction"),
        ({"events": [rfd.Event("A > 1", {"C": 0})]}, "assigns to the unknown 'C'"),
        ({"observables": {f"o{i + 1}": f"o{i}*sin(o{i})" for i in range(40)} | {"o0": "A"}}, "expands to more"),
    ],
)
def test_a_bad_model_is_refused_when_built(changes, message):
    with pytest.raises(rfd.ModelError, match=message):
        build(**changes)


@pytest.mark.parametrize(
    ("equation", "options", "message"),
    [
        ("A <-> B", {"rate": 1}, "one arrow"),
        ("A B", {"rate": 1}, "one arrow"),
        ("0.5 A -> B", {"rate": 1}, "whole numbers"),
        ("A + -> B", {"rate": 1}, "Cannot read"),
        ("A -> B", {}, "either rate"),
        ("A -> B", {"rate": 1, "propensity": 1}, "either rate"),
    ],
)
def test_a_bad_reaction_is_refused(equation, options, message):
    with pytest.raises(rfd.ModelError, match=message):
        rfd.Reaction(equation, **options)


def test_equations_may_be_spelled_in_several_ways():
    assert {rfd.Reaction(text, rate=1).equation for text in ("2A->∅", "A + A -> 0", "2*A =>", "2 A → ")} == {"2 A ->"}
