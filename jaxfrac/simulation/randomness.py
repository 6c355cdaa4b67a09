"""Seeds and keys. Draw r of a stream depends on the seed and r alone."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.data import checks
from jaxfrac.data.types import SeedLike
from jaxfrac.runtime.precision import is_traced
from jaxfrac.runtime.pytrees import Array

# Separate streams, so that a bootstrap never redraws the series that it is testing.
SHOCKS, BOOTSTRAP, TEST_SEEDS, NULL_TABLE, PATHS = range(5)
MAX_REPS = 2**31 - 2**24


def as_seed(seed: SeedLike) -> Array:
    """Return a whole number or a JAX key as two 32-bit words, the same at any precision."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if isinstance(seed, jax.Array | np.ndarray):
        if seed.shape == (2,) and seed.dtype == np.uint32:
            return seed if is_traced(seed) else np.array(seed)
        if is_traced(seed) and seed.shape == () and jnp.issubdtype(seed.dtype, jnp.integer):
            high = seed >> 32 if seed.dtype.itemsize == 8 else 0
            return jnp.array([high, seed]).astype(jnp.uint32)
        if not is_traced(seed) and seed.shape == ():
            seed = seed.item()
    return np.array(divmod(checks.whole("seed", seed, 0, 2**64 - 1), 2**32), np.uint32)


def key_for(seed: Array, stream: int, number: Array) -> jax.Array:
    """Return the key of draw `number`."""
    key = jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(key, stream), number)
