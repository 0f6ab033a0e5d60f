"""A column of times, as programs and people save it."""

import datetime
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc
from dcips_jax.logs.reading import read_log
from dcips_jax.logs.schema.options import ReadOptions
from dcips_jax.logs.schema.roles import Derived

DAYS = ["2026-02-27", "2026-03-01", "2026-03-14"]
MOMENTS = pl.Series(["2026-03-14 23:30", "2026-02-27 00:10", "2026-03-01 12:45", "2026-03-14 01:00"]).str.to_datetime()


def read(times):
    log = pl.DataFrame({"when": times}).with_columns(reward=1, w=1.0)
    return read_log(log, ReadOptions(columns={"weight": "w", "time": "when"}))


def names(log):
    return [log.periods.name(period) for period in range(len(log.periods.starts))]


def periods_of_rows(log):
    return next(log.spool.read([Derived.PERIOD]))[Derived.PERIOD].tolist()


SPELLINGS = [
    *("%F", "%F %T", "%FT%T%.3fZ", "%FT%T+09:00", " %Y/%m/%d %H:%M ", "%d.%m.%Y", "%d.%m.%y %H:%M", "%d/%m/%Y"),
    *("%-m/%-d/%Y %-I:%M:%S %p", "%-m/%-d/%y", "%d-%b-%y", "%B %-d, %Y", "%-d %B %Y", "%s"),
]
STORED = [
    MOMENTS,
    MOMENTS.dt.date(),
    MOMENTS.dt.cast_time_unit("ns").dt.replace_time_zone("Asia/Tokyo"),
    *(MOMENTS.dt.epoch(unit) for unit in ("s", "ms", "us", "ns")),
    MOMENTS.dt.epoch("s") + 0.25,
    MOMENTS.dt.strftime("%F").cast(pl.Categorical),
]


@pytest.mark.parametrize("times", [*STORED, *map(MOMENTS.dt.strftime, SPELLINGS)])
def test_every_spelling_gives_the_same_days(times):
    log = read(times)
    assert names(log) == DAYS
    assert periods_of_rows(log) == [2, 0, 1, 2]
    assert not log.notices


def test_a_short_log_is_cut_into_hours_unless_it_has_only_dates():
    assert names(read(["3/14/2026 12:10 AM", "3/14/2026 12:10 PM", "3/15/2026 1:00 PM"])) == [
        "2026-03-14 00:00",
        "2026-03-14 12:00",
        "2026-03-15 13:00",
    ]
    assert names(read(["2026-03-14", "2026-03-15"])) == ["2026-03-14", "2026-03-15"]


@pytest.mark.parametrize("numbers", [[10, 9, 20260301], ["10", "9", "20260301"], [10.5, 9.0, 20260301.9]])
def test_period_numbers_are_in_the_order_of_their_size(numbers):
    log = read(numbers)
    assert names(log) == ["9", "10", "20260301"]
    assert periods_of_rows(log) == [1, 0, 2]


@pytest.mark.parametrize("clock", ["", "%H", "%H%M", "%H%M%S"])
def test_dates_as_plain_digits_are_cut_into_days(clock):
    assert names(read(MOMENTS.dt.strftime("%Y%m%d" + clock))) == DAYS


@pytest.mark.parametrize("start", [0, 14_102_100, 20_260_100])
def test_numbers_of_rounds_are_cut_into_spans(start):
    log = read(range(start, start + 3000))
    assert periods_of_rows(log) == [number // 100 for number in range(3000)]


def test_a_week_of_hours_as_digits_is_seven_days():
    hours = [int(f"1410{day}{hour:02}") for day in range(21, 28) for hour in range(24)]
    assert names(read(hours)) == [f"2014-10-{day}" for day in range(21, 28)]


@pytest.mark.parametrize("afternoon", [" PM", " p.m.", "\u202fPM", "\xa0p.\xa0m.", "pm", " PM UTC", " PM +00:00"])
@pytest.mark.parametrize("date", ["2026-03-14", "3/14/2026,"])
def test_the_afternoon_is_not_the_morning(date, afternoon):
    assert names(read([f"{date} 03:59:56{afternoon}", f"{date} 12:10:00{afternoon}"])) == [
        "2026-03-14 12:00",
        "2026-03-14 15:00",
    ]


RARER_ZONES = ["MESZ", "est", "Eastern", "Pacific Time (US & Canada)", "(UTC+01:00)", "-0300 -03", "+0100 CET m=+0.01"]


@pytest.mark.parametrize(
    "zone", ["PST", "AMT", "HKT", "America/Lima", "Pacific Standard Time", "(CET)", "Uhr", *RARER_ZONES]
)
def test_the_name_of_a_zone_is_not_taken_for_a_half_of_the_day(zone):
    assert names(read([f"2026-03-14 03:59 {zone}", f"2026-03-14 12:10 {zone}"])) == [
        "2026-03-14 03:00",
        "2026-03-14 12:00",
    ]


@pytest.mark.parametrize(
    ("dates", "first", "last"),
    [
        (["26-03-30", "26-03-31", "26-04-01"], "2026-03-30", "2026-04-01"),
        (["26.03.22", "26.03.23"], "2026-03-22", "2026-03-23"),
        (["25/12/31", "26/01/01"], "2025-12-31", "2026-01-01"),
        (["30-03-26", "31-03-26", "01-04-26"], "2026-03-30", "2026-04-01"),
        (["31-Mar-24", "30-Jun-24", "30-Sep-24", "31-Dec-24", "31-Mar-25"], "2024-03-31", "2025-03-31"),
        ([f"15.{month:02}.{year}" for year in range(10, 26) for month in range(1, 13)], "2010-01-15", "2025-12-15"),
        (["26-Mar-30", "26-Mar-31", "26-Apr-01"], "2026-03-30", "2026-04-01"),
        (["14-Mar-26"], "2026-03-14", "2026-03-14"),
        (["12/31/99", "01/01/00"], "1999-12-31", "2000-01-01"),
        (["01.11.25", "01.12.25", "01.01.26"], "2025-11-01", "2026-01-01"),
        (["25-02-01", "25-08-01", "26-02-01"], "2025-02-01", "2026-02-01"),
    ],
)
def test_a_year_of_two_digits_is_found_at_either_end(dates, first, last):
    found = names(read(dates))
    assert (found[0], found[-1]) == (first, last)


@pytest.mark.parametrize(
    ("times", "periods"),
    [
        (["2026-03-14 09-05", "2026-03-14 10-55"], ["2026-03-14 09:00", "2026-03-14 10:00"]),
        (["2026-03-10_00_00", "2026-03-11_00_00"], ["2026-03-10", "2026-03-11"]),
        (["2026-03", "2026-04"], ["2026-03-01", "2026-04-01"]),
        (["2026-03-10", "2026-03-14 10:00 EST"], ["2026-03-10", "2026-03-14"]),
        ([19991231, 20000101], ["1999-12-31", "2000-01-01"]),
        ([31032024, 1042024], ["2024-03-31", "2024-04-01"]),
        ([11012023, 11142023], ["2023-11-01", "2023-11-14"]),
        ([14102000, 14102001, 14102002], ["2014-10-20 00:00", "2014-10-20 01:00", "2014-10-20 02:00"]),
    ],
)
def test_spellings_that_look_like_others(times, periods):
    assert names(read(times)) == periods


def written_in(zones, instants, spelling):
    """Each instant on the clock of one of the zones, in turn."""
    clocks = [instants.dt.convert_time_zone(zone).dt.strftime(spelling) for zone in zones]
    return [clocks[row % len(zones)][row] for row in range(len(instants))]


def every_hour(start, days):
    start = datetime.datetime.fromisoformat(start)
    return pl.datetime_range(start, start + datetime.timedelta(days), "1h", closed="left", eager=True)


@pytest.mark.parametrize("zones", [["Asia/Tokyo", "America/Los_Angeles", "UTC"], ["Europe/London", "Europe/Paris"]])
def test_a_week_from_several_zones_is_seven_days_of_utc(zones):
    log = read(written_in(zones, every_hour("2026-03-02T00:00Z", days=7), "%FT%T%:z"))
    assert periods_of_rows(log) == [hour // 24 for hour in range(7 * 24)]
    assert [notice.code for notice in log.notices] == ["several-zones"]


def test_shards_from_several_zones_are_put_on_one_clock(tmp_path):
    instants = every_hour("2026-03-02T00:30Z", days=7)
    for number, zone in enumerate(["Asia/Kolkata", "America/Los_Angeles"]):
        shard = pl.DataFrame({"when": written_in([zone], instants, "%FT%T%:z")}).with_columns(reward=1, w=1.0)
        shard.write_csv(tmp_path / f"{number}.csv")
    log = read_log(tmp_path, ReadOptions(columns={"weight": "w", "time": "when"}))
    assert periods_of_rows(log) == 2 * [hour // 24 for hour in range(7 * 24)]


@pytest.mark.parametrize("zone", ["Europe/London", "Europe/Berlin", "America/New_York"])
@pytest.mark.parametrize("spelling", ["%FT%T%:z", "%F %T %Z"])
def test_summer_time_is_no_other_zone(zone, spelling):
    instants = every_hour("2026-01-01T00:00Z", days=365)
    days = instants.dt.convert_time_zone(zone).dt.date()
    log = read(written_in([zone], instants, spelling))
    assert [names(log)[period] for period in periods_of_rows(log)[::7]] == days.cast(pl.String).to_list()[::7]
    assert not log.notices


#: Each example in the manual, and how to write any time so.
LISTED_SPELLINGS = {
    "2026-03-14": "%F",
    "2026-03-14 15:59:56": "%F %T",
    "2026-03-14T15:59:56.250Z": "%FT%T%.3fZ",
    "20260314T155956Z": "%Y%m%dT%H%M%SZ",
    "2026/03/14": "%Y/%m/%d",
    "14.03.2026": "%d.%m.%Y",
    "14/03/2026": "%d/%m/%Y",
    "3/14/26": "%-m/%-d/%y",
    "26-03-14": "%y-%m-%d",
    "14-Mar-2026": "%d-%b-%Y",
    "March 14, 2026": "%B %-d, %Y",
    "14.03.2026 15:59": "%d.%m.%Y %H:%M",
    "2026-03-14 03:59:56 PM": "%F %I:%M:%S %p",
    "3/14/2026, 3:59 p.m.": "%-m/%-d/%Y, %-I:%M %P.",
    "2026-03-14T15:59:56+05:30": "%FT%T%:z",
    "2026-03-14 15:59:56 -0800": "%F %T %z",
    "Sat, 14 Mar 2026 15:59:56 GMT": "%a, %d %b %Y %T GMT",
    "1773503996": "%s",
    "1773503996000": "%s000",
    "20260314": "%Y%m%d",
    "14032026": "%d%m%Y",
    "2026031415": "%Y%m%d%H",
    "20260314155956": "%Y%m%d%H%M%S",
    "26031415": "%y%m%d%H",
    "2603141559": "%y%m%d%H%M",
}


def test_the_property_below_covers_the_manual():
    manual = (Path(__file__).parents[2] / "docs" / "formats.md").read_text()
    table = manual.partition("## Times")[2].split("\n\n")[2]
    assert re.findall("`(.+?)`", table) == list(LISTED_SPELLINGS)


@pytest.mark.parametrize("seed", range(30))
def test_the_same_instants_give_the_same_periods_in_every_spelling_or_a_refusal(seed):
    rng = np.random.default_rng(seed)
    hours = rng.choice([5, 40, 100, 400, 2000, 20_000])
    seconds = rng.integers(1_600_000_000, 1_900_000_000) + rng.integers(hours * 3600, size=rng.choice([5, 200]))
    instants = pl.from_epoch(pl.Series(seconds)).dt.replace_time_zone("UTC")

    for spelling in LISTED_SPELLINGS.values():
        zones = ["Asia/Kolkata", "America/Los_Angeles", "UTC"] if spelling.endswith("z") else ["UTC"]
        texts = [text.replace("m.", ".m.") for text in written_in(zones, instants, spelling)]
        has_clock = re.search("%[THIs]|%-I", spelling)
        starts = seconds.astype("M8[s]").astype("M8[h]" if has_clock and np.ptp(seconds // 3600) < 48 else "M8[D]")
        expected, places = np.unique(starts, return_inverse=True)

        try:
            log = read(texts)
        except dc.InputError as error:
            refusal = str(error)
        else:
            refusal = None
        if refusal:
            assert "may start with" in refusal
            assert not spelling.startswith(("%F", "%Y", "%s"))
            continue

        assert periods_of_rows(log) == places.tolist(), spelling
        if not any("only the periods' names" in notice.text for notice in log.notices):
            assert log.periods.starts.tolist() == expected.tolist(), spelling


@pytest.mark.parametrize(
    ("name", "periods", "last"),
    [
        ("short_year.csv", "14 periods, 2026-03-22 to 2026-04-04", "2026-04-04"),
        ("twelve_hour_clock.csv", "16 periods, 2026-03-14 00:00 to 2026-03-14 15:00", "2026-03-14 15:00"),
    ],
)
def test_a_last_period_that_reverses_the_lift_is_the_last_however_it_is_spelt(data, name, periods, last):
    columns = {"target_action": "ship", "time": "time", "count": "count"}
    result = dc.evaluate(data / name, propensity=0.5, columns=columns)
    assert result.lift["verdict"].to_list() == ["undecided"]
    assert "the latest period does not show this lift" in result.decisions["reasons"][0]
    assert result.diagnostics["last_period"] == last
    assert periods in result._repr_html_()


def test_the_report_names_even_a_single_period(cli, tmp_path):
    (tmp_path / "log.csv").write_text("reward,w,day\n1,1.5,2026-03-14T09:00-08:00\n0,0.5,2026-03-14T09:10-08:00\n")
    result = cli("evaluate", tmp_path / "log.csv", "--weight-column", "w", "--time-column", "day")
    assert "Read 2 rows in 1 period, 2026-03-14 09:00 in UTC-08:00, columns" in result.err


def test_dates_that_fit_both_orders_are_read_only_if_the_order_changes_nothing():
    log = read(["03/01/2026", "03/02/2026"])
    assert names(log) == ["2026-03-01", "2026-03-02"]
    assert "read with the month first" in log.notices[0].text

    with pytest.raises(dc.InputError, match="'01/02/2026' may start with the day or with the month"):
        read(["01/02/2026", "02/01/2026"])


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (["2026-03-01", "2026-02-30"], "row 2, column 'when': not a date or a time"),
        (["2026-03-01", "soon"], "row 2, column 'when': not a date or a time"),
        (["2026-03-01", " "], "row 2, column 'when': the value is missing"),
        (["2026-03-01 03:59", "2026-03-01 03:59:56 nachm."], "row 2, column 'when': not a date or a time"),
        (["2026-03-01 03:59:56", "2026-03-01 03:59:56 下午"], "row 2, column 'when': not a date or a time"),
        (["2026-03-01 03:59:56", "2026-03-01 03:59:56 at night"], "row 2, column 'when': not a date or a time"),
        (["2026-03-01 03:59:56", "2026-03-01 03:79:56"], "row 2, column 'when': not a date or a time"),
        (["2026-03-01 03:59:56", "2026-03-01 03:5x:56"], "row 2, column 'when': not a date or a time"),
        (["2026-03-01 03:59 AM", "2026-03-01 15:59 AM"], "row 2, column 'when': not a date or a time"),
        (["2026-03-01 03:00Z", "2026-03-01 03:00Z to 2026-03-08"], "row 2, column 'when': not a date or a time"),
        (["2026-03-01 03:59 EST", "2026-03-01 03:59 PST"], "has times in EST and in PST"),
        (["2026-03-01 03:59 CET", "2026-03-01 03:59Z"], "has times in CET and in UTC"),
        (["25-01-05", "25-07-02", "26-02-03"], "may start with the day or with the year"),
        ([14102100, 14102101, 14102199], "row 3, column 'when': not a time as YYMMDDhh"),
        ([20260227, 20260228, 20260230], "row 3, column 'when': not a time as YYYYMMDD"),
        (["2026-03-10 UTC", "2026-03-11 UTC"], "row 1, column 'when': not a date or a time"),
        (["2026-03-10+01:00", "2026-03-11+01:00"], "row 1, column 'when': not a date or a time"),
        (["Monday", "Tuesday"], "not a date or a time"),
        (["14/03/2026", "03/15/2026", "16/03/2026"], "row 2, column 'when': not a date or a time"),
        ([1_772_000_000, 0], "row 2, column 'when': not a Unix time"),
        ([1.0, 1e300], "too large"),
        ([datetime.date(2026, 3, 1), datetime.date(9999, 12, 31)], "row 2, column 'when': the year is not"),
        ([datetime.time(3), datetime.time(4)], "holds Time"),
    ],
)
def test_what_is_no_time_is_refused(times, cause):
    with pytest.raises(dc.InputError, match=cause):
        read(times)


@pytest.mark.parametrize(
    ("column", "values", "is_hinted"),
    [
        ("day", [1, 2], True),
        ("Event Time", [1_772_000_000, 1_772_000_001], True),
        ("Datum", ["01.03.2026", "02.03.2026"], True),
        ("seen", MOMENTS[:2], True),
        ("dwell_time", [3, 4], False),
        ("day_of_week", [3, 4], False),
        ("signup_date", DAYS[:2], False),
    ],
)
def test_an_unnamed_time_gets_a_hint(column, values, is_hinted):
    log = pl.DataFrame({"reward": [1, 0], "w": [1.5, 0.5], column: values})
    notices = read_log(log, ReadOptions(columns={"weight": "w"})).notices
    assert any(f"give --time-column {column}." in str(notice) for notice in notices) == is_hinted
