"""The loops of `formats/export/deflate.py`."""

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.operators.compiled.kernel import kernel


@kernel
def code_lengths(weights: Array, depths: Array) -> None:
    """Huffman's tree, from two queues. `weights` has n rising leaves, then room for n - 1 nodes."""
    leaves = (len(weights) + 1) // 2
    leaf, node = 0, leaves
    for parent in range(leaves, len(weights)):
        weights[parent] = 0
        for _ in range(2):
            if leaf < leaves and (node == parent or weights[leaf] <= weights[node]):
                child, leaf = leaf, leaf + 1
            else:
                child, node = node, node + 1
            weights[parent] += weights[child]
            depths[child] = parent
    depths[-1] = 0
    for child in range(len(weights) - 2, -1, -1):
        depths[child] = depths[depths[child]] + 1


@kernel
def pack(pairs: Array, codes: Array, lengths: Array, words: Array, place: Array) -> None:
    """Append the code of each byte to 32-bit `words` at bit `place[0]`, and move that on."""
    word, filled = place[0] >> np.uint64(5), place[0] & np.uint64(31)
    bits = np.uint64(words[word])
    for i in range(len(pairs)):
        first, second = pairs[i] & np.uint16(255), pairs[i] >> np.uint16(8)
        bits |= (codes[first] | codes[second] << lengths[first]) << filled
        filled += lengths[first] + lengths[second]
        words[word] = bits  # Stored even if it is not full, since a branch would cost more.
        word, bits = word + (filled >> np.uint64(5)), bits >> (filled & np.uint64(32))
        filled &= np.uint64(31)
    words[word], place[0] = bits, (word << np.uint64(5)) + filled
