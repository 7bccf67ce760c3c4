"""Deflate for noisy pixels: one Huffman code, and no search for repeats (RFC 1950 and 1951).

Noise does not repeat, so the search takes most of a library's time and saves nothing. A few rows
of each tile are tried both ways, and a tile that does gain from the search gets it.
"""

import functools
from typing import Any

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from tilerestore.operators.compiled import native

LEVEL = 1
LEAST_BYTES = 1 << 17
"""A smaller tile is done by the library in the time that making its code would take."""
SAMPLED_ROWS = 16
ALLOWED_GROWTH = 1.03
LONGEST_CODE = 15
END_OF_BLOCK = 256
# Fields as (value, bits): zlib's header; one last block with its own code, of 257 symbols and two
# unused distances; and the code in which their lengths follow, which is 4 bits for each.
_FIELDS = [(0x0178, 16), (1, 1), (2, 2), (0, 5), (1, 5), (15, 4), *[(0, 3)] * 3, *[(4, 3)] * 16]
_HEAD = np.array([value >> bit & 1 for value, count in _FIELDS for bit in range(count)], np.uint8)


def compress(pixels: NDArray[Any]) -> bytes:
    """A zlib stream of contiguous rows, whose bytes are even in number."""
    rows = pixels.reshape(len(pixels), -1).view(np.uint8)
    sample = rows[:: max(len(rows) // SAMPLED_ROWS, 1)].ravel()
    counts = np.bincount(sample, minlength=END_OF_BLOCK + 1)
    lengths = _lengths(counts + 1)  # The other rows may hold any byte.
    searched = len(isal_zlib.compress(sample.data, LEVEL))
    if lengths.max() > LONGEST_CODE or counts @ lengths / 8 > ALLOWED_GROWTH * searched:
        return isal_zlib.compress(rows.data, LEVEL)
    return _literal_stream(rows.ravel(), lengths)


def _lengths(counts: NDArray[Any]) -> NDArray[np.uint64]:
    order = np.argsort(counts, kind="stable")
    weights, depths = np.zeros((2, 2 * len(counts) - 1), np.int64)
    weights[: len(counts)] = counts[order]
    native.run("huffman:code_lengths", weights, depths)
    lengths = np.empty(len(counts), np.uint64)
    lengths[order] = depths[: len(counts)]
    return lengths


def _literal_stream(data: NDArray[np.uint8], lengths: NDArray[np.uint64]) -> bytes:
    order = np.argsort(lengths, kind="stable")
    spans = (1 << LONGEST_CODE) >> lengths[order]
    codes = np.empty_like(lengths)
    codes[order] = _reversed_codes()[np.cumsum(spans) - spans]
    listed = np.unpackbits(np.array([*lengths.tolist(), 1, 1], np.uint8)[:, None], axis=1)[:, 4:]
    bits = np.concatenate([_HEAD, listed.ravel()])
    head = np.packbits(bits, bitorder="little")
    words = np.empty((len(head) + 2 * len(data)) // 4 + 2, "<u4")
    stream, place = words.view(np.uint8), np.array([len(bits)], np.uint64)
    stream[: len(head)], stream[len(head) : len(head) + 4] = head, 0
    native.run("huffman:pack", data.view("<u2"), codes, lengths, words, place)
    word, filled = divmod(int(place[0]), 32)
    last = int(words[word]) | int(codes[END_OF_BLOCK]) << filled
    tail = last.to_bytes(-(-(filled + int(lengths[END_OF_BLOCK])) // 8), "little")
    return b"".join([words[:word].data, tail, isal_zlib.adler32(data.data).to_bytes(4, "big")])


@functools.cache
def _reversed_codes() -> NDArray[Any]:
    """Each number of 15 bits backwards, since a code is stored from its highest bit on."""
    return np.arange(1 << LONGEST_CODE).reshape((2,) * LONGEST_CODE).T.ravel()
