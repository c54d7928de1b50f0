"""A model as text or as HTML: every value, and each propensity as it will be simulated."""

import html
from collections.abc import Mapping, Sequence

from gpu_rfd.expressions.printing import name_text, number_text, to_text
from gpu_rfd.expressions.tree import Expression
from gpu_rfd.model.jumps import Jump

Row = Sequence[str]  # the cells of a table, which joined make a line of text

_UNFOLDED_ROWS, _MOST_ROWS = 30, 300


def titled(name: str, title: str | None) -> str:
    """Return an id, with the name that people gave it where that says more."""

    def letters(text: str) -> str:
        return "".join(filter(str.isalnum, text.lower()))

    return name if not title or letters(title) == letters(name) else f"{name} [{' '.join(title.split())}]"


def value_row(label: str, value: float, definition: Expression, remark: str) -> Row:
    source = f"  = {to_text(definition)}" if definition.op != "number" else ""
    return [label, f" = {number_text(value)}", source, f"  ({remark})" if remark else ""]


def jump_row(jump: Jump) -> Row:
    needs = " and ".join(f"{name_text(species)} >= {needed}" for species, needed in jump.needs.items())
    name = f"{jump.reaction.name}: " if jump.reaction.name else ""
    delay, then = jump.reaction.delay, jump.reaction.then
    remarks = (f"  while {needs}" if needs else "") + (f"  and after {to_text(delay)}:  {then}" if delay else "")
    if initial := jump.reaction.initial_delay:
        remarks += f", or after {to_text(initial)} for those of the start"
    return [name, jump.reaction.equation, f"  at  {to_text(jump.law)}", remarks]


def as_text(title: str, sections: Mapping[str, Sequence[Row]]) -> str:
    parts = ("\n  ".join([heading, *map("".join, rows)]) for heading, rows in sections.items() if rows)
    return "\n\n".join([title, *parts])


def as_html(title: str, sections: Mapping[str, Sequence[Row]]) -> str:
    """Long sections are folded and cut. The classes keep MathJax from reading a $ in a name."""

    def cell(text: str) -> str:
        return f'<td style="text-align: left">{html.escape(text.strip())}</td>'

    parts = [f"<strong>{html.escape(title)}</strong>"]
    for heading, rows in sections.items():
        if not rows:
            continue
        shown = list(rows[:_MOST_ROWS])
        if len(rows) > _MOST_ROWS:
            shown.append([f"and {len(rows) - _MOST_ROWS:,} more, which print(model) shows"])
        table = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in shown)
        opening = "<details open>" if len(rows) <= _UNFOLDED_ROWS else "<details>"
        parts.append(f"{opening}<summary>{heading} ({len(rows):,})</summary><table>{table}</table></details>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
