"""Plainly compressed Zarr arrays on a disk, decoded by the thread that asks.

The Zarr library hands each chunk to a pool of threads. Each of those takes fresh memory from the
system, which costs about as much as decoding does.
"""

import itertools
import posixpath
from collections.abc import Callable
from typing import Any

import numcodecs
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, BytesCodec, ZstdCodec

from localcov.io.readers.opened import Box, box_shape, overlap, within
from localcov.io.store.stored import CheckedStore


def read_box(array: zarr.Array, box: Box) -> NDArray[Any]:
    """``array[box]``."""
    store, decode = array.store, _decoder(array)
    if not (decode and isinstance(store, CheckedStore) and store.folder.local):
        return np.asarray(array[box])
    shape, metadata = array.chunks, array.metadata
    dtype = array.dtype if metadata.zarr_format == 2 else array.dtype.newbyteorder("<")
    values = np.empty(box_shape(box), array.dtype)
    spans = (range(p.start // n, -(-p.stop // n)) for p, n in zip(box, shape, strict=True))
    for index in itertools.product(*spans):
        chunk = tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, shape, strict=True))
        part = overlap(box, chunk)
        content = store.read(posixpath.join(array.path, metadata.encode_chunk_key(index)))
        if content is None:
            values[within(part, box)] = 0 if array.fill_value is None else array.fill_value
        else:
            found = np.frombuffer(decode(content), dtype).reshape(shape)
            values[within(part, box)] = found[within(part, chunk)]
    return values


def _decoder(array: zarr.Array) -> Callable[[bytes], Any] | None:
    """From a file to a chunk's values in C order, if one call of Zstandard or Blosc does that."""
    if array.dtype.kind not in "iuf" or array.ndim < 2 or array.shards or array.filters:
        return None
    if len(array.compressors) != 1:
        return None
    (codec,), order = array.compressors, array.serializer
    if array.metadata.zarr_format == 2:
        plain = array.order == "C"
    else:
        endian = getattr(order, "endian", None)
        plain = isinstance(order, BytesCodec) and getattr(endian, "value", endian) != "big"
    if plain and isinstance(codec, ZstdCodec | numcodecs.Zstd):
        return numcodecs.Zstd().decode
    if plain and isinstance(codec, BloscCodec | numcodecs.Blosc):
        return numcodecs.Blosc().decode
    return None
