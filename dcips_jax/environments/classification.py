"""Labelled data as a bandit: the action is a label, and the right one pays."""

import dataclasses
import functools
import importlib.util
from pathlib import Path
from typing import Any

import numpy as np

from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments.base import MAX_PROBLEM_SEED
from dcips_jax.environments.pytrees import STATIC, static
from dcips_jax.environments.tabular import (
    MAX_ACTIONS,
    FiniteProblem,
    TabularEnvironment,
    check_cells,
    exploring_softmax,
)
from dcips_jax.errors import InputError, check_choice, check_integer, missing_extra
from dcips_jax.tables.sizes import MAX_FEATURES

# Each dataset's file in scikit-learn, and the lines before its rows.
_FILES = {
    "digits": ("digits.csv.gz", 0),
    "iris": ("iris.csv", 1),
    "wine": ("wine_data.csv", 1),
    "breast_cancer": ("breast_cancer.csv", 1),
}
DATASETS = tuple(_FILES)
_RIDGE_PENALTY = 10
_OPTIONAL = {"optional": True}  # A run folder leaves such a field out while it is at its default.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Classification(TabularEnvironment, kind="classification"):
    """A labelled table as a bandit: a round draws one row, and the action is a label.

    Each policy is the softmax of its sharpness times the scores of a ridge classifier, which is fitted to a random
    share of the rows. The true values are exact means over the rows. It also has the attributes of `Environment`.

    Attributes:
        dataset: One of scikit-learn's bundled sets: "digits", "iris", "wine" or "breast_cancer". It is "digits" if
            you give no table of your own.
        features: Your own table of numbers, shaped (rows, columns). A data frame may also have categories and blanks.
        labels: The label of each of its rows. A row whose label is missing, such as None, NaN or "?", is left out.
        logging_share: The share of the rows to which the logging policy's classifier is fitted.
        target_share: The same, for the target policy.
        logging_sharpness: The factor on the logging policy's scores. At 0, the policy is uniform, and at `inf`, it
            plays the best-scored label.
        target_sharpness: The same, for the target policy.
        label_noise: The probability that a wrong label pays 1, and that the right one pays 0.
        problem_seed: The seed that picks the rows for each classifier.
        logging_exploration: The logging policy's share of uniform play.
        target_exploration: The same, for the target policy.
        fitting_share: Set this share of the rows aside for the classifiers, and log only the others. `logging_share`
            and `target_share` are then shares of the rows that are set aside. At 0, every row serves both ends.

    Example:
        >>> import dcips_jax as dc
        >>> table = dc.Classification(features=[[0], [1], [2], [3]], labels=["low", "low", "high", "high"])
        >>> target, logging = table.true_values()
        >>> round(logging, 2)
        0.5
    """

    dataset: str | None = None
    # A study file converts each value to its field's type, and leaves it as it is only for `Any`.
    features: Any = static(None, repr=False)
    labels: Any = static(None, repr=False)
    logging_share: float = static(0.05)
    target_share: float = static(0.5)
    logging_sharpness: float = 3.0
    target_sharpness: float = 10.0
    label_noise: float = 0.1
    problem_seed: int = 0
    logging_exploration: float = dataclasses.field(default=0.0, metadata=_OPTIONAL)
    target_exploration: float = dataclasses.field(default=0.0, metadata=_OPTIONAL)
    fitting_share: float = dataclasses.field(default=0.0, metadata=_OPTIONAL | STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.features is None and self.labels is None:
            self._set(dataset=check_choice("dataset", self.dataset or "digits", DATASETS))
        elif self.dataset is not None:
            raise InputError("Both a dataset and a table of your own are given; keep one.")
        else:
            features, labels = _check_table(self.features, self.labels)
            self._set(features=features, labels=labels)

        for policy in ("logging", "target"):
            self._check_number(f"{policy}_share", 0, 1)
            self._check_number(f"{policy}_sharpness", -np.inf, np.inf)
            self._check_number(f"{policy}_exploration", 0, 1)
        self._check_number("fitting_share", 0, 1)
        self._check_number("label_noise", 0, 1)
        self._check_integer("problem_seed", 0, MAX_PROBLEM_SEED)

    def _labelled_table(self) -> tuple[np.ndarray, np.ndarray]:
        if self.dataset:
            return _bundled(self.dataset)
        return self.features, self.labels

    def _steering_fields(self) -> tuple[str, ...]:
        return "logging_sharpness", "logging_exploration", "label_noise"

    def _split_rows(self, random: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
        """The rows that the classifiers may be fitted to, and those that are logged."""
        _, labels = self._labelled_table()
        if self.fitting_share == 0:
            return np.arange(len(labels)), np.arange(len(labels))

        count = round(self.fitting_share * len(labels))
        if count == len(labels):
            raise InputError(f"fitting_share is {self.fitting_share:g}, which leaves no row to log; lower it.")
        shuffled = random.permutation(len(labels))
        return shuffled[:count], shuffled[count:]

    def make_features(self) -> np.ndarray:
        features, _ = self._labelled_table()
        _, logged = self._split_rows(np.random.RandomState(self.problem_seed))
        return features[logged].astype(np.float32)

    def make_problem(self) -> FiniteProblem:
        features, labels = self._labelled_table()
        design = _design_matrix(features)
        is_right = labels[:, None] == np.arange(labels.max() + 1)
        random = np.random.RandomState(self.problem_seed)
        fitting, logged = self._split_rows(random)

        def policy(share: float, sharpness: float, exploration: float) -> AnyArray:
            count = round(share * len(fitting))
            rows = random.permutation(fitting)[:count]
            coefficients = _fit_ridge(design[rows], is_right[rows])
            return exploring_softmax(design[logged] @ coefficients, sharpness, exploration)

        logging = policy(self.logging_share, self.logging_sharpness, self.logging_exploration)
        target = policy(self.target_share, self.target_sharpness, self.target_exploration)
        rewards = self.label_noise + (1 - 2 * self.label_noise) * is_right[logged].astype(float)

        # A bandit has one position.
        return FiniteProblem(logging=logging[:, None], target=target[:, None], rewards=rewards[:, None])


def _design_matrix(features: np.ndarray) -> np.ndarray:
    """The standardised features, and a last column of ones."""
    spread = features.std(0)
    standardised = (features - features.mean(0)) / np.where(spread > 0, spread, 1)
    return np.column_stack([standardised, np.ones(len(features))])


def _fit_ridge(design: np.ndarray, is_right: np.ndarray) -> np.ndarray:
    """Coefficients shaped (columns, labels), from (rows, columns) and (rows, labels)."""
    penalty = _RIDGE_PENALTY * np.eye(design.shape[1])
    return np.linalg.solve(design.T @ design + penalty, design.T @ is_right)


def _check_table(given_features: object, given_labels: object) -> tuple[np.ndarray, np.ndarray]:
    """The features as floats, and the labels as numbers from 0."""
    features, labels = _as_arrays(given_features, given_labels)
    if not np.isfinite(features).all():
        raise InputError("features holds missing or infinite values; fill them, or give a data frame with the blanks.")
    check_integer("The number of feature columns", features.shape[1], 1, MAX_FEATURES)

    names, first_rows, codes = np.unique(labels.astype(str), return_index=True, return_inverse=True)
    check_integer("The number of distinct labels", len(names), 2, MAX_ACTIONS)
    check_cells(len(codes), 1, len(names))

    # Labels are numbered in order of appearance, so that their names do not matter.
    numbers = first_rows.argsort().argsort()
    return features, numbers[codes]


def _as_arrays(given_features: object, given_labels: object) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a label. The readers of tables are slow to import, and plain numbers need none."""
    columns = getattr(given_features, "columns", None)  # A data frame has them.
    try:
        features = np.array(given_features, dtype=np.float64) if columns is None else np.asarray(given_features)
        labels = np.asarray(given_labels)
    except (TypeError, ValueError) as error:
        raise InputError(f"features must be a table of numbers, and labels a flat list: {error}.") from None
    if features.ndim != 2 or labels.shape != features.shape[:1]:
        raise InputError(
            f"features has shape {features.shape} and labels {labels.shape}; give (rows, columns) and (rows,)."
        )

    is_labelled = np.ones(len(labels), bool)
    if labels.dtype.kind not in "biu" and len(labels):
        from dcips_jax.tables.labels import find_labelled_values

        is_labelled = find_labelled_values(labels)
    if columns is not None:
        from dcips_jax.tables.features import features_of_frame

        names = [str(column) for column in columns]
        return features_of_frame(given_features, names, is_labelled), labels[is_labelled]
    return features[is_labelled], labels[is_labelled]


@functools.cache
def _bundled(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Its features and its labels. Importing scikit-learn takes a second, so its file is read without that."""
    package = importlib.util.find_spec("sklearn")
    if package is None:
        raise missing_extra(f"The dataset {name!r}", "datasets")

    file, header_lines = _FILES[name]
    path = Path(str(package.origin)).parent / "datasets" / "data" / file
    try:
        table = np.loadtxt(path, delimiter=",", skiprows=header_lines)
    except (OSError, ValueError):  # The file is private to scikit-learn, which may move it.
        from sklearn import datasets

        return getattr(datasets, f"load_{name}")(return_X_y=True)
    return table[:, :-1], table[:, -1].astype(int)
