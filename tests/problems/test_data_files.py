import numpy as np
import pytest

import mpi_dopbc
from mpi_dopbc.problems.series.loads import read_loads

from instances import random_qp, saved

LINKS = "source,target,capacity\nA,B,10\nB,C,10\nA,C,5\n"
DEMANDS = "time,A>B,C>A\n2024-01-01,1.5,2\n2024-01-02,3,0.25\n"
LOADS = "hour,price,h1,h2\n" + "".join(f"{h},0.{h % 5 + 1},{h % 7}.5,2\n" for h in range(48))


def run_on(folder, problem, data, links=LINKS):
    (folder / "links.csv").write_text(links)
    (folder / "data.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    graph = "ring" if problem == "demand-response" else folder / "links.csv"
    return mpi_dopbc.run(graph, problem, data=folder / "data.csv")


@pytest.mark.parametrize(("problem", "text"), [("routing", DEMANDS), ("demand-response", LOADS)])
@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", ",checked\n"),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: "Exported data\n\n" + text.upper().replace(",", " , ").replace(">", " -> "),
        lambda text: "".join(line.partition(",")[2] + "\n\n" for line in text.splitlines()),
    ],
)
def test_resaved_tables_give_the_same_run(tmp_path, problem, text, resave):
    clean = run_on(tmp_path, problem, text)
    assert clean.summary["rounds"] == 2
    assert run_on(tmp_path, problem, resave(text)).cost == clean.cost


@pytest.mark.parametrize("header", ["", "V1 V2 V3 V4 V5 V6 V7 V8 V9\n", "0 1 2 3 4 5 6 7 8\n"])
def test_bare_matrices_are_source_major_and_skip_the_diagonal(tmp_path, header):
    links = LINKS.translate(str.maketrans("ABC", "012"))
    result = run_on(tmp_path, "routing", header + "9 2.0 0 0 9 0 1 0 9\n" * 2, links)
    assert result.series["cost"][0] == pytest.approx((2 / 10) ** 2 + (1 / 5) ** 2)


@pytest.mark.parametrize(
    ("problem", "text", "cause"),
    [
        ("routing", DEMANDS.replace(",3,", ",,"), r"line 3, column 2 \(A>B\): the cell is empty"),
        ("routing", DEMANDS.replace(",3,", ",NaN,"), "line 3, column 2.*not a finite"),
        ("routing", DEMANDS.replace("0.25", "-1"), "line 3, column 3.*negative"),
        ("routing", DEMANDS.replace("C>A", "Z>A"), "line 1, column 3.*unknown node 'Z'"),
        ("routing", DEMANDS.replace("C>A", "C_A"), "column 3.*named SRC>DST"),
        ("routing", DEMANDS.replace("C>A", "a>b"), "same two nodes"),
        ("routing", "0 1 1\n1 0 1\n1 1 0\n", "edge list of names"),
        ("routing", "0 1 1 2 2\n1 0 1 2 2\n", "5 bare numbers a row.*need 9"),
        ("routing", "0 1 1 1 0 1 1 1 0\n", "edge list of names"),
        ("demand-response", LOADS.replace("price", "cost"), "cost may be no home.*price=COLUMN"),
        ("demand-response", LOADS.replace("h2", "Total"), "would count as a home"),
        ("demand-response", LOADS.replace("h2", "Total (kWh)"), "would count as a home"),
        ("demand-response", LOADS.replace("\n9,", "\n8,"), "line 11.*from '8' to '8'"),
        ("routing", DEMANDS + "Summe,4.5,2.25\n", "line 4.*'Summe' is not a time"),
        ("routing", DEMANDS + ",4.5,2.25\n", "line 4.*sums up the others"),
        ("demand-response", LOADS + "48,1,1,1\n", "49 rows are not whole days"),
        ("demand-response", LOADS.replace(",2\n", ",\n"), r"line 2, column 4 \(h2\).*empty"),
    ],
)
def test_a_bad_table_is_named_by_line_and_column(tmp_path, problem, text, cause):
    with pytest.raises(mpi_dopbc.InputError, match=f"data.csv.*{cause}"):
        run_on(tmp_path, problem, text)


def loads_under(folder, clock, cell):
    """Read two days of two homes whose names might be a clock's."""
    rows = "".join(f"{cell(hour)},0.2,{hour % 5},2\n" for hour in range(48))
    (path := folder / "loads.csv").write_text(f"{clock},price,day-care,T\n{rows}")
    return read_loads(path)


@pytest.mark.parametrize(
    ("clock", "cell"),
    [
        ("Stunde", lambda hour: hour % 24 + 1),
        ("epoch", lambda hour: 1_700_000_000 + 3600 * hour),
        ("weekday,Hour of day", lambda hour: f"{hour // 24},{hour % 24}"),
        ("day,hour-ending", lambda hour: f"{hour // 24},{hour % 24 + 1}"),
        ("hour", lambda hour: f"{hour % 24:02}00"),
        ("time", lambda hour: "4:59:59" if hour == 5 else f"{hour % 24}:00:00"),
        (",t", lambda hour: f"{hour},{hour}"),
        ("when", lambda hour: f"1/2/2024 {hour % 12 or 12}:00 {'AP'[hour // 12 % 2]}M"),
        ("date,hour", lambda hour: f"2024-01-0{hour // 24 + 1} 00:00,{hour % 24}"),
    ],
)
def test_clocks_are_told_from_homes(tmp_path, clock, cell):
    _, loads, names = loads_under(tmp_path, clock, cell)
    assert names == ["day-care", "T"]
    assert loads[1, 0].tolist() == [4, 2]


def test_a_change_to_summer_time_is_pointed_out(tmp_path, caplog):
    rows = "".join(f"{(row + (row > 25)) % 24}:00,0.2,1\n" for row in range(240))
    (tmp_path / "loads.csv").write_text(f"time,price,home\n{rows}")
    assert read_loads(tmp_path / "loads.csv")[1].shape == (10, 24, 1)
    assert "line 28, column 1 (time): the clock goes from '1:00' to '3:00'" in caplog.text


def test_quarter_hours_are_not_taken_for_hours(tmp_path):
    with pytest.raises(mpi_dopbc.InputError, match=r"48 rows are not whole days.*every 15 min"):
        loads_under(tmp_path, "time", lambda row: f"{row // 4}:{row % 4 * 15:02}")


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({"c": np.zeros((40, 8))}, {}, r"c has shape \(40, 8\)"),
        ({"c": np.zeros((39, 9))}, {}, "c has 39, A has 40"),
        ({"b": None}, {}, "A and b come together"),
        ({"lower": None}, {}, "lower is missing"),
        ({"q": np.eye(9)}, {}, "unknown array 'q'; did you mean Q"),
        ({"Q": -np.eye(9)}, {}, "not convex"),
        ({"x0": np.full(9, 5.0)}, {}, "x0 is outside the box"),
        (
            {"upper": np.r_[1, np.nan, np.ones(7)]},
            {},
            r"upper is not a finite number at index \[1\]",
        ),
        ({"blocks": np.array([4, 3])}, {}, "blocks sum to 7"),
        ({}, {"rounds": 41}, "only 40 rounds"),
        ({}, {"agents": 6}, "the problem has 5 agents"),
        ({}, {"graph": "zoo:Abilene"}, "5 agents, but zoo:Abilene has 11 nodes"),
    ],
)
def test_a_bad_qp_is_refused(tmp_path, change, options, cause):
    arrays = {name: array for name, array in (random_qp(0) | change).items() if array is not None}
    with pytest.raises(mpi_dopbc.InputError, match=cause):
        mpi_dopbc.run(**saved(tmp_path, arrays), **options)


def test_a_qp_needs_no_more_than_a_cost_and_a_box(tmp_path):
    arrays = {"c": [1, -2], "lower": [0, 0], "upper": [1, 3], "blocks": [1, 1]}
    result = mpi_dopbc.run(**saved(tmp_path, arrays), rounds=10, record_actions=True)
    assert result.actions[0].tolist() == [0.5, 1.5]
    assert result.hindsight_cost == pytest.approx(-60)


def test_a_flat_first_round_is_pointed_out(tmp_path):
    arrays = {"c": [[0, 0], [1, 1]], "lower": 0, "upper": 1, "blocks": [1, 1]}
    assert (
        "no gradient in round 1" in mpi_dopbc.run(**saved(tmp_path, arrays)).summary["warnings"][0]
    )
