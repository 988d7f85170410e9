"""Variances of sums whose terms are independent only between clusters."""

import numpy as np

from drrf_cli.arrays import Array


def cluster_variance(terms: Array, clusters: Array) -> float:
    """Return the variance of the sum of terms that have mean zero."""
    sums = np.bincount(clusters, terms)
    return float(sums @ sums)


def z_score(terms: Array, clusters: Array | None = None) -> float:
    """Return the sum of the terms in its own standard errors, or 0 if it has no error."""
    variance = terms @ terms if clusters is None else cluster_variance(terms, clusters)
    return float(terms.sum() / np.sqrt(variance)) if variance > 0 else 0.0


def design_effect(terms: Array, clusters: Array) -> float:
    """Return how many times clustering multiplies the variance of the sum, which is at least 1."""
    independent = float(terms @ terms)
    return max(cluster_variance(terms, clusters) / independent, 1.0) if independent > 0 else 1.0


def effective_count(sizes: Array) -> float:
    """Count the equal sizes that would be as concentrated as these: (Σ s)² / Σ s² (Kish 1965).

    For the squared weights of clusters, this is Satterthwaite's degrees of freedom.
    """
    sizes = sizes / (np.abs(sizes).max() or 1)
    return float(sizes.sum() ** 2 / max(sizes @ sizes, 1e-300))
