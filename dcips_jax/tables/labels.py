"""A column of class labels: which rows have none, and which labels may be mistakes."""

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, warn

# The case counts, since Na may be sodium. Public tables have classes called "none" and "-", so those are labels.
_UNKNOWN = ["", "?", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N"]
_MOST_FRACTIONS = 10  # More labels such as 0.37 are a measurement, and no ratings.
_COMMON = 10  # Where most labels have so many rows, one with a single row stands out.
_SHOWN = 10
_SHOWN_CHARACTERS = 40


def find_labelled(labels: pl.Series, name: str) -> np.ndarray:
    """Whether each row has a label. `labels` is text, and `name` is what the warnings call it."""
    cells = labels.fill_null("").str.strip_chars()
    is_unknown = cells.is_in(_UNKNOWN)
    if is_unknown.all():
        raise InputError(f"{name} has no label in any row.")
    if is_unknown.any():
        spellings = in_words(cells.filter(is_unknown).unique(maintain_order=True).to_list())
        warn(
            "unlabelled-rows",
            f"{name}: {is_unknown.sum():,} of {len(labels):,} rows have no label ({spellings}), and are left out. If "
            "that is a label, give it another name.",
        )

    known = labels.filter(~is_unknown)
    distinct = known.unique(maintain_order=True)
    _warn_of_look_alikes(distinct, name)
    _warn_of_strays(known, name)
    if (distinct.cast(pl.Float64, strict=False) % 1 != 0).sum() > _MOST_FRACTIONS:
        warn("measured-labels", f"{name} looks like a measurement. Each of its {len(distinct):,} values is a label.")
    return ~is_unknown.to_numpy()


def find_labelled_values(labels: np.ndarray) -> np.ndarray:
    """The same for labels of any type that are given in Python."""
    text = [None if label is None else str(label) for label in labels.tolist()]
    return find_labelled(pl.Series(text, dtype=pl.String), "labels")


def in_words(names: list[str]) -> str:
    """The first few names, in quotes."""
    shown = ", ".join(repr(name[:_SHOWN_CHARACTERS]) for name in names[:_SHOWN])
    return f"{shown} and {len(names) - _SHOWN:,} more" if len(names) > _SHOWN else shown


def _warn_of_look_alikes(distinct: pl.Series, name: str) -> None:
    # A number's sign and point do count.
    number = distinct.cast(pl.Float64, strict=False).cast(pl.String)
    letters = distinct.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[\s\p{P}\p{Cc}\p{Cf}]", "")
    spellings = pl.DataFrame({"label": distinct, "bare": number.fill_null(letters)})

    groups = spellings.group_by("bare", maintain_order=True).agg("label").filter(pl.col("label").list.len() > 1)
    for alike in groups["label"].head(_SHOWN).to_list():
        warn(
            "similar-labels",
            f"{name}: the labels {in_words(alike)} differ only in case, spacing or punctuation, and each is an action "
            "of its own. If they are one label, spell them alike.",
        )


def _warn_of_strays(labels: pl.Series, name: str) -> None:
    """A slip in one cell, of whatever kind, makes a label that no other row has."""
    strays = labels.filter(labels.is_unique())
    if len(strays) and np.median(labels.unique_counts().to_numpy()) >= _COMMON:
        warn(
            "stray-labels",
            f"{name}: only one row has each of these labels, and each is an action of its own: "
            f"{in_words(strays.to_list())}. Correct any that is a slip.",
        )
