"""Small matrices times rows of pixels, and the separable filter that is made of such products."""

from tilerestore.core.planes import Array
from tilerestore.operators.compiled.kernel import kernel
from tilerestore.operators.compiled.lanes import REALS, load, spread, store
from tilerestore.operators.compiled.rows import RUN


@kernel
def product(
    matrix: Array, source: Array, base: int, starts: Array, out: Array, first: int, step: int
) -> None:
    """out.flat[first + r step + x] = Σ M[r, k] source.flat[base + starts[k] + x], for x < 16.

    `matrix` is M as `native.in_fours` packs it. Four rows at a time share each load.
    """
    for group in range(len(matrix)):
        weights = matrix[group]
        a = b = c = d = spread(out.dtype.type(0))
        for k in range(len(weights)):
            values = load(source, base + starts[k])
            a, b = a + values * weights[k, 0], b + values * weights[k, 1]
            c, d = c + values * weights[k, 2], d + values * weights[k, 3]
        for n, total in enumerate((a, b, c, d)):
            store(out, first + (4 * group + n) * step, total)


@kernel
def separable(
    source: Array, taps: tuple[Array, ...], terms: Array, out: Array, left: int, count: int
) -> None:
    """Filter a strip into `count` columns of `out`, a run at least: down, then along the rows.

    `terms[term, row]` is scratch for four rows as wide as `source`.
    """
    (down, starts, along), width = taps, source.shape[1]
    for top in range(0, len(out), 4):
        for x in range(0, count + along.shape[1] - 1, REALS):
            product(down, source, top * width + x, starts, terms, x, width)
        for row in range(min(4, len(out) - top)):
            for first in range(0, count, RUN):
                x = min(first, count - RUN)
                a = b = c = d = spread(out.dtype.type(0))
                for term in range(len(along)):
                    start, weights = (4 * term + row) * width + x, along[term]
                    # Taps that lie a vector apart share their loads.
                    paired = max(min(len(weights) - REALS, REALS), 0)
                    for k in range(paired):
                        i, early, late = start + k, weights[k], weights[k + REALS]
                        p = load(terms, i + REALS)
                        a = a + load(terms, i) * early + p * late
                        b, p = b + p * early, load(terms, i + 2 * REALS)
                        b, c, p = b + p * late, c + p * early, load(terms, i + 3 * REALS)
                        c, d = c + p * late, d + p * early + load(terms, i + 4 * REALS) * late
                    for span in (paired, min(len(weights), REALS)), (2 * REALS, len(weights)):
                        for k in range(*span):
                            i, weight = start + k, weights[k]
                            a, b = a + load(terms, i) * weight, b + load(terms, i + REALS) * weight
                            c = c + load(terms, i + 2 * REALS) * weight
                            d = d + load(terms, i + 3 * REALS) * weight
                for n, total in enumerate((a, b, c, d)):
                    store(out, (top + row) * out.shape[1] + left + x + n * REALS, total)
