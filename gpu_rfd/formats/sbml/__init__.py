"""SBML Levels 2 and 3, through libSBML.

XML enters `reader.py`. A `Model` leaves, in which amounts are counts and kinetic laws are propensities.
"""
