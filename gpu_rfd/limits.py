"""Limits that turn a runaway input into a quick refusal. Each is far above what published models need."""

from cpu_reference import limits as reference

FILE_BYTES = 256 * 2**20  # of a model or a table, packed or unpacked
TABLE_CELLS = 2**27  # rows times columns, with the empty ones. It is what a file of single digits can hold
WORKBOOK_CELLS = 10**7  # likewise, in a sheet, which is read some hundred times more slowly than text
XML_DEPTH = 1_000
ANTIMONY_OPERATORS = 1_000  # in one statement
MATHML_OPERANDS = 10_000  # of one operator
SUBMODELS = 5_000  # instances in a hierarchical model
EXPRESSION_DEPTH = 150
EXPRESSION_SIZE = 200_000  # nodes, with functions and named observables written out
STOICHIOMETRY = 2**31
MASS_ACTION_ORDER = 100
COUNT = {"double": reference.COUNT, "single": 2**24}  # up to here, floating point holds every integer
EVENT_CASCADE, TRIGGER_SEARCH, LAW_SEARCH = reference.EVENT_CASCADE, reference.TRIGGER_SEARCH, reference.LAW_SEARCH
PENDING = reference.PENDING
PENDING_BYTES = 2**32  # on the host, for the runs that advance together
TRIALS = 1e13  # of one run; beyond it the clock no longer resolves a waiting time
DRAWN_VARIANCE = 1e12  # of a binomial or Poisson draw in an event, whose cost grows with the standard deviation
CONDITIONS = 500  # of a fit, each of which needs runs of its own
LEAPING_COUNT = 1e60  # a leap needs no single molecule of so large a count, and its fourth power is still finite
MASTER_STATES = 300_000  # of the master equation
MASTER_NUMBERS = 2**26  # in its banded matrix for all variants, of which its solver keeps up to three copies
MASTER_CHANGES = 2**17  # its species times its reactions
SERIES_TIMES = 2_000_000  # the series of a table, times all their different times
