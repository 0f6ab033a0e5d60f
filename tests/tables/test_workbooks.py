"""The sheet that is read is the log, and a cell that has no true value is never taken for one."""

import zipfile

import pytest
import xlsxwriter

import dcips_jax as dc
from dcips_jax.tables.read import open_table
from dcips_jax.tables.source import ExpectedColumns

HEADER = ["reward", "pscore", "target_propensity", "other"]
LOG = [HEADER, [1, 0.5, 0.25, 1], [0, 0.5, 0.25, 0], [1, 0.5, 0.75, 1], [1, 0.5, 0.75, 1]]
OLD = [HEADER, [0, 0.5, 0.25, 1]]
IPS = (0.5 + 1.5 + 1.5) / 4


def fill(sheet, rows):
    """A cell that is a pair is a formula and its stored value."""
    for number, row in enumerate(rows):
        for column, cell in enumerate(row):
            if isinstance(cell, tuple):
                formula, value = cell
                sheet.write_formula(number, column, formula, None, value)
            else:
                sheet.write(number, column, cell)


@pytest.fixture
def book(tmp_path):
    """Writes a workbook of the sheets that are given by name. The sheet called "hidden" is hidden."""

    def write(**sheets):
        path = tmp_path / "log.xlsx"
        with xlsxwriter.Workbook(path) as workbook:
            for name, rows in sheets.items():
                sheet = workbook.add_worksheet(name)
                if name == "hidden":
                    sheet.hide()
                else:
                    sheet.activate()
                fill(sheet, rows)
        return path

    return write


def evaluate(path):
    result = dc.evaluate(path)
    return result.table["estimate"][0], " ".join(result.warnings)


def test_a_visible_sheet_wins_over_a_hidden_one(book):
    ips, warnings = evaluate(book(hidden=OLD, log=LOG))
    assert ips == IPS
    assert "sheet 'log' is read; more of its sheets have such columns: 'hidden'" in warnings


@pytest.mark.parametrize("summary", [[["reward"], [3]], [["action", "reward", "pscore"], [1, 3, 0.5]]])
def test_a_summary_sheet_does_not_hide_the_log(book, summary):
    ips, warnings = evaluate(book(summary=summary, log=LOG))
    assert ips == IPS
    assert "sheet" not in warnings

    ips, warnings = evaluate(book(summary=summary, hidden=LOG))
    assert ips == IPS
    assert "although it is hidden" in warnings


def test_each_kind_of_notice_has_its_own_code(book):
    path = book(notes=[["text"]], hidden=LOG)
    source = open_table(path, "The log", ExpectedColumns([["reward"]]))
    assert [notice.code for notice in source.notices] == ["hidden-sheet"]

    path = book(one=LOG, two=OLD)
    source = open_table(path, "The log", ExpectedColumns([["reward"]]))
    assert [notice.code for notice in source.notices] == ["other-sheets"]


def test_a_notice_on_a_later_workbook_is_kept(book, tmp_path):
    first = book(log=LOG).rename(tmp_path / "first.xlsx")
    second = book(one=LOG, two=OLD)
    _, warnings = evaluate([first, second])
    assert "more of its sheets" in warnings


@pytest.mark.parametrize("place", [2, 5])
def test_a_row_of_errors_is_refused(book, place):
    errors = [("=NA()", "#N/A")] * 4
    rows = [*LOG[:place], errors, *LOG[place:]]
    with pytest.raises(dc.InputError, match=rf"row {place + 1}, column 'reward': .*nothing but errors \('#N/A'"):
        evaluate(book(notes=[["text"]], log=rows))


@pytest.mark.parametrize("stored", [0, ""])
def test_formulas_that_were_never_calculated_are_refused(book, stored):
    rows = [[(f"=D{number}", stored), *row[1:]] for number, row in enumerate(LOG[1:], 2)]
    with pytest.raises(dc.InputError, match="row 2, column 'reward': the formula was never calculated"):
        evaluate(book(log=[HEADER, *rows]))


def test_a_last_row_of_nothing_but_such_formulas_is_refused(book):
    with pytest.raises(dc.InputError, match="row 6, column 'reward': the formula was never calculated"):
        evaluate(book(log=[*LOG, [("=A2", "")] * 3]))


def test_an_array_formula_fills_more_than_its_own_column(tmp_path):
    header = ["other", *HEADER[:3]]
    row = [1, 0, 0.5, 0.5]
    path = tmp_path / "log.xlsx"
    with xlsxwriter.Workbook(path) as workbook:
        sheet = workbook.add_worksheet()
        fill(sheet, [header, row, row, row])
        sheet.write_array_formula("A2:B4", "{=C2:D4}")
    with pytest.raises(dc.InputError, match="column 'reward': the formula was never calculated"):
        evaluate(path)


@pytest.mark.parametrize("spare", ["user_id", "action"])
def test_a_total_and_a_spare_column_need_no_calculating(book, spare):
    header = [*HEADER[:3], spare]
    rows = [[*row[:3], ("=A1", 0)] for row in LOG[1:]]
    failed_total = [("=SUM(A2:A5)/0", "#DIV/0!")]
    uncalculated_total = [("=SUM(A2:A5)", "")]

    ips, _ = evaluate(book(log=[header, *rows, failed_total, uncalculated_total]))
    assert ips == IPS


def test_formulas_with_values_and_flaws_in_other_cells_do_no_harm(book):
    title = ["Mean", ("=AVERAGE(A:A)", 0)]
    rows = [[("=D1", reward), logging, target, ("=A1", 0)] for reward, logging, target, _ in LOG[1:]]
    dragged_down = [None, None, None, ("=1/0", "#DIV/0!")]

    ips, _ = evaluate(book(log=[title, HEADER, *rows, dragged_down]))
    assert ips == IPS


def test_empty_rows_are_counted_where_the_format_hides_errors(tmp_path):
    def cell(value):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    error = '<table:table-cell table:formula="of:=1/0" office:value-type="string" office:string-value=""/>'
    rows = ["".join(map(cell, row)) for row in LOG]
    rows.insert(2, error * 4)
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)

    with zipfile.ZipFile(tmp_path / "log.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f'<document><table:table table:name="log">{table}</table:table></document>')

    ips, warnings = evaluate(tmp_path / "log.ods")
    assert ips == IPS
    assert "row 3 is left out; 1 such in all" in warnings
