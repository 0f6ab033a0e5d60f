"""Our MSEs under the classification protocol of Cief et al. (arXiv:2405.15332), beside those that they published.

Usage: python -m experiments.published FOLDER [table ...]

The folder holds OpenML's ecoli.csv, vehicle.csv, yeast.csv and optdigits.csv, each with its label last.
"""

import functools
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import special
from sklearn.linear_model import LogisticRegression

import dcips_jax as dc

PUBLISHED = Path(__file__).with_name("published_classification.csv")
TABLES = ("ecoli", "vehicle", "yeast", "optdigits")
TEMPERATURES = (10, -10)
ESTIMATORS = ["dm", "dr", "snips", "beta_ips", "auto", "tuned"]
PROBLEMS = 500
LOGS_PER_PROBLEM = 4
FEW_FEATURES = 20

THEIR_RIDGE = functools.partial(dc.fit_rewards, folds=1, penalty=0.001)


class Problems(NamedTuple):
    """Each array is shaped (problems, logged rows, ...)."""

    features: np.ndarray
    is_right: np.ndarray  # For each label, as are the next two.
    first_probabilities: np.ndarray
    second_probabilities: np.ndarray


def make_problems(features: np.ndarray, labels: np.ndarray, count: int) -> Problems:
    """Each splits the rows in halves, and fits two classifiers to bootstraps of the half that is not logged."""
    rng = np.random.default_rng(0)
    every_label = np.arange(labels.max() + 1)
    zeros = np.zeros((len(every_label), features.shape[1]))

    # They let L-BFGS run until it converges. With few features, Newton's method reaches that optimum far sooner.
    solver = "newton-cholesky" if features.shape[1] <= FEW_FEATURES else "lbfgs"

    def probabilities(fitting: np.ndarray, logged: np.ndarray) -> np.ndarray:
        rows = rng.choice(fitting, len(fitting))
        model = LogisticRegression(solver=solver, max_iter=10**6)
        model.fit(np.r_[features[rows], zeros], np.r_[labels[rows], every_label])
        return model.predict_proba(features[logged])

    problems = []
    for _ in range(count):
        logged, fitting = np.array_split(rng.permutation(len(labels)), 2)
        problem = Problems(
            features=features[logged].astype(np.float32),
            is_right=labels[logged, None] == every_label,
            first_probabilities=probabilities(fitting, logged),
            second_probabilities=probabilities(fitting, logged),
        )
        problems.append(problem)
    return Problems._make(map(np.stack, zip(*problems, strict=True)))


def read_problems(path: Path, count: int = PROBLEMS) -> Problems:
    table = pl.read_csv(path, infer_schema_length=None).drop_nulls()  # The files have blank lines.
    _, labels = np.unique(table[:, -1].to_numpy(), return_inverse=True)
    return make_problems(table[:, :-1].to_numpy().astype(float), labels, count)


def our_mses(problems: Problems, temperature: int, estimators: list[str]) -> pl.DataFrame:
    bandit = dc.Tabular(
        logging_policy=special.softmax(problems.first_probabilities, -1),
        target_policy=special.softmax(temperature * problems.second_probabilities, -1),
        expected_rewards=problems.is_right,
        contexts=problems.features,
        each_row_once=True,
    )
    repetitions = LOGS_PER_PROBLEM * len(problems.features)
    table = dc.compare(bandit, estimators=estimators, prepare=THEIR_RIDGE, repetitions=repetitions).table
    return table.select("estimator", "mse", "mse_se", temperature=temperature)


def beside_published(ours: pl.DataFrame) -> pl.DataFrame:
    """The rows that were published too, with their gaps in combined standard errors."""
    joined = ours.join(pl.read_csv(PUBLISHED), on=["table", "temperature", "estimator"], suffix="_published")
    error = (pl.col("mse_se") ** 2 + pl.col("mse_se_published") ** 2).sqrt()
    return joined.with_columns(gap=(pl.col("mse") - pl.col("mse_published")) / error)


def main(folder: str, *names: str) -> None:
    tables = []
    for name in names or TABLES:
        problems = read_problems(Path(folder) / f"{name}.csv")
        tables += [our_mses(problems, each, ESTIMATORS).with_columns(table=pl.lit(name)) for each in TEMPERATURES]
    ours = pl.concat(tables)

    matched = beside_published(ours)
    print(matched.write_csv(float_precision=2, float_scientific=True))
    print(f"{(matched['gap'].abs() <= 3).sum()} of {matched.height} are within three combined standard errors.\n")

    theirs = pl.read_csv(PUBLISHED).filter(~pl.col("estimator").is_in(ours["estimator"].to_list()))
    both = pl.concat([ours, theirs], how="diagonal_relaxed").filter(pl.col("table").is_in(names or TABLES))
    wide = both.pivot("estimator", index=["temperature", "table"], values="mse").sort(
        "temperature", maintain_order=True
    )
    print(wide.write_csv(float_precision=2, float_scientific=True))

    relative = (pl.exclude("temperature", "table") / pl.col("cross_validation_by_dr")).log().mean().exp()
    print("Over their cross-validation by DR, as geometric means")
    print(wide.group_by("temperature", maintain_order=True).agg(relative).write_csv(float_precision=2))


if __name__ == "__main__":
    main(*sys.argv[1:])
