"""Contacts that last: a start with an end or a duration, and `up` and `down` events."""

import random
import re

import numpy as np
import pytest

from mpi_dopbc.errors import InputError

SPANS = [(1, 2, 0, 300), (2, 3, 100, 400), (3, 4, 350, 600), (1, 2, 500, 600), (4, 1, 0, 50)]


def clock(seconds):
    return f"{seconds // 3600 + 9:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def as_rows(header, row, spans=SPANS):
    rows = (
        row.format(i=i, j=j, s=s, e=e, d=e - s, S=clock(s), E=clock(e), m=(e - s) / 60)
        for i, j, s, e in spans
    )
    return "\n".join([header, *rows])


def as_events(header, row, spans=SPANS):
    events = [(s, 1, i, j) for i, j, s, _ in spans] + [(e, 0, j, i) for i, j, _, e in spans]
    rows = (row.format(t=t, i=i, j=j, up=["down", "up"][n], n=n) for t, n, i, j in sorted(events))
    return "\n".join([header, *rows])


def by_round(topology):
    """Return the pairs that can talk in each round of the period."""
    rounds = np.arange(1, topology.periodic.period + 1)
    flags = topology.periodic.working(rounds, np.arange(len(topology.links)))
    ends = np.vectorize(lambda agent: int(topology.label(agent)))(topology.links)
    return [set(map(tuple, ends[row].tolist())) for row in flags]


def second_by_second(spans, seconds):
    start, rounds = min(span[2] for span in spans), {}
    for i, j, first, end in spans:
        for second in range(first, max(end, first + 1)):
            rounds.setdefault((second - start) // seconds, set()).update([(i, j), (j, i)])
    return [rounds.get(t, set()) for t in range(max(rounds) + 1)]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (as_rows("node1,node2,start,end", "{i},{j},{s},{e}"), {}),
        (as_rows("source,target,start_time,end_time", "{i},{j},{s},{e}"), {}),
        (as_rows("start,end,source,target,loss", "{s},{e},{i},{j},0.1"), {}),
        (as_rows("time,i,j,duration", "{s},{i},{j},{d}"), {}),
        (as_rows("i,j,start_ms,end", "{i},{j},{s}000,{e}000"), {}),
        (as_rows("i,j,start,Duration (min)", "{i},{j},{s},{m}"), {}),
        (as_rows("i,j,start,duration", "{i},{j},2024-03-01 {S},{d}"), {}),
        (as_rows("i,j,start,end", "{i},{j},2024-03-01T{S},2024-03-01T{E}"), {}),
        (as_rows("date,i,j,start,end", "2024-03-01,{i},{j},{S},{E}"), {}),
        (as_rows("", "{i} {j} {s} {e} 1 0"), {"time": 3, "end": 4}),
        (as_rows("a,b,on,for", "{i},{j},{s},{d}000"), {"time": "on", "duration": "for:ms"}),
        (as_events("time,source,target,state", "{t},{i},{j},{up}"), {}),
        (as_events("source,target,status,time", "{i},{j},{up},{t}"), {}),
        (as_events("t,i,j,linked", "{t},{i},{j},{n}"), {"state": "linked"}),
        (as_events("# the ONE", "{t}.0 CONN {i} {j} {up}"), {}),
    ],
)
def test_every_spelling_gives_the_same_rounds(load_text, text, columns):
    topology = load_text(text, columns=columns, round_seconds=50)
    assert by_round(topology) == second_by_second(SPANS, 50)


def test_random_contacts_work_in_the_rounds_that_they_touch(load_text):
    rng = random.Random(0)
    for _ in range(25):
        starts = [rng.randrange(40) for _ in range(rng.randint(2, 12))]
        spans = [(*rng.sample(range(4), 2), s, s + rng.choice([0, 1, 5, 17])) for s in starts]
        seconds, text = rng.choice([1, 5, 7]), as_rows("i,j,start,end", "{i},{j},{s},{e}", spans)
        topology = load_text(text, round_seconds=seconds, allow_disconnected=True)
        assert by_round(topology) == second_by_second(spans, seconds)


def test_a_link_that_never_goes_down_lasts_and_one_that_never_goes_up_is_none(load_text):
    text = "time,i,j,state\n0,1,2,up\n0,1,3,down\n10,2,3,up\n20,2,3,down\n30,3,2,up"
    topology = load_text(text, round_seconds=10, directed=True, allow_disconnected=True)
    assert by_round(topology) == [{(1, 2)}, {(1, 2), (2, 3)}, {(1, 2)}, {(1, 2), (3, 2)}]
    assert len(topology.graph.edges) == 2


def test_a_week_long_contact_is_one_span(load_text):
    periodic = load_text("i,j,start,end\n1,2,0,604800\n2,3,5,6", round_seconds=1).periodic
    assert (periodic.period, len(periodic.links), periodic.link_rounds) == (604_800, 4, 1_209_602)


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("i,j,start,end\n1,2,5,9\n2,3,5,4", {}, "line 3, column 4 (end): this contact ends before"),
        ("t,i,j,state\n0,1,2,up\n5,1,2,dwon", {}, "line 3, column 4 (state): expected up or down"),
        ("t,i,j,what\n0,1,2,up\n5,1,2,down", {}, "--topology-columns state=4"),
        ("1 2 1700000011 1700000050\n2 3 1700000021 1700000030", {}, "--topology-columns end=4"),
        ("start,end,u,v\n0,5,1,2\n3,9,2,3", {}, "source=3 --topology-columns target=4"),
        ("i,j,k\n1,2,5\n2,3,5", {"duration": "k"}, "need a start"),
        ("t,i,j,a,b\n1,2,5,1,1", {"duration": "a", "end": "b"}, "only one of"),
    ],
)
def test_doubtful_contacts_are_refused(load_text, text, columns, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_text(text, columns=columns)


def test_seconds_that_look_like_times_of_day_stay_seconds(load_text):
    spans = [(1, 2, 0, 300), (2, 3, 100, 2350)]
    topology = load_text(as_rows("i,j,start,end", "{i},{j},{s},{e}", spans), round_seconds=50)
    assert by_round(topology) == second_by_second(spans, 50)
