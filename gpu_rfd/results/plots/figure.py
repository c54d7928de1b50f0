"""Imported only when something is drawn, as it brings Matplotlib."""

from matplotlib import pyplot
from matplotlib.figure import Figure


class ShownOnce(Figure):
    def _repr_mimebundle_(self, **options: object) -> None:
        """A notebook shows a cell's value, and then all open figures. So one that it has shown is closed."""
        if "inline" in pyplot.get_backend():
            pyplot.close(self)
