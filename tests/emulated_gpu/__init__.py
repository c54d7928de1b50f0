"""Runs the real CuPy back end and the real CUDA entry point on the host. Only tests can reach it."""
