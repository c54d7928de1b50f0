"""Which parameters are moved, and by how much.

A question and the user's wishes enter. `given.py` takes steps as they are given. For the others, `automatic.py`
finds from the model how far each parameter may go (`leeway.py`), and has a pilot (`pilot.py`) measure a ladder of
steps below that (`ladder.py`). `rule.py` draws the conclusions. Steps leave, with what is known of their bias
(`trust.py`).
"""
