"""A progress bar, for a terminal or for a notebook."""

import contextlib
import html
import sys
import time
from collections.abc import Callable, Iterator

Display = Callable[[float, int, str], None]  # called with the runs done, the runs planned and what they are for

_REDRAW_SECONDS = 0.2


def bar() -> contextlib.AbstractContextManager[Display]:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return _in_a_notebook() if hasattr(shell, "kernel") else _on_a_terminal()


@contextlib.contextmanager
def _on_a_terminal() -> Iterator[Display]:
    from rich import console
    from rich import progress as bars

    columns = (
        bars.BarColumn(),
        bars.TextColumn("{task.percentage:.1f}% of {task.total:,} runs {task.description}"),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(*columns, console=console.Console(file=sys.stderr), transient=True) as shown:
        task = shown.add_task("", total=0, visible=False)
        yield lambda done, planned, purpose: shown.update(
            task, completed=done, total=planned, description=purpose, visible=True
        )


@contextlib.contextmanager
def _in_a_notebook() -> Iterator[Display]:
    """As plain HTML, which every front end shows without widgets."""
    from IPython.display import display

    def bundle(share: float, text: str) -> dict[str, str]:
        return {"text/plain": text, "text/html": f'<progress value="{share:.3f}"></progress> {html.escape(text)}'}

    handle, drawn = display(bundle(0, "Starting"), raw=True, display_id=True), 0.0

    def show(done: float, planned: int, purpose: str) -> None:
        nonlocal drawn
        if done >= planned or time.perf_counter() > drawn + _REDRAW_SECONDS:
            drawn = time.perf_counter()
            handle.update(
                bundle(done / planned, f"{done / planned:.0%} of {planned:,} runs {purpose}".strip()), raw=True
            )

    yield show
