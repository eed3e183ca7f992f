"""Which basis functions to add next, judging by the coefficients so far."""

import math

import numpy as np

from .._arguments import Floats, Ints

Index = tuple[int, ...]
_BLIND_SHARE = 0.25  # added by degree alone, for terms that their neighbours do not announce
_TWO_STEPS = 0.5  # an even or odd function has every other coefficient zero


def grown(indices: Ints, coefficients: Floats, caps: list[int], count: int) -> Ints:
    """`indices`, then up to `count` more, such that the set stays downward closed."""
    members = dict.fromkeys(map(tuple, indices.tolist()))
    squares = np.square(coefficients.reshape(len(indices), -1)) * (
        indices.sum(axis=1, keepdims=True) > 0
    )
    shares = (squares / np.maximum(squares.sum(axis=0), 1e-300)).mean(axis=1)
    influence = np.sqrt((indices > 0).T @ shares) + 0.05
    promise: dict[Index, float] = {}
    for index, size in zip(list(members), np.sqrt(shares), strict=True):
        for k, cap in enumerate(caps):
            for step, decay in (1, 1.0), (2, _TWO_STEPS):
                new = (*index[:k], index[k] + step, *index[k + 1 :])
                if new[k] <= cap and new not in members:
                    promise[new] = max(promise.get(new, 0), size * influence[k] * decay)
    best = sorted(promise, key=promise.__getitem__, reverse=True)[: 20 * count]
    best.sort(key=lambda index: -promise[index] / len(_missing(index, members)))
    by_degree = sorted(
        promise, key=lambda index: (math.prod(k + 1 for k in index), -promise[index])
    )
    goal = len(members) + count
    for candidates, limit in (best, goal - int(_BLIND_SHARE * count)), (by_degree, goal):
        for index in candidates:
            if len(members) >= limit:
                break
            needed = _missing(index, members)
            if len(members) + len(needed) <= limit:
                members |= needed
    return np.array(list(members))


def _missing(index: Index, members: dict[Index, None]) -> dict[Index, None]:
    """The index and all below it that the set lacks."""
    needed: dict[Index, None] = {}
    waiting = [index]
    while waiting:
        each = waiting.pop()
        if each not in members and each not in needed:
            needed[each] = None
            waiting += [(*each[:k], p - 1, *each[k + 1 :]) for k, p in enumerate(each) if p]
    return needed
