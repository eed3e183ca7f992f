"""Subsampling by exchange: thin the pool, swap points until Z ≤ δ, drop a few more, and repeat.

Choose it when evaluations are dear. It takes longer than the fast greedy, but in several
dimensions it keeps far fewer points.
"""

import numpy as np

from .._arguments import Floats, Ints
from .._fits import z_of_rows
from .._singles import Singles, product
from ._pool import Pool
from ._swaps import improve

_POLISH = 8  # swaps for each basis function that go into lowering Z, once no point can go
_MOST_AT_ONCE = 400  # rows that thinning removes in one block, whose cost is their square


def exchange(
    rows: Floats,
    floor: int,
    limit: float | None,
    effort: int,
    rng: np.random.Generator,
    fixed: int = 0,
) -> Ints:
    """A small subset with Z below `limit`, or all rows if none is found.

    With no limit: the `floor` rows with the least Z found. The first `fixed` rows always stay.
    """
    rows, m = np.ascontiguousarray(rows), rows.shape[1]
    order, pool = _by_coherence(rows, floor, fixed), Pool(rows, rng)
    if limit is None:
        return np.sort(improve(pool, order[:floor], fixed, 0.0, effort)[0])
    kept, z, _ = improve(pool, _first_stable(rows, order, floor, limit), fixed, limit, effort)
    if z > limit:
        return np.arange(len(rows))
    least_drop = max(1, m // 200)
    drop = max(least_drop, (len(kept) - floor) // 4)
    while len(kept) > floor:
        size = max(floor, len(kept) - drop)
        fewer = kept[_by_coherence(rows[kept], size, fixed)[:size]]
        # A bold drop that does not succeed soon is cheaper to retract than to fight for.
        patience = effort if drop == least_drop else max(1, effort // 8)
        found, z, steps = improve(pool, fewer, fixed, limit, patience)
        if z <= limit:
            kept = found
        elif drop == least_drop:
            return np.sort(kept)
        if z > limit or steps > patience / 4:
            drop = max(least_drop, drop // 2)
    return np.sort(improve(pool, kept, fixed, 0.0, min(_POLISH * m, effort))[0])


def _first_stable(rows: Floats, order: Ints, floor: int, limit: float) -> Ints:
    """A short start of `order` with Z below the limit; failing that, the one with the least Z."""
    sizes = np.unique(np.geomspace(floor, len(rows), 16).round().astype(int))
    found = []
    for size in sizes:
        found.append(z_of_rows(rows[order[:size]]))
        if found[-1] <= limit:
            break
    return order[: sizes[np.argmin(found)]]


def _by_coherence(rows: Floats, floor: int, fixed: int) -> Ints:
    """The rows that thinning to `floor` keeps, then the others, last removed first.

    Thinning removes the row with the largest Σ_j (a_i · a_j)², which lowers ‖G - I‖_F most.
    Rows go in blocks, so that the work is in matrix products.
    """
    live, labels = rows.astype(np.float32), np.arange(len(rows))
    scores = _coherence(live, live).astype(float)
    scores[:fixed] = -np.inf
    removed: list[int] = []
    while len(labels) > floor:
        count = min(max(1, (len(labels) - floor) // 40), _MOST_AT_ONCE)
        leaders = np.argsort(-scores, kind="stable")[: 6 * count]
        overlaps, left = np.square(live[leaders] @ live[leaders].T), scores[leaders]
        stays = np.ones(len(labels), dtype=bool)
        for _ in range(count):
            worst = left.argmax()
            left -= overlaps[worst]
            left[worst], stays[leaders[worst]] = -np.inf, False
            removed.append(labels[leaders[worst]])
        scores -= _coherence(live, live[~stays])
        live, labels, scores = live[stays], labels[stays], scores[stays]
    return np.concatenate([labels, np.array(removed[::-1], dtype=np.int64)])


def _coherence(rows: Singles, others: Singles) -> Singles:
    """Σ_j (row · other_j)² for each row, by the smaller of two products."""
    if len(others) < others.shape[1]:
        return np.square(product(rows, others.T)).sum(axis=1)
    return np.einsum("ij,ij->i", rows @ (others.T @ others), rows)
