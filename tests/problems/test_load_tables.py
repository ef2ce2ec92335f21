"""Meter readings in every usual shape give the same hourly loads."""

import random
import re
from datetime import datetime, timedelta

import numpy as np
import pytest

import mpi_dopbc
from mpi_dopbc.errors import InputError
from mpi_dopbc.problems.series.loads import read_loads

START = datetime(2021, 3, 1)
QUARTERS = np.random.default_rng(0).integers(1, 200, (3 * 96, 2)) / 8
HOURLY = QUARTERS.reshape(3, 24, 4, 2).sum(axis=2)


def epoch(time):
    return int((time - datetime(1970, 1, 1)).total_seconds())


def hours(time):
    return (time - START) / timedelta(hours=1)


def period(time, step):
    return (60 * time.hour + time.minute) // step + 1


def readings(step=15):
    """Return the times and the energies of two homes, at a row every `step` minutes."""
    values = QUARTERS.reshape(-1, step // 15, 2).sum(axis=1).tolist()
    return [(START + timedelta(minutes=step * row), a, b) for row, (a, b) in enumerate(values)]


def wide(rows, header="time,price,a,b"):
    return "".join([f"{header}\n", *(f"{time},0.2,{a},{b}\n" for time, a, b in rows)])


CLOCKS = [
    ("time", "{t}"),
    ("utc_timestamp", "{t:%Y-%m-%dT%H:%M:%S}Z"),
    ("when", "{t:%Y-%m-%dT%H:%M:%S}.000-05:00"),
    ("Zeit", "{t:%d.%m.%Y %H:%M}"),
    ("read at", "{t:%m/%d/%y %I:%M %p}"),
    ("read at", "{t:%d-%b-%Y %H:%M}"),
    ("MTU", "{t:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M}"),
    ("interval end", "{end}"),
    ("timestamp", "{t:%Y%m%d%H%M}"),
    ("Date,Time", "{t:%d/%m/%Y},{t:%H:%M:%S}"),
    ("date,time", "{t:%Y%m%d},{t:%H%M}"),
    ("date", "{t:%Y-%m-%d}"),
    ("time", "{t:%H:%M}"),
    ("Date/Time", "{t:%m/%d  %H:%M:%S}"),
    ("time", "{t:%a %b %d %Hh%M %Y} Europe/Berlin"),
    ("time", "{t:%H:%M}-{end:%H:%M}"),
    ("day,hour", "{t.day},{hours}"),
    ("timestamp", "{epoch}"),
    ("ts", "{epoch}000"),
    ("time", "{serial:.5f}"),
    ("hour", "{hours}"),
    ("time", "{hours}"),
    ("hour", "{hour_of_day}"),
    ("Time (s)", "{seconds}"),
    ("t", "{seconds}"),
    ("minute", "{minutes}"),
    ("period", "{period}"),
    ("day,slot", "{t.day},{period}"),
    ("date,period", "{t:%Y-%m-%d},{period}"),
    ("year,month,day,hour,minute", "{t.year},{t.month},{t.day},{t.hour},{t.minute}"),
]


def spelled(form, t, step):
    since = hours(t)
    return form.format(
        t=t,
        end=t + timedelta(minutes=step),
        epoch=epoch(t),
        serial=44256 + since / 24,
        hours=since,
        hour_of_day=since % 24,
        seconds=int(3600 * since),
        minutes=int(60 * since),
        period=period(t, step),
    )


@pytest.mark.parametrize(("clock", "form"), CLOCKS)
def test_every_spelling_of_a_clock_gives_the_same_hours(saved_as, caplog, clock, form):
    for step in (15, 30, 60):
        rows = [(spelled(form, t, step), a, b) for t, a, b in readings(step)]
        prices, loads, names = read_loads(saved_as(wide(rows, f"{clock},price,a,b")))
        assert (loads.tolist(), names) == (HOURLY.tolist(), ["a", "b"]), step
        assert prices == pytest.approx(np.full((3, 24), 0.2))
    assert not caplog.text


@pytest.mark.parametrize(("clock", "form"), CLOCKS)
def test_a_long_table_gives_what_the_wide_one_does(saved_as, clock, form):
    rows = [
        (meter, spelled(form, t, 30), kwh)
        for t, *both in readings(30)
        for meter, kwh in zip((7, 5), both, strict=True)
    ]
    for order in (rows, sorted(rows, key=lambda row: -row[0])):
        text = f"{clock},meter,kwh\n" + "".join(f"{t},{m},{kwh}\n" for m, t, kwh in order)
        _, loads, names = read_loads(saved_as(text))
        assert (loads.tolist(), names) == (HOURLY.tolist(), ["7", "5"])


def test_dated_rows_may_come_in_any_order(saved_as):
    random.Random(0).shuffle(rows := readings())
    assert read_loads(saved_as(wide(rows)))[1].tolist() == HOURLY.tolist()


@pytest.mark.parametrize(
    ("header", "roles", "factors", "note"),
    [
        ("a,b", {}, 1, "taken as energy, and summed"),
        ("a (kW),b_kWh", {}, [0.25, 1], "taken as power"),
        ("a,b", {"load": ":power"}, 0.25, "taken as power"),
        ("a_kW,b_kW", {"load": "*kw:kWh"}, 1, "taken as energy"),
    ],
)
def test_energy_is_summed_and_power_is_averaged(saved_as, header, roles, factors, note):
    _, loads, _ = read_loads(saved_as(wide(readings(), f"time,price,{header}")), roles, notes := [])
    assert loads == pytest.approx(HOURLY * factors)
    assert note in "\n".join(notes)


def test_a_column_of_units_counts(saved_as):
    text = "time,a,b,unit\n" + "".join(f"{time},{a},{b},kW\n" for time, a, b in readings())
    assert read_loads(saved_as(text))[1] == pytest.approx(HOURLY / 4)
    with pytest.raises(InputError, match=r"column 4 \(unit\).*one unit"):
        read_loads(saved_as(text.replace("kW", "W", 1)))


def test_half_hours_across_the_columns_are_no_homes(saved_as):
    header = ",".join(["LCLid", "day", *(f"hh_{slot}" for slot in range(48))])
    rows = [f"MAC{meter},2013-01-01{',0.5' * 48}" for meter in range(24)]
    with pytest.raises(InputError, match="the times run across the columns"):
        read_loads(saved_as("\n".join([header, *rows])))


def test_running_totals_are_refused_until_they_are_named(saved_as):
    totals = np.cumsum([[100, 200], *QUARTERS], axis=0)
    path = saved_as(wide((START + timedelta(minutes=15 * row), *v) for row, v in enumerate(totals)))
    with pytest.raises(InputError, match=r"never fall.*load=COLUMNS:cumulative"):
        read_loads(path)
    assert read_loads(path, {"load": "a,b:cumulative"})[1] == pytest.approx(HOURLY)


def test_smart_meter_exports_with_their_flaws(saved_as, caplog):
    """Meters begin on different days and at any hour, repeat rows, and have stray empty ones."""
    rows = [f"MAC1,Std,{t}.0000000, {a} " for t, a, _ in readings(30)[21:]]
    rows += [f"MAC2,ToU,{t}.0000000, {b} " for t, _, b in readings(30)]
    rows += [rows[50], "MAC2,ToU,2021-03-02 15:13:37.0000000,Null"]
    text = "\n".join(["LCLid,stdorToU,DateTime,KWH/hh (per half hour) ", *rows])
    prices, loads, names = read_loads(saved_as(text), {}, notes := [])
    assert (loads.tolist(), names) == (HOURLY[1:].tolist(), ["MAC1", "MAC2"])
    assert "left out 1 day with readings missing, first 2021-03-01" in caplog.text
    assert (prices == 1).all()
    assert "a flat tariff of 1" in notes[-1]


def test_a_short_gap_is_filled_and_a_long_one_costs_its_day(saved_as, caplog):
    rows = readings(60)
    rows[5] = (rows[5][0], "", rows[5][2])
    _, loads, _ = read_loads(saved_as(wide(rows[:30] + rows[33:])))
    expected = HOURLY[[0, 2]].copy()
    expected[0, 5, 0] = expected[0, [4, 6], 0].mean()
    assert loads.tolist() == expected.tolist()
    assert "line 7: a reading is missing at 2021-03-01 05:00" in caplog.text
    assert "left out 1 day with readings missing, first 2021-03-02" in caplog.text


def test_the_hour_that_comes_twice_in_autumn_is_averaged(saved_as, caplog):
    rows = readings(60)
    rows.insert(27, (rows[26][0], 0, 0))
    assert read_loads(saved_as(wide(rows)))[1][1, 2].tolist() == (HOURLY[1, 2] / 2).tolist()
    assert "took the mean of the two" in caplog.text


@pytest.mark.parametrize(
    ("name", "roles", "days", "homes"),
    [
        ("load-epoch-15min.csv", {}, 1, ["a", "b"]),
        ("load-long.csv", {}, 1, ["101", "102", "103"]),
        ("load-extra-columns.csv", {"load": "a,b"}, 2, ["a", "b"]),
        ("load-extra-columns.csv", {"load": [3, 6]}, 2, ["a", "b"]),
        ("load-extra-columns.csv", {"ignore": "temperature, is_holiday"}, 2, ["a", "b"]),
        ("load-dst.csv", {}, 31, ["a", "b"]),
        ("load-opsd.csv", {}, 2, ["a_load", "b_load"]),
    ],
)
def test_samples_have_their_days_and_homes(samples, name, roles, days, homes):
    _, loads, names = read_loads(samples / name, roles)
    assert (loads.shape, names) == ((days, 24, len(homes)), homes)


def test_the_day_ahead_price_is_the_price(samples):
    assert read_loads(samples / "load-opsd.csv")[0][0, 0] == 30.5


def test_a_run_names_the_hour_that_summer_time_skips(samples):
    summary = mpi_dopbc.run(
        problem="demand-response", data=samples / "load-dst.csv", hindsight=False
    ).summary
    assert "missing at 2021-03-28 02:00" in "\n".join(summary["warnings"])


def test_only_consumption_is_flexible(samples):
    path = samples / "load-net-solar.csv"
    loads = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(2, 3))
    param = {"flexible": 1, "congestion": 1}
    result = mpi_dopbc.run(problem="demand-response", data=path, param=param, rounds=1)
    even = loads.clip(max=0).sum(axis=1) + loads.clip(min=0).sum() / 24  # the first schedule
    assert loads.min() < 0
    assert result.cost == pytest.approx((0.2 * even + even**2).sum())


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("load-daily.csv", "the table has a row a day"),
        (
            "load-extra-columns.csv",
            "temperature, is_holiday may be no home.*6 'b'.*--data-columns load=",
        ),
    ],
)
def test_samples_in_doubt_are_refused(samples, name, message):
    with pytest.raises(InputError, match=message):
        read_loads(samples / name)


COUNTED = wide(
    ((row + 1, a, b) for row, (_, a, b) in enumerate(readings()[:96])), "period,price,a,b"
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (COUNTED, "--data-columns time=1:UNIT"),
        (
            wide(readings(60)[:24]).replace("0.2", "", 1),
            "line 2, column 2 (price): the cell is empty",
        ),
        (wide(((n % 12 + 1, 1, 2) for n in range(48)), "month,price,a,b"), "'1' is no time of day"),
        (wide((f"{2000 + n}-01", 1, 2) for n in range(48)), "'2000-01' is no time of day"),
        (wide(readings(120)), "a row every 2 h"),
        (wide(readings(45)), "a row every 45 min"),
        (
            wide((t, a, b) for t, a, b in readings(60) for a in (a, a + 0.5)),
            "a time has two readings",
        ),
        (wide(readings(), "time,price,a,spot price"), "2 columns may be the price"),
        (
            wide(readings()).replace("2021-03-02 01:00:00", "noon"),
            "line 102, column 1 (time): 'noon' is not",
        ),
        (wide(readings()).replace("01:15:00", "01:22:00"), "other rows are 15 min apart"),
        (wide(readings()).partition("\n")[2], "--data-columns load=COLUMNS"),
    ],
    ids=lambda value: value[-20:],
)
def test_doubts_are_refused(saved_as, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_loads(saved_as(text))


def test_the_option_gives_a_counter_its_unit(saved_as):
    assert (
        read_loads(saved_as(COUNTED), {"time": "period:15min"})[1].tolist() == HOURLY[:1].tolist()
    )


def test_numbered_meters_without_a_clock_are_no_home(saved_as):
    rows = [f"{meter},{row[place]}" for place, meter in ((1, 7), (2, 5)) for row in readings(60)]
    _, loads, names = read_loads(saved_as("\n".join(["meter,kwh", *rows])))
    assert (loads.tolist(), names) == (HOURLY.tolist(), ["7", "5"])


def test_times_across_the_columns_are_named(saved_as):
    times = ",".join(f"{(n + 1) // 2 % 24}:{30 * ((n + 1) % 2):02}" for n in range(48))
    rows = [f"1,GC,{day}/07/2012" + ",0.5" * 48 for day in (1, 2)]
    with pytest.raises(InputError, match="line 1: the times run across the columns"):
        read_loads(saved_as("\n".join([f"Customer,Category,date,{times}", *rows])))


def test_an_empty_column_is_refused_with_the_option_that_drops_it(saved_as):
    path = saved_as(wide(((t, a, f"{b},") for t, a, b in readings()), "time,price,a,b,remark"))
    with pytest.raises(InputError, match="--data-columns ignore=5"):
        read_loads(path)
    assert read_loads(path, {"ignore": 5})[1].tolist() == HOURLY.tolist()
