"""Labelled data as a bandit: the action is a label, and the right one pays."""

import dataclasses
import functools
from typing import Any

import numpy as np

from dcips_jax.environments.pytrees import static
from dcips_jax.environments.tabular import FiniteProblem, TabularEnvironment, check_cells, softmax
from dcips_jax.errors import InputError, check_choice, check_integer, missing_extra

DATASETS = ("digits", "iris", "wine", "breast_cancer")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Classification(TabularEnvironment, kind="classification"):
    """A round draws one row of a labelled table; the true values are exact means over its rows.

    Give one of scikit-learn's bundled sets as `dataset`, or your own `features` and `labels`. Each policy
    is the softmax of `sharpness` times the scores of a ridge classifier, fitted to a random `share` of the
    rows. The right label pays 1 with chance `1 - label_noise`, and a wrong one with chance `label_noise`.
    """

    dataset: str | None = None
    features: Any = static(None, repr=False)
    labels: Any = static(None, repr=False)
    logging_share: float = static(0.05)
    target_share: float = static(0.5)
    logging_sharpness: float = 3.0
    target_sharpness: float = 10.0
    label_noise: float = 0.1
    problem_seed: int = 0

    drawing_fields = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.features is None and self.labels is None:
            self._set(dataset=check_choice("dataset", self.dataset or "digits", DATASETS))
        elif self.dataset is not None:
            raise InputError("Both a dataset and a table of your own are given; keep one.")
        else:
            features, labels = _check_table(self.features, self.labels)
            self._set(features=features, labels=labels)
        self._check_number("logging_share", 0, 1)
        self._check_number("target_share", 0, 1)
        self._check_number("logging_sharpness", -1e6, 1e6)
        self._check_number("target_sharpness", -1e6, 1e6)
        self._check_number("label_noise", 0, 1)
        self._check_integer("problem_seed", 0, 2**32 - 1)

    def make_problem(self) -> FiniteProblem:
        features, labels = _bundled(self.dataset) if self.dataset else (self.features, self.labels)
        right = labels[:, None] == np.arange(labels.max() + 1)
        spread = features.std(0)
        features = (features - features.mean(0)) / np.where(spread > 0, spread, 1)
        features = np.column_stack([features, np.ones(len(features))])
        random = np.random.RandomState(self.problem_seed)

        def policy(share: float, sharpness: float) -> np.ndarray:
            rows = random.permutation(len(labels))[: round(share * len(labels))]
            seen = features[rows]
            fit = np.linalg.solve(seen.T @ seen + 10 * np.eye(seen.shape[1]), seen.T @ right[rows])
            return softmax(sharpness * (features @ fit))[:, None]

        return FiniteProblem(
            policy(self.logging_share, self.logging_sharpness),
            policy(self.target_share, self.target_sharpness),
            (self.label_noise + (1 - 2 * self.label_noise) * right)[:, None],
        )


def _check_table(features: Any, labels: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        features, labels = np.array(features, dtype=np.float64), np.asarray(labels)
    except (TypeError, ValueError) as error:
        raise InputError(f"features must be a table of numbers, and labels a flat list: {error}.") from None
    if features.ndim != 2 or labels.shape != features.shape[:1]:
        raise InputError(
            f"features has shape {features.shape} and labels {labels.shape}; give (rows, columns) and (rows,)."
        )
    if not np.isfinite(features).all():
        raise InputError("features holds missing or infinite values; fill them or remove those rows.")
    check_integer("The number of feature columns", features.shape[1], 1, 5000)
    classes, first, codes = np.unique(labels.astype(str), return_index=True, return_inverse=True)
    check_integer("The number of distinct labels", len(classes), 2, 1000)
    check_cells(len(codes), 1, len(classes))
    return features, first.argsort().argsort()[codes]  # In order of appearance, so that names do not matter.


@functools.cache
def _bundled(name: str) -> tuple[np.ndarray, np.ndarray]:
    try:
        from sklearn import datasets
    except ImportError:
        raise missing_extra(f"The dataset {name!r}", "datasets") from None
    return getattr(datasets, f"load_{name}")(return_X_y=True)
