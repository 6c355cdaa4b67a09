"""The base class of noise models."""

from collections.abc import Sequence

import jax


class Noise:
    """Base class for short-memory noise. Set `size` and write `spectrum`; all else follows.

    Instances key compiled code, so they must be hashable and must not change: a frozen
    dataclass is both.

    Attributes:
        size: The number of parameters.
        bounds: Optionally, a finite (lower, upper) range for each parameter. Estimation starts
            in the middle, or at zero without bounds.
    """

    size: int
    bounds: Sequence[tuple[float, float]] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """What tables call the parameters."""
        return tuple(f"tau{i + 1}" for i in range(self.size))

    def spectrum(self, frequencies: jax.Array, tau: jax.Array) -> jax.Array:
        """The spectral density at `frequencies`, up to a constant, written with `jax.numpy`."""
        raise ValueError(f"{type(self).__name__} must define spectrum(self, frequencies, tau).")
