"""Limits that turn a runaway input into a quick refusal. Each is far above what published models need."""

FILE_BYTES = 256 * 2**20  # of a model file, packed or unpacked
XML_DEPTH = 1_000
ANTIMONY_OPERATORS = 1_000  # in one statement
MATHML_OPERANDS = 10_000  # of one operator
SUBMODELS = 5_000  # instances in a hierarchical model
EXPRESSION_DEPTH = 150
EXPRESSION_SIZE = 200_000  # nodes, with functions and named observables written out
STOICHIOMETRY = 2**31
MASS_ACTION_ORDER = 100
COUNT = {"double": 2**53, "single": 2**24}  # up to here, floating point holds every integer
EVENT_CASCADE = 1_000  # events executed by one variant at one instant
TRIGGER_SEARCH = 20_000  # trials to find when a trigger that depends on time changes
STEPS = 1e13  # of one run; beyond it the clock no longer resolves a step
