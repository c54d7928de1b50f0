"""From a question to what a back end runs.

A model and a design enter. The model is lowered to a network of indices, the variants are put into groups,
and what cannot work is refused. A `Plan` leaves, whose groups are all in numbers.
"""
