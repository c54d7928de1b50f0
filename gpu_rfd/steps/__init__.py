"""Which parameters are moved, and by how much.

A question and the user's wishes enter. `given.py` takes steps as they are given. For the others, `automatic.py`
finds from the model how far each parameter may go (`leeway.py`), and from a pilot (`pilot.py`) on a ladder of
steps (`ladder.py`) how far it should. Steps leave, with what is known of their bias.
"""
