"""What a column's name and the form of its values say of whether it is the id of a user or of an event."""

import re

import polars as pl

from dcips_jax.tables.source import normalise

_ID_ENDINGS = "id|uuid|hash|key"
_USERS = "user|customer|visitor|member|account|client|session|device|cookie|player|patient|subject|participant|person"
_USER_ID = re.compile(rf"({_USERS})({_ID_ENDINGS})|user|username|uid|customer|visitor")

# Rows that share one of these are alike for an innocent reason.
_THINGS = (
    "action|ad|advertiser|app|arm|article|asin|banner|brand|campaign|channel|content|creative|doc|document|domain"
    "|hotel|item|listing|merchant|movie|offer|page|placement|product|publisher|query|seller|shop|site|sku|song|store"
    "|title|track|url|variant|video"
)
_FEATURES = (
    "area|bin|browser|bucket|cat|category|cell|city|class|context|country|department|feat|feature|genre|group|kind"
    "|label|language|level|market|model|os|postal|postcode|region|segment|state|stratum|topic|type|version|x|zip"
)
_NUMBERED = re.compile(r"([a-z]|col|var|dim)[_ ]?\d+", re.IGNORECASE)  # Such as x3.
_TIMES = "at|date|datetime|day|dt|hour|minute|month|second|time|timestamp|ts|week|year"
_SUFFIXES = f"{_ID_ENDINGS}|code|idx|index|name|no|number"

_FRACTION = r"^[+-]?\d*[.,]\d*[1-9]\d*(e[+-]?\d+)?%?$"
_NESTED = r"^[\[{].*[\]:]"  # A JSON array or object, but not a GUID in braces.
TIME_MARK = "time "  # It stands before the number of a stored date or time.
_TIME = "^" + TIME_MARK + r"|^(\d{4}-\d\d-\d\d|\d\d?:\d\d|\d{1,4}[/.]\d\d?[/.]\d{1,4}( |$))"


def names_a_user(column: str) -> bool:
    last_field = column.rpartition(".")[2]
    return any(_USER_ID.fullmatch(normalise(name)) for name in (column, last_field))


def hints_at_a_user(column: str) -> bool:
    """A subject, say, may be a person or the subject of an e-mail."""
    return _is_about(column, f"{_USERS}|household|respondent|student")


def names_a_feature(column: str) -> bool:
    return _NUMBERED.fullmatch(column) is not None or _is_about(column, f"{_THINGS}|{_FEATURES}")


def could_be_ids(values: pl.Series) -> bool:
    """Of text: whole numbers, codes that have digits, addresses and times could. Fractions, words and JSON not."""
    names = values.drop_nulls().str.strip_chars()
    has_form = names.str.contains(r"[\d@]") & ~names.str.contains(_FRACTION) & ~names.str.contains(_NESTED)
    return 2 * has_form.sum() > len(names)


def is_time(column: str, values: pl.Series) -> bool:
    return _is_about(column, _TIMES) or values.head(100).str.contains(_TIME).all()


def _is_about(column: str, nouns: str) -> bool:
    """Whether the name's last word, but for a suffix such as id, is one of the nouns: itemId is, item_view is not."""
    words = " ".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", column)).lower()
    return re.search(rf"\b({nouns})s? ?({_SUFFIXES})?$", words) is not None
