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


def induced_cdf(law, degrees, x):
    """The CDF of the average of p_k² dμ at the sorted x, by Gauss quadrature between them."""
    low, high = (-1, 1) if law is UNIFORM else (-37.5, 37.5)
    edges = np.union1d(x, np.linspace(low, high, 3000))
    nodes, weights = special.roots_legendre(12)
    t = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    root = np.sqrt(law.pdf(t))
    density = sum((polynomial(law, k, t) * root) ** 2 for k in degrees) / len(degrees)
    cdf = np.concatenate([[0], np.cumsum(density @ weights * np.diff(edges) / 2)])
    return cdf[np.searchsorted(edges, x)]


def z_of(space, points):
    values = space(points)
    weights = space.dim / (values**2).sum(axis=1)
    gram = values.T @ (values * weights[:, None]) / len(values)
    return np.linalg.norm(gram - np.eye(space.dim), 2)
