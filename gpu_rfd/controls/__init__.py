"""Control variates: whether they pay, and their weights. `cpu_reference/controls.py` says how they are used.

A question and a design enter `controller.py`. A few runs on streams of their own (`survey.py`) show whether
controls pay and on what grid (`outlook.py`). The network is linearised along such runs (`linearisation.py`,
`weights.py`). A plan with controls leaves, or else the reason why there are none.
"""
