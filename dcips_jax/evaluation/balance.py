"""Parts of a log, its periods or its segments, whose mean weight is far from 1.

Their errors can cancel in the whole log's mean weight, or be too small to show there, and still bias its lift.
"""

import numpy as np

from dcips_jax.decision.overlap import SMALLEST_GAP

_STANDARD_ERRORS = 5.0


def is_unbalanced(imbalances: np.ndarray, errors: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each part, from its mean weight less 1, the standard error of that, and its share of the rounds.

    A part may by chance lack the large weights, so its error is at least what the whole log's weights would give it.
    """
    whole_variance = np.nansum((shares * errors) ** 2)
    errors = np.maximum(errors, np.sqrt(whole_variance / shares))
    return np.abs(imbalances) > np.maximum(_STANDARD_ERRORS * errors, SMALLEST_GAP)
