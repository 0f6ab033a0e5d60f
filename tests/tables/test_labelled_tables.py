"""Labelled tables for `classification`, as people and the public collections save them."""

import gzip
import logging

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.io import arff
from sklearn.datasets import dump_svmlight_file

import dcips_jax as dc
from dcips_jax.studies.spec import labelled_table

RNG = np.random.default_rng(0)
FEATURES = RNG.standard_normal((60, 2)).round(2)
LABELS = np.where(FEATURES[:, 0] > 0, "cat", "dog")
CODES = (LABELS[0] != LABELS).astype(int)
PETS = pl.DataFrame({"x": FEATURES[:, 0], "y": FEATURES[:, 1], "kind": LABELS})
ARFF_HEADER = "@relation pets\n@attribute x numeric\n@attribute kind {cat,dog}\n@data\n"


@pytest.fixture
def read(tmp_path, caplog):
    """Save a table, and read it as a study does."""
    caplog.set_level(logging.INFO, "dcips_jax")

    def run(content, **keys):
        if isinstance(content, pl.DataFrame):
            content = content.write_csv()
        (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
        return labelled_table.read(tmp_path, {"table": "table", "label": "kind", **keys})

    return run


def warnings(caplog):
    return [record.code for record in caplog.records if record.levelno == logging.WARNING]


def assert_pets(found):
    np.testing.assert_array_equal(found["features"], FEATURES)
    np.testing.assert_array_equal(found["labels"], CODES)


@pytest.mark.parametrize(
    ("name", "more", "value", "said"),
    [
        ("unknown_labels.csv", "", 0.4919, ["75 of 300 rows have no label ('?')", "225 rows, 2 features and 3 labels"]),
        ("sorted_with_id.csv", "", 0.7340, ["the feature 'Id' looks like a row number", "300 rows, 3 features"]),
        ("sorted_with_id.csv", 'ignore = ["Id"]', 0.5031, ["300 rows, 2 features and 3 labels"]),
        ("trees.arff", "", 0.4796, ["30 rows, 2 features and 3 labels"]),
        ("trees.libsvm", "", 0.4796, ["30 rows, 2 features and 3 labels"]),
    ],
)
def test_a_run_has_the_known_value_and_says_what_it_read(cli, data, tmp_path, name, more, value, said):
    study = f"[environment]\nkind = 'classification'\ntable = '{data / name}'\nlabel = 'kind'\n{more}"
    (tmp_path / "study.toml").write_text(study)
    moments = dc.population_moments(tmp_path / "study.toml", upper=2, lower=2).table
    assert moments["target_value"][0] == pytest.approx(value, abs=5e-5)

    result = cli("sweep", tmp_path / "study.toml", "--upper", 2, "--lower", 2, "--repetitions", 10)
    for words in said:
        assert result.err.count(words) == 1


def test_a_spreadsheets_table_with_some_columns_listed(read):
    table = PETS.select("x", Species="kind", y="y", Remarks=pl.lit("seen"))
    assert_pets(read(table.write_csv(separator=";", decimal_comma=True), label="species", columns=["x", "y"]))


@pytest.mark.parametrize("unknown", ["", " ", "?", "NA", "NaN", "nan", "NULL", "#N/A"])
def test_unlabelled_rows_are_left_out(read, caplog, unknown):
    assert_pets(read(PETS.write_csv() + f"Total,7,{unknown}\n"))
    assert "1 of 61 rows have no label" in caplog.text


@pytest.mark.parametrize(("labels", "unknown"), [(LABELS, None), (LABELS, np.nan), (LABELS, pd.NA), (CODES, np.nan)])
def test_unlabelled_rows_are_left_out_in_python(caplog, labels, unknown):
    found = dc.Classification(features=[[9, 9], *FEATURES], labels=[unknown, *labels])
    assert_pets(vars(found))
    assert warnings(caplog) == ["unlabelled-rows"]


@pytest.mark.parametrize(
    ("labels", "are_alike"),
    [
        (["ash", "Ash"], True),
        (["red oak", "red  oak"], True),
        (["Iris-setosa", "Iris setosa"], True),
        (["<=50K", "<=50K."], True),
        (["1", "01"], True),
        (["ash", "\x00ash"], True),
        (["<=50K", ">50K"], False),
        (["-1", "1"], False),
        (["1.5", "15"], False),
        (["+", "-"], False),
        (["none", "Na"], False),
    ],
)
def test_labels_that_are_nearly_alike_are_kept_apart_with_a_warning(read, caplog, labels, are_alike):
    found = read(PETS.with_columns(kind=np.take(labels, CODES)))
    assert_pets(found)
    assert warnings(caplog) == ["similar-labels"] * are_alike


@pytest.mark.parametrize("slip", ["cta", "<b>cat</b>", "\x1b[32mcat\x1b[0m", "cat\tor dog"])
def test_a_slip_in_one_label_is_named(read, caplog, slip):
    read(PETS.with_columns(kind=pl.Series([*LABELS[:-1], slip])))
    assert warnings(caplog) == ["stray-labels"]
    assert repr(slip) in caplog.text


@pytest.mark.parametrize("counts", [[29, 29, 2], [3, 2, 1] * 10])
def test_a_rare_label_that_repeats_or_is_among_its_like_is_no_slip(read, caplog, counts):
    read(PETS.with_columns(kind=np.repeat(np.arange(len(counts)), counts)))
    assert not warnings(caplog)


def test_a_measurement_as_the_label_gets_a_warning(read, caplog):
    read(PETS, label=2)
    assert warnings(caplog) == ["measured-labels"]


@pytest.mark.parametrize(
    ("name", "values", "is_warned"),
    [
        ("n", np.arange(60), True),
        ("n", 1000 - 7 * np.arange(60), True),
        ("n", RNG.permutation(60), True),
        ("ID", RNG.integers(10**6, size=60), True),
        ("n", RNG.integers(10**6, size=60), False),
        ("n", np.arange(60) // 3, False),
        ("n", np.sort(RNG.random(60)), False),
    ],
)
def test_a_row_number_is_named(read, caplog, name, values, is_warned):
    table = PETS.with_columns(pl.Series(name, values))
    read(table)
    dc.Classification(features=table.drop("kind"), labels=LABELS)
    assert caplog.text.count(f"the feature {name!r} looks like a row number") == 2 * is_warned


@pytest.mark.parametrize("has_header", [False, True])
@pytest.mark.parametrize(
    ("start", "separator", "end"),
    [("", ",", ""), ("", ", ", ","), ("", "\t", ""), ("", ";", ";"), ("", " ", ""), ("  ", "   ", " ")],
)
def test_a_label_by_its_position(read, caplog, has_header, start, separator, end):
    rows = [PETS.columns] * has_header + PETS.rows()
    text = "".join(start + separator.join(map(str, row)) + end + "\n" for row in rows)
    for title in ("", "|Pets\n\n"):
        assert_pets(read(title + text, label=-1))
        assert_pets(read(title + text, label=3))
    assert not warnings(caplog)


@pytest.mark.parametrize(
    "row", ["Action|Comedy,{},{},{}", '"a;b",{},{},{}', '"a b"  {}  {}\t{}', "a b c,{},{},{}", "2:30, {}, {}, {}"]
)
def test_a_separator_within_a_cell_is_none(read, row):
    assert_pets(read("\n".join(row.format(*cells) for cells in PETS.rows()), label=-1, ignore=[1]))


def test_stray_tabs_and_short_first_rows(read, caplog):
    assert_pets(read(PETS.write_csv(separator="\t", include_header=False).replace("\t", "\t\t", 3), label=-1))
    assert_pets(read("1,2\n" + PETS.write_csv(include_header=False), label=-1))
    assert warnings(caplog) == ["short-rows", "unlabelled-rows"]


def test_a_table_of_words_without_a_header_keeps_its_first_row(read):
    found = read("e,x,s\np,x,y\ne,b,s\np,b,?\n", label=1, ignore=[2])
    assert found["labels"].tolist() == [0, 1, 0, 1]
    assert found["features"].tolist() == [[1, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1]]


def test_a_first_line_that_may_be_either_is_settled_by_the_user(read):
    text = "400,410,kind\n" + PETS.write_csv(include_header=False)
    with pytest.raises(dc.InputError, match="line 1 may be a header or a row of data"):
        read(text, label=-1)
    assert_pets(read(text, label=-1, header=True))
    assert len(read(text, label=-1, header=False)["labels"]) == 61


def test_categories_and_missing_numbers_are_spelt_out_as_pandas_does(read, caplog):
    colours = RNG.choice(["red", "green", "blue"], 60)
    table = PETS.with_columns(x=pl.when(pl.col("y") > -1).then("x"), colour=colours, region=RNG.integers(3, size=60))
    frame = pd.DataFrame(table.drop("kind").to_dict(as_series=False)).astype({"region": str})
    expected = pd.get_dummies(frame.assign(is_missing=frame["x"].isna(), x=frame["x"].fillna(frame["x"].mean())))
    value = dc.Classification(features=expected.to_numpy(float), labels=LABELS).true_values()

    found = read(table.write_csv(null_value="?"), categorical=["region"])
    assert found["features"].shape == expected.shape
    assert dc.Classification(**found).true_values() == pytest.approx(value)
    assert f"categories: 'colour', 'region'. Missing numbers: {table['x'].null_count()}." in caplog.text

    frame["region"] = "region " + frame["region"]
    assert dc.Classification(features=frame, labels=LABELS).true_values() == pytest.approx(value)


def test_names_are_left_out_and_words_among_a_few_numbers_are_categories(read, caplog):
    assert_pets(read(PETS.with_columns(name=pl.format("pet {}", pl.int_range(60)))))
    assert read(PETS.with_columns(doors=np.resize(["2", "4", "5more"], 60)))["features"].shape == (60, 5)
    assert warnings(caplog) == ["names-left-out", "words-among-numbers"]


def test_arff_equals_what_scipy_reads(read, data):
    rows, _ = arff.loadarff(data / "trees.arff")
    found = read(gzip.compress((data / "trees.arff").read_bytes()), label=None)
    np.testing.assert_array_equal(found["features"], np.column_stack([rows["x1"], rows["x2"]]))
    np.testing.assert_array_equal(found["labels"], pd.factorize(rows["kind"])[0])


@pytest.mark.parametrize(
    "rows",
    [
        "1.5, 1, 'a, b' % The first.\n?,2,\"it's\"\n0 2 'it\\'s'\n\n% The last.\n4,1,?\n",
        "{0 1.5}\n{0 ?, 1 2, 2 \"it's\"}\n{1 2,2 'it\\'s'}\n{0 4, 2 ?}\n",
    ],
    ids=["dense", "sparse"],
)
def test_arff_with_quotes_comments_codes_and_missing_values(read, rows):
    header = (
        "% A remark.\n@RELATION 'a b'\n\n@ATTRIBUTE 'x y' REAL\n@attribute code{1, 2}\n"
        "@attribute kind {'a, b', \"it's\"}\n@DATA\n"
    )
    found = read(header + rows)
    assert found["features"].tolist() == [[1.5, 0, 1, 0], [0.75, 1, 0, 1], [0, 0, 0, 1]]
    assert found["labels"].tolist() == [0, 1, 1]


@pytest.mark.parametrize("options", [{}, {"zero_based": False}, {"comment": "Pets", "query_id": np.ones(60, int)}])
def test_libsvm_as_scikit_learn_writes_it(read, tmp_path, options):
    features = np.where(FEATURES > 0, FEATURES, 0)
    dump_svmlight_file(features, 2 * CODES - 1, str(tmp_path / "saved"), **options)
    found = read((tmp_path / "saved").read_bytes())
    np.testing.assert_allclose(found["features"], features)
    np.testing.assert_array_equal(found["labels"], CODES)


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        (PETS.write_csv() + "1.2.3,0,cat\n", {}, "line 62, column 'x': a word among numbers"),
        (PETS.write_csv() + "inf,0,cat\n", {}, "line 62, column 'x': not a finite number"),
        (PETS.write_csv(include_header=False), {}, "has no header.*label = -1"),
        (PETS, {"header": False}, "give the label's position"),
        (PETS, {"label": 0}, "no column at position 0; give 1 to 3"),
        ("0,1,2\n5,6,a\n7,8,b\n", {"label": 2}, "has '1' at position 2, and another column named '2'"),
        (PETS, {"label": 1.5}, "Give labelled data as"),
        (PETS, {"ignore": ["z"]}, "has no column 'z'"),
        ("x,x,kind\n1,2,a\n", {}, "2 columns called 'x'"),
        ("x,kind\n1,?\n2,\n", {}, "has no label in any row"),
        ("", {"label": -1}, "has no line with several cells"),
        (ARFF_HEADER, {}, "no rows"),
        (ARFF_HEADER.replace("@data", ""), {}, "has no line @data"),
        (ARFF_HEADER.replace("numeric", "relational"), {}, "line 2: not an @attribute"),
        (ARFF_HEADER + "1,cat\n2,dog,7\n", {}, "line 6: not 2 values"),
        (ARFF_HEADER + "1,cat\n2,do", {}, "line 6: the value of 'kind' is not one that"),
        (ARFF_HEADER + "1,cat\nx,dog", {}, "line 6: the value of 'x' is not a number"),
        (ARFF_HEADER + "{0 1}\n{2 1}", {}, "line 6: an index is beyond"),
        (ARFF_HEADER + "{0 1}\n{0 1, 1}", {}, "line 6: not pairs"),
        (ARFF_HEADER + "{0 1}\n{0 1", {}, "line 6: not a row in braces"),
        ("1 1:0.5\n2 1:", {}, "line 2: not one label"),
        ("1 1:0.5\n1,2 1:1\n", {}, "line 2: not one label"),
        ("1 1:0.5\n2 1:1 1:2\n", {}, "line 2: an index is given twice"),
        ("1 1:0.5\n2 1:0,5\n", {}, "line 2: feature 1 is not a number"),
        ("1 1:0.5\n2 3000000:1\n", {}, "3,000,000 features. The limits are 5,000"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused(read, content, keys, cause):
    with pytest.raises(dc.InputError, match=cause):
        read(content, **keys)
