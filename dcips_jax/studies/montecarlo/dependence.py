"""Whether simulated rounds are independent draws, judged from a table of one quantity shaped (logs, rounds).

In independent draws, two entries of one row are uncorrelated, and so are two of one column. Each row gives the sum T of
the products of its pairs. The score is sum(T) / sqrt(sum(T^2)) over the rows. It is about standard normal, and it
cannot pass the root of the number of rows that matter, so a few rare or huge values cannot raise it.
"""

import numpy as np

_SIGNIFICANT = 5.0  # A standard normal passes this once in 3 million times.
_LEAST_SPREAD = 0.5  # Of the sums of 512 independent rows, over what their entries imply: once in 10^23 times.
_ROUNDING = 1e-5  # Relative. Values that differ by less may be one number, computed in two ways.


def as_ranks(table: np.ndarray) -> np.ndarray:
    """The ranks of all its entries, centred. Ties share theirs."""
    if _is_constant(table):
        return np.zeros(table.shape)
    _, places, counts = np.unique(table, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - counts / 2)[places].reshape(table.shape)
    return ranks - ranks.mean()


def rows_are_alike_within(ranks: np.ndarray) -> bool:
    """Whether the entries of a row go together."""
    products = ranks.sum(1) ** 2 - (ranks**2).sum(1)
    return bool(products.sum() > _SIGNIFICANT * np.sqrt((products**2).sum()))


def rows_are_balanced(table: np.ndarray) -> bool:
    """Whether the rows' sums vary far less than those of independent entries, as they do once each is normalised."""
    if _is_constant(table):
        return False
    centred = table - table.mean()
    return bool((centred.sum(1) ** 2).sum() < _LEAST_SPREAD * (centred**2).sum())


def _is_constant(table: np.ndarray) -> bool:
    return bool(np.ptp(table) <= _ROUNDING * np.abs(table).max())
