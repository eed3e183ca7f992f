"""Slow, plain versions of the mathematics, sharing no code with the package."""

import numpy as np
from scipy import special, stats

UNIFORM = stats.uniform(-1, 2)
GAUSSIAN = stats.norm()


def polynomial(law, k, t):
    if law is UNIFORM:
        return special.eval_legendre(k, t) * np.sqrt(2 * k + 1)
    return special.eval_hermitenorm(k, t) * np.exp(-special.gammaln(k + 1) / 2)


def gauss_rule(law, n):
    nodes, weights = (special.roots_legendre if law is UNIFORM else special.roots_hermitenorm)(n)
    return nodes, weights / weights.sum()


def z_of(space, points):
    values = space(points)
    weights = space.dim / (values**2).sum(axis=1)
    gram = values.T @ (values * weights[:, None]) / len(values)
    return np.linalg.norm(gram - np.eye(space.dim), 2)
