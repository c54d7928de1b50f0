"""Reading models.

A path or a text enters `loading.py`, which tells the format by its content. A `Model` leaves, or an error
that names all that cannot be simulated. Each format's library is imported only when a file needs it.
"""
