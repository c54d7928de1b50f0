"""Runs the `cpu` back end's real libraries for other platforms, under an emulator."""
