"""Writes small SBML documents for the tests."""

import libsbml


def math(formula):
    text = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return text[text.index("<math") :]


def _attributes(values):
    return " ".join(
        f'{key}="{str(value).lower() if isinstance(value, bool) else value}"' for key, value in values.items()
    )


def species(name, /, **attributes):
    defaults = {"compartment": "cell", "hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
    return f'<species id="{name}" {_attributes(defaults | attributes)}/>'


def parameter(name, value, constant=True):
    return f'<parameter id="{name}" {_attributes({"value": value, "constant": constant})}/>'


def _listed(name, entries):
    return f"<listOf{name}>\n" + "\n".join(entries) + f"\n</listOf{name}>\n" if entries else ""


def reaction(name, reactants, products, law, local=None, reversible=False, fast=False):
    def side(terms):
        return [f'<speciesReference species="{s}" stoichiometry="{n}" constant="true"/>' for s, n in terms.items()]

    parameters = _listed(
        "LocalParameters", [f'<localParameter id="{k}" value="{v}"/>' for k, v in (local or {}).items()]
    )
    return (
        f'<reaction id="{name}" {_attributes({"reversible": reversible, "fast": fast})}>'
        f"{_listed('Reactants', side(reactants))}{_listed('Products', side(products))}"
        f"<kineticLaw>{math(law)}{parameters}</kineticLaw></reaction>"
    )


def document(size=1, model="", sbml="", **lists):
    """`lists` are named like the elements, as in `Species=[...]`."""
    lists = {"Compartments": [f'<compartment id="cell" spatialDimensions="3" size="{size}" constant="true"/>']} | lists
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1" {sbml}>\n'
        f'<model id="test" {model}>\n{"".join(_listed(*entry) for entry in lists.items())}</model>\n</sbml>\n'
    )


DECAY = document(
    model='name="Zellulärer Abbau"',
    Species=[species("A", initialAmount=10)],
    Parameters=[parameter("k", 0.5)],
    Reactions=[reaction("decay", {"A": 1}, {}, "k*A")],
)
