"""Sharing results between the processes of a `jax.distributed` run."""

from collections.abc import Sequence

import jax
import numpy as np


def gather(message: bytes) -> list[bytes]:
    """Return every process's message, in order. All processes must call this together."""
    if jax.process_count() == 1:
        return [message]
    from jax.experimental.multihost_utils import process_allgather

    # As bytes, values cross unchanged whatever the caller's precision.
    def exchange(data: bytes) -> list[bytes]:
        gathered = np.asarray(process_allgather(np.frombuffer(data, np.uint8)))
        return [row.tobytes() for row in gathered]

    sizes = [int.from_bytes(size) for size in exchange(len(message).to_bytes(8))]
    # Rounded sizes keep the number of compilations small.
    rows = exchange(message.ljust(1 << max(sizes).bit_length(), b"\0"))
    return [row[:size] for row, size in zip(rows, sizes, strict=True)]


def pack(arrays: Sequence[np.ndarray]) -> bytes:
    """Return arrays as little-endian bytes in C order, one after another."""
    return b"".join(np.asarray(a, a.dtype.newbyteorder("<")).tobytes() for a in arrays)


def unpack(data: bytes, targets: Sequence[np.ndarray]) -> None:
    """Copy packed bytes into arrays of the shapes and types that were packed."""
    offset = 0
    for target in targets:
        flat = np.frombuffer(data, target.dtype.newbyteorder("<"), target.size, offset)
        target[...] = flat.reshape(target.shape)
        offset += target.nbytes
