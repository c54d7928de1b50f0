"""The C++ that CUDA and the CPU share, and the generator of the part that depends on the model."""
