"""The streams of `kernels/shared/random.hpp` in JAX: SFC64 on 64-bit words, and SFC32 on 32-bit ones."""

import jax.numpy as jnp
from jax import lax

from gpu_rfd.arrays import Array

Stream = tuple[Array, Array, Array, Array]

# By the word's size in bytes: the state's shift to the right, and its rotation.
_CONSTANTS = {8: (11, 24), 4: (9, 21)}


def _rotated(x: Array, bits: int) -> Array:
    return (x << bits) | (x >> (8 * x.dtype.itemsize - bits))


def _to_uniform(words: Array) -> Array:
    if words.dtype.itemsize == 8:
        return lax.bitcast_convert_type((words >> 12) | jnp.uint64(0x3FF << 52), jnp.float64) - 1
    return lax.bitcast_convert_type((words >> 9) | jnp.uint32(0x7F << 23), jnp.float32) - 1


def next_word(stream: Stream) -> tuple[Array, Stream]:
    a, b, c, counter = stream
    (shift, rotation), word = _CONSTANTS[a.dtype.itemsize], a + b + counter
    return word, (b ^ (b >> shift), c + (c << 3), _rotated(c, rotation) + word, counter + 1)


def trial(stream: Stream) -> tuple[Array, tuple[Array, Array], Stream]:
    """Return 1 - r1, r2 in two parts, and the stream after them.

    In single precision, the parts have 12 bits and 23 more.
    """
    first, stream = next_word(stream)
    if first.dtype.itemsize == 8:
        return _to_uniform(first << 12), (_to_uniform(_rotated(first, 32) << 12), 0.0), stream
    bits, stream = next_word(stream)
    parts = _to_uniform(bits >> 20 << 20), _to_uniform(bits << 12 | first >> 29 << 9) * 2.0**-12
    return _to_uniform(first << 9), parts, stream


def open_uniform(stream: Stream) -> tuple[Array, Stream]:
    """Return a uniform number in (0, 1), and the stream after it."""
    word, after = next_word(stream)
    return _to_uniform(word) + 2.0**-53, after


def tie_breaker(stream: Stream) -> Array:
    return _mixed(stream[1])


def hashed(counter: Array) -> Array:
    return _mixed(lax.bitcast_convert_type(counter, jnp.uint64) * jnp.uint64(0x9E3779B97F4A7C15)) + 2.0**-53


def _mixed(z: Array) -> Array:
    z = (z ^ (z >> 30)) * jnp.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * jnp.uint64(0x94D049BB133111EB)
    return _to_uniform(z ^ (z >> 31))
