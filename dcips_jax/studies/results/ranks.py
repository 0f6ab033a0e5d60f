"""Ranks in which tied values share their mean, and rounding decides nothing."""

import numpy as np

_ROUNDING = 1e-7  # Relative.


def mean_ranks(values: np.ndarray) -> np.ndarray:
    """Along the last axis, from 1. A value ties with the next larger if only rounding parts them. NaN ranks as inf."""
    values = np.where(np.isnan(values), np.inf, values)
    order = values.argsort(-1)
    rising = np.take_along_axis(values, order, -1)
    with np.errstate(invalid="ignore"):
        is_step = np.diff(rising) > _ROUNDING * np.minimum(np.abs(rising[..., :-1]), np.abs(rising[..., 1:]))
    edge = np.full((*values.shape[:-1], 1), True)

    places = np.arange(1, values.shape[-1] + 1)
    firsts = np.where(np.concatenate([edge, is_step], -1), places, 0)
    lasts = np.where(np.concatenate([is_step, edge], -1), places, places[-1])
    first_of_tie = np.maximum.accumulate(firsts, -1)
    last_of_tie = np.minimum.accumulate(lasts[..., ::-1], -1)[..., ::-1]
    return np.take_along_axis((first_of_tie + last_of_tie) / 2, order.argsort(-1), -1)
