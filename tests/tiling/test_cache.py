import numpy as np
from tiff_files import InMemory

from tilerestore.core.windows import grow
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.tiling.cache import CachedSource, holding

PIXELS = np.arange(400, dtype="u2").reshape(1, 1, 1, 20, 20)


class Counting:
    def __init__(self):
        self.inner = InMemory(ImageInfo(PIXELS.shape, PIXELS.dtype), PIXELS)
        self.info, self.block, self.reads = self.inner.info, (1,) * 5, 0

    def read(self, window):
        self.reads += 1
        return self.inner.read(window)


def square(start, stop):
    return (*[slice(0, 1)] * 3, slice(start, stop), slice(start, stop))


def reads_after(cached, source, *spans):
    for span in spans:
        assert np.array_equal(cached.read(square(*span)), PIXELS[square(*span)])
    return source.reads


def test_a_held_window_is_read_once_and_others_bypass_it():
    source = Counting()
    cached = holding(source, square(2, 10))
    assert reads_after(cached, source, (2, 5), (4, 10)) == 1
    assert reads_after(cached, source, (8, 12), (3, 4)) == 2


def test_the_oldest_window_goes_when_the_budget_is_full():
    source = Counting()
    cached = CachedSource(source, lambda window: grow(window, (0, 0, 0, 1, 1)), 2 * 4 * 4 * 2)
    assert reads_after(cached, source, (1, 3), (6, 8), (0, 4), (5, 9)) == 2
    assert reads_after(cached, source, (11, 13), (6, 8)) == 3
    assert reads_after(cached, source, (1, 3)) == 4
