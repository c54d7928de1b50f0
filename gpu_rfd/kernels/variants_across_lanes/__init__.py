"""The kernel for lazy bounds and for large networks: Algorithm 3. A lane holds one variant of a run."""
