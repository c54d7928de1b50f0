"""The kernel of stiff leaps. It shares the course of a run with that of plain leaps."""
