"""CUPED (Deng et al. 2013) for weighted rounds: the lift's baseline is each metric's regression on the covariates.

It is ordinary least squares on the whole log, with no regard to the weights. Every round then counts alike, so the fit
cannot follow the noise of the few rounds that a comparison may rest on. A reward model is one more regressor.
So is the blankness of each covariate that has blanks, since rows that lack a value, such as new users, often differ.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from dcips_jax.errors import Notice, Severity, no_effect
from dcips_jax.logs.reading import CheckedLog
from dcips_jax.logs.schema.roles import Derived, Key, Role
from dcips_jax.logs.storage.spool import Arrays

_DESIGN = (Role.COUNT, Role.SAMPLE_WEIGHT, Derived.SPAN)
_NOISE = 1e-12  # A column whose spread is below this share of its mean is constant.
_COLLINEAR = 1e-10  # A direction with a smaller share of the regressors' variance is left out.


def covariate_keys(log: CheckedLog) -> list[Key]:
    return [key for key in log.spool.keys() if isinstance(key, tuple) and key[0] is Role.COVARIATE]  # noqa: SIM118


def add_regressions(log: CheckedLog) -> list[Notice]:
    """Store `Derived.REGRESSION` for each metric and, if the log has a reward model, `Derived.TARGET_REGRESSION`.

    The notices are of the covariates that have blanks, and of those that do not vary.
    """
    if not covariate_keys(log):
        return []
    named = log.roles[Role.COVARIATE]
    columns = [named] if isinstance(named, str) else named
    blanks = _mark_blanks(log)

    covariates = covariate_keys(log)
    regressors = [*covariates, Role.PREDICTED] if log.has_model else covariates
    rewards: list[Key] = [(Role.REWARD, metric) for metric in range(len(log.metrics))]

    means = _means(log, [*regressors, *rewards])
    products = _centred_products(log, [*regressors, *rewards], means)
    count = len(regressors)
    varies = np.sqrt(np.diag(products)) > _NOISE * np.abs(means)
    slopes = _least_squares(products[:count, :count], products[:count, count:], varies[:count])

    for metric in range(len(rewards)):
        predict = functools.partial(
            _predict, means=means[:count], slopes=slopes[:, metric], intercept=means[count + metric]
        )
        log.spool.derive((Derived.REGRESSION, metric), regressors, predict)
        if log.has_model:
            log.spool.derive((Derived.TARGET_REGRESSION, metric), [*covariates, Role.PREDICTED_TARGET], predict)

    notices = []
    for index, column in enumerate(columns):
        if blanks[index]:
            text = f"Covariate {column!r} is blank in {blanks[index]:,} of the rows. Being blank is a covariate too."
            notices.append(Notice("blank-covariate", text, Severity.INFO))
        elif not varies[index]:
            notices.append(no_effect(Role.COVARIATE.option(column), "it is blank or constant"))
    return notices


def _mark_blanks(log: CheckedLog) -> list[int]:
    """Store a further covariate for each that is blank in some rows but not in all, and count those rows."""
    counts = []
    for key in covariate_keys(log):
        blank_rows = 0
        rows = 0
        for (column,), mass in _pages(log, [key]):
            real_rows = column if mass is None else column[mass > 0]
            blank_rows += int(np.count_nonzero(np.isnan(real_rows)))
            rows += len(real_rows)

        if 0 < blank_rows < rows:
            next_key = (Role.COVARIATE, len(covariate_keys(log)))
            log.spool.derive(next_key, [key], _are_blank)
            counts.append(blank_rows)
        else:
            counts.append(0)
    return counts


def _are_blank(page: Arrays) -> np.ndarray:
    (column,) = page.values()
    return np.isnan(column)


def _predict(columns: Arrays, means: np.ndarray, slopes: np.ndarray, intercept: float) -> np.ndarray:
    return intercept + slopes @ _centred(list(columns.values()), means)


def _centred(columns: Sequence[np.ndarray], means: np.ndarray) -> np.ndarray:
    """The columns less their means, shaped (columns, rows). A missing value counts as its column's mean."""
    centred = np.empty((len(columns), len(columns[0])))
    for column, mean, row in zip(columns, means, centred, strict=True):
        np.subtract(column, mean, out=row)
    centred[np.isnan(centred)] = 0
    return centred


def _means(log: CheckedLog, keys: Sequence[Key]) -> np.ndarray:
    """Of the values that are not missing, and 0 for a column that has none."""
    sums = np.zeros(len(keys))
    masses = np.zeros(len(keys))
    for columns, mass in _pages(log, keys):
        for index, column in enumerate(columns):
            is_known = ~np.isnan(column)
            sums[index] += np.sum(column if mass is None else column * mass, where=is_known)
            masses[index] += np.count_nonzero(is_known) if mass is None else np.sum(mass, where=is_known)
    return np.divide(sums, masses, out=np.zeros(len(keys)), where=masses > 0)


def _centred_products(log: CheckedLog, keys: Sequence[Key], means: np.ndarray) -> np.ndarray:
    """The covariance of every two columns."""
    products = np.zeros((len(keys), len(keys)))
    total_mass = 0.0
    for columns, mass in _pages(log, keys):
        centred = _centred(columns, means)
        products += centred @ (centred if mass is None else centred * mass).T
        total_mass += centred.shape[1] if mass is None else mass.sum()
    return products / total_mass


def _least_squares(covariance: np.ndarray, with_rewards: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """The slopes, shaped (regressors, metrics). The regressors are standardised, so that their units do not matter."""
    deviations = np.sqrt(np.diag(covariance))
    scales = np.divide(1, deviations, out=np.zeros(len(varies)), where=varies)[:, None]
    standardised, *_ = np.linalg.lstsq(scales * covariance * scales.T, scales * with_rewards, rcond=_COLLINEAR)
    return scales * standardised


def _pages(log: CheckedLog, keys: Sequence[Key]) -> Iterator[tuple[list[np.ndarray], np.ndarray | None]]:
    """Each page's columns, and its rows' masses unless all are 1. The row of a slate's constant has no mass."""
    for stored in log.spool.read([*keys, *_DESIGN]):
        mass = None
        if any(key in stored for key in _DESIGN):
            is_real = stored.get(Derived.SPAN, 1) > 0
            mass = np.asarray(is_real * stored.get(Role.COUNT, 1.0) * stored.get(Role.SAMPLE_WEIGHT, 1.0))
        yield [stored[key] for key in keys], mass
