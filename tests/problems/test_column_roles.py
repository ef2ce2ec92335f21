"""What a column means depends on its name, and not on row numbers, the nodes or the length."""

import re

import networkx as nx
import numpy as np
import pytest

from mpi_dopbc.errors import InputError
from mpi_dopbc.network.load import load_topology
from mpi_dopbc.problems.samples import read_samples
from mpi_dopbc.problems.series.demands import read_demands
from mpi_dopbc.problems.series.loads import read_loads

KNOWN = ["id", "row", "index", "No.", "Nr", "Unnamed: 0"]


def as_csv(header, rows):
    return "".join(",".join(map(str, row)) + "\n" for row in [header, *rows])


def numbered(header, rows, rng):
    """Yield the table without and with row numbers, and whether it may be refused."""
    yield as_csv(header, rows), False
    for name in [*rng.choice(KNOWN, 2, replace=False), "zz"]:
        at, first = rng.integers(len(header) + 1), rng.integers(2)
        counted = [[*row[:at], number, *row[at:]] for number, row in enumerate(rows, first)]
        yield as_csv([*header[:at], name, *header[at:]], counted), name == "zz"


def check(read, tables, expected, saved_as):
    """A column of row numbers whose name is not known may be refused, with the option to give."""
    for text, may_be_refused in tables:
        try:
            found = read(saved_as(text))
        except InputError as error:
            if not (may_be_refused and "settle it with --data-columns" in str(error)):
                raise
        else:
            assert found == pytest.approx(expected), text[:80]


def some_names(rng):
    kinds = [[0, 1, 2], [3, 17, 2024], ["a", "b", "c"], ["Bonn", "n2", "x y"]]
    return kinds[rng.integers(len(kinds))]


def triangle(names):
    return load_topology(nx.cycle_graph(list(map(str, names))))


@pytest.mark.parametrize("length", [5, 23, 24, 500])
@pytest.mark.parametrize("form", ["wide", "long", "timed"])
def test_demands(form, length, saved_as):
    rng = np.random.default_rng([length, len(form)])
    names, pairs = some_names(rng), [(0, 1), (1, 2), (2, 0)]
    topology, volumes = triangle(names), rng.integers(1, 9, (length, 3))
    if form == "wide":
        header, rows = [f"{names[i]}>{names[j]}" for i, j in pairs], volumes.tolist()
    else:
        volumes = volumes if form == "timed" else volumes[:1]
        header = ["time", "source", "target", "value"]
        rows = [[t, *(names[end] for end in pairs[k]), v] for (t, k), v in np.ndenumerate(volumes)]
        if form == "long":  # pairs without traffic make it longer
            header = header[1:]
            rows = [row[1:] for row in rows] + [[names[1], names[0], 0]] * (length - 3)
    agents = [tuple(topology.agent(str(names[end])) for end in pair) for pair in pairs]

    def read(path):
        found = read_demands(path, topology, {}, [])
        return found.volumes[:, [found.pairs.index(pair) for pair in agents]]

    check(read, numbered(header, rows, rng), volumes, saved_as)


@pytest.mark.parametrize("days", [1, 2, 21])
@pytest.mark.parametrize("form", ["bare", "wide", "long"])
def test_loads(form, days, saved_as):
    rng = np.random.default_rng([days, *form.encode()])
    names, loads = some_names(rng), rng.integers(1, 99, (24 * days, 3)) / 8
    times = [f"2024-01-{hour // 24 + 1:02} {hour % 24:02}:00" for hour in range(24 * days)]
    header, rows = [f"home {name}" for name in names], loads.tolist()
    if form == "wide":
        header, rows = ["time", *header], [[t, *row] for t, row in zip(times, rows, strict=True)]
    elif form == "long":
        header = ["time", "meter", "kwh"]
        rows = [[times[t], names[k], load] for (t, k), load in np.ndenumerate(loads)]
    check(
        lambda path: read_loads(path)[1].reshape(24 * days, -1),
        numbered(header, rows, rng),
        loads,
        saved_as,
    )


@pytest.mark.parametrize("length", [5, 23, 24, 500])
def test_samples(length, saved_as, caplog):
    rng = np.random.default_rng(length)
    values = rng.integers(0, 9, (length, 4))
    header = [*rng.choice([["0", "1", "2"], ["a", "b", "c"], ["Bonn", "n2", "x y"]]), "label"]
    for text, is_unknown in numbered(header, values.tolist(), rng):
        features, labels = read_samples(saved_as(text), {}, [])
        assert labels.tolist() == values[:, 3].tolist()
        assert ("may only number the rows" in caplog.text) == is_unknown
        assert is_unknown or features.toarray().tolist() == values[:, :3].tolist()


def test_a_label_that_is_a_word_makes_no_header(saved_as):
    features, _ = read_samples(saved_as("0,1,y\n1,1,n\n1,0,y\n"), {"label": 3}, [])
    assert features.shape == (3, 2)


@pytest.mark.parametrize(
    ("times", "volumes"),
    [
        ("23:00 23:30 00:00 00:30", [1, 2, 3, 4]),
        ("00:30 00:00 23:30 23:00", [4, 3, 2, 1]),
        ("00:00 12:00 23:00 00:00", [1, 2, 3, 4]),
        ("23:00 01:00 09:00 05:00", [2, 4, 3, 1]),
    ],
)
def test_times_of_day_pass_midnight_if_they_are_in_order(times, volumes, saved_as):
    rows = [[time, "a", "b", value] for value, time in enumerate(times.split(), 1)]
    path = saved_as(as_csv(["time", "source", "target", "value"], rows))
    assert read_demands(path, triangle("abc"), {}, []).volumes[:, 0].tolist() == volumes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,from,to,value\n23:00,a,b,1\n00:00,a,b,2\n23:00,b,c,1\n00:00,b,c,2", "pass midnight"),
        ("1,a,b,5\n2,b,c,6\n3,c,a,7", "may number the rows.*time=1"),
    ],
)
def test_demands_in_doubt_are_refused(text, message, saved_as):
    with pytest.raises(InputError, match=message):
        read_demands(saved_as(text), triangle("abc"), {}, [])


def test_reactive_power_is_no_home(samples):
    with pytest.raises(InputError, match=re.escape("--data-columns 'load=H*_pload'")):
        read_loads(samples / "pq.csv")
    assert read_loads(samples / "pq.csv", {"load": "H*_pload"})[2] == ["H1_pload"]


def test_a_spreadsheets_days_are_no_seconds(samples, caplog):
    with pytest.raises(InputError, match="--topology-columns time=1:d"):
        load_topology(samples / "serial.csv", round_seconds=3600)
    topology = load_topology(samples / "serial.csv", round_seconds=3600, columns={"time": "1:d"})
    assert (topology.periodic.period, caplog.text) == (25, "")
    load_topology(samples / "serial.csv", round_seconds=0.25)
    assert "may be a spreadsheet's days" in caplog.text


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("zz,a", "{epoch},{load}"),
        ("a,zz", "{load},{epoch}"),
        ("zz,a", "{minute},{load}"),
        ("time,zz,kwh", "{epoch},p,{load}\n{epoch},q,0"),
    ],
)
def test_a_listed_layout_needs_no_known_name(header, row, saved_as):
    loads = [hour % 5 + 0.5 for hour in range(24)]
    rows = [
        row.format(epoch=1614556800 + 3600 * h, minute=60 * h, load=v) for h, v in enumerate(loads)
    ]
    assert read_loads(saved_as("\n".join([header, *rows])))[1][0, :, 0].tolist() == loads


def test_equal_steps_alone_make_no_clock(saved_as):
    path = saved_as(as_csv(["a", "zz"], [[hour % 5 + 0.5, 60 * hour] for hour in range(24)]))
    with pytest.raises(InputError, match="time=2"):
        read_loads(path)


@pytest.mark.parametrize("step", [1, 300])
def test_one_pairs_series_needs_no_known_name_for_its_clock(step, saved_as):
    rows = [[step * t, "a", "b", t % 3 + 1] for t in range(30)]
    path = saved_as(as_csv(["zz", "source", "target", "value"], rows))
    assert read_demands(path, triangle("abc"), {}, []).volumes[:, 0].tolist() == [1, 2, 3] * 10


def test_columns_that_share_a_number_are_homes_with_a_warning(saved_as, caplog):
    path = saved_as(as_csv(["flat1_east", "flat1_west"], [[h % 5 + 0.5, h % 3] for h in range(24)]))
    assert read_loads(path)[2] == ["flat1_east", "flat1_west"]
    assert "may be two quantities of one home" in caplog.text
