"""What a column's name and the form of its values say of whether it is the id of a user or of an event."""

import re

import polars as pl

from dcips_jax.tables.source import as_names, holds_names, normalise

_ID_ENDINGS = "id|uuid|hash|key"
_USERS = "user|customer|visitor|member|account|client|session|device|cookie|player|patient|subject|participant|person"
_USER_ID = re.compile(rf"({_USERS})({_ID_ENDINGS})|user|uid|customer|visitor")

# Rows that share one of these are alike for an innocent reason. A numbered column, such as x3, is a feature too.
_THINGS = (
    "action|ad|arm|article|asin|banner|brand|campaign|content|creative|doc|document|item|listing|movie|offer|page"
    "|product|query|seller|shop|sku|song|store|title|track|url|variant|video"
)
_FEATURES = (
    "area|bin|bucket|cat|category|cell|city|class|context|country|feat|feature|genre|group|kind|label|level|model"
    "|postal|postcode|region|segment|state|stratum|topic|type|version|x|zip|zipcode"
)
_TIMES = "at|date|datetime|day|dt|hour|minute|month|second|time|timestamp|ts|week|year"
_SUFFIXES = f"{_ID_ENDINGS}|code|idx|index|name|no|number"

_FRACTION = r"^[+-]?\d*[.,]\d+(e[+-]?\d+)?%?$"
_NESTED = r"^[\[{].*[\]:]"  # A JSON array or object, but not a GUID in braces.
_TIME = r"^(\d{4}-\d\d-\d\d|\d\d?:\d\d|\d{1,4}[/.]\d\d?[/.]\d{1,4}( |$))"


def names_a_user(column: str) -> bool:
    last_field = column.rpartition(".")[2]
    return any(_USER_ID.fullmatch(normalise(name)) for name in (column, last_field))


def names_a_feature(column: str) -> bool:
    return column[-1:].isdigit() or _is_about(column, f"{_THINGS}|{_FEATURES}")


def could_be_ids(values: pl.Series) -> bool:
    """Whole numbers, codes that have digits, addresses and times could. Fractions, words and JSON could not."""
    if not holds_names(values):
        return False
    names = as_names(values).drop_nulls()
    has_form = names.str.contains(r"[\d@]") & ~names.str.contains(_FRACTION) & ~names.str.contains(_NESTED)
    return 2 * has_form.sum() > len(names)


def is_time(names: pl.Series) -> bool:
    return _is_about(names.name, _TIMES) or names.head(100).str.contains(_TIME).all()


def _is_about(column: str, nouns: str) -> bool:
    """Whether the name's last word, but for a suffix such as id, is one of the nouns: itemId is, item_view is not."""
    words = " ".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", column)).lower()
    return re.search(rf"\b({nouns})s? ?({_SUFFIXES})?$", words) is not None
