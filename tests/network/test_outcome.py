"""A table's meaning does not hang on its values, and no probable misread passes in silence."""

import itertools
import random
import re

import networkx as nx
import pytest

from mpi_dopbc.errors import InputError
from mpi_dopbc.network.formats.registry import read_draft
from mpi_dopbc.network.load import load_for, load_topology
from mpi_dopbc.network.outcome import Use, check_outcome
from mpi_dopbc.network.topology import MISREAD
from mpi_dopbc.settings import Settings

from support import command

FEEDER = "".join(f"New Line.L{k} Bus1=b{k} Bus2=b{k + 1} Length=0.1\n" for k in range(6))
PAIRS = "AA,BB 1 0\nBB,AA 2 0\nBB,CC 3 0\nCC,BB 4 0\nCC,AA 5 0\nAA,CC 6 0"
SAMPLES = "src,dst,bw_mbps,timestamp\na,b,100,1700000000\nb,c,50,1700000000\na,b,90,1700000060"
METRES = "bus0,bus1,length\nA,B,52000.5\nB,C,81000.2"
DAYS = "time,source,target\n45000.00,a,b\n45000.25,b,c\n45001.00,a,b"
NS3 = "4 1 3\n0\n0 1 100Gbps 0.001ms 0\n0 2 100Gbps 0.001ms 0\n0 3 100Gbps 0.001ms 0"

LAYOUTS = [  # a header, if there is one, and what the columns hold
    ("source,target", "ij"),
    ("capacity,to,from", "cji"),
    ("bus0,bus1,length", "ijl"),
    ("i,j,weight,capacity,length", "ijwcl"),
    ("gene,protein,weight", "ijw"),
    ("time,source,target", "tij"),
    ("time,who,whom", "tij"),
    ("u,v,start,end", "ijte"),
    ("", "ij"),
    ("", "ijw"),
]
VALUES = {"c": "capacity", "l": "length", "w": "weight"}


@pytest.mark.parametrize(("header", "layout"), LAYOUTS)
def test_row_numbers_names_and_length_change_no_meaning(saved_as, header, layout):
    """Only a table whose header does not name the ends may be doubted for its row numbers."""
    rng = random.Random(layout)
    graph = nx.gnm_random_graph(120, 500, seed=rng)
    rows = [
        {"i": i, "j": j, "t": 20 * (k // 2), "e": 20 * k + 5}
        | {v: rng.randint(1, 99) for v in VALUES}
        for k, (i, j) in enumerate(nx.edge_bfs(graph, 0))
    ]
    numbers = [None, rng.choice(["", "name", "link", "k"]), rng.choice(["id", "No", "Unnamed: 0"])]
    names = ["{}", rng.choice(["n{}", "Bus {}", "70{}"])]
    for length, number, name in itertools.product([5, 24, 500], numbers, names):
        table = [r | {"i": name.format(r["i"]), "j": name.format(r["j"])} for r in rows[:length]]
        lines = [header] * bool(header) + [",".join(str(r[k]) for k in layout) for r in table]
        if number is not None:
            counts = [number] * bool(header) + list(
                range(first := rng.randrange(2), first + length)
            )
            lines = [f"{count},{line}" for count, line in zip(counts, lines, strict=True)]
        try:
            draft = read_draft(saved_as("\n".join(lines)))
            check_outcome(draft, Use())
            if any(note.startswith(MISREAD) for note in draft.notes):
                raise InputError(draft.notes[-1])
        except InputError:
            if number is None or header not in ("", "gene,protein,weight", "time,who,whom"):
                raise
            continue
        values = [{VALUES[key]: r[key] for key in layout if key in VALUES} for r in table]
        links = [(r["i"], r["j"], False, v) for r, v in zip(table, values, strict=True)]
        assert draft.links == links, lines[:6]
        spans = [(r["t"], r["i"], r["j"], r["e" if "e" in layout else "t"]) for r in table]
        assert draft.contacts == spans * ("t" in layout), lines[:6]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (FEEDER, {}, "'New' is a keyword"),
        ("from=a to=b\nfrom=b to=c", {}, "'from=a' is a setting"),
        ("name: ring\nsize: 4", {}, "'size:' is a setting"),
        (PAIRS, {"largest_component": True}, "rows begin ['AA', 'BB 1 0'] ['BB', 'AA 2 0']"),
        ("fBus,tBus,rateA\nint,int,MVA\n1,2,30\n2,3,30", {}, "'int' is a keyword or a type"),
        (NS3, {}, "if the links begin on line 3, begin the lines above it with #"),
        ("a,b,k\n1,2,0\n1,2,1\n1,2,2", {"round_seconds": 1}, "--topology-columns time=k"),
        ("1 2 9 7 3\n2 3 8 1 5\n3 4 2 2 6\n4 5 1 9 9\n5 1 4 4 4", {}, "--topology-format"),
    ],
)
def test_probable_misreads_are_refused(load_text, text, options, message):
    with pytest.raises(InputError, match=re.escape(message)) as refusal:
        load_text(text, allow_disconnected=True, **options)
    assert "--largest-component" not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "options", "measure", "expected"),
    [
        (SAMPLES, {}, lambda t: t.graph.edges[0, 1]["capacity"], 100),
        (METRES, {"uses_latencies": True}, lambda t: t.graph.edges[0, 1]["length"], 52.0005),
        (DAYS, {"round_seconds": 3600}, lambda t: t.periodic.period, 25),
        ("0 1 5Gbps 1ms 0\n0 2 5Gbps 1ms 0", {}, lambda t: t.graph.edges[0, 1]["capacity"], 5e9),
        ("".join(f"{k + 1} {k} {(k + 1) % 6}\n" for k in range(6)), {}, lambda t: t.size, 6),
    ],
)
def test_the_option_in_a_refusal_settles_it(load_text, text, options, measure, expected):
    with pytest.raises(InputError, match="The rows begin") as refusal:
        load_text(text, **options)
    advice = str(refusal.value).partition("settle it with")[2]
    columns = dict(re.findall(r"--topology-columns (\w+)=([\w:]+)", advice))
    assert measure(load_text(text, columns=columns, **options)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("graph", "mark"),
    [
        (nx.star_graph(["New", "a", "b", "c"]), "'New' is a keyword"),
        (nx.Graph([("a=1", "b=2")]), "'a=1' is a setting"),
        (nx.Graph([(0, 1, {"length": 50_000})]), "longer than the Earth's equator"),
        (nx.MultiGraph([(0, 1, {"capacity": 1, "timestamp": t}) for t in (0, 60)]), "be summed"),
    ],
)
def test_every_format_is_checked(tmp_path, caplog, graph, mark):
    nx.write_graphml(graph, path := tmp_path / "graph.graphml")
    for spec in (graph, path):
        caplog.clear()
        assert any(mark in note for note in load_topology(spec).notes)
        assert mark in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "source,target\nsource,a\na,target\na,int",
        "New York,York\nYork,Leeds\nLeeds,Hull",
        "source,target,length_km\nEarth,Moon,384400",
        "source,target,capacity,travel_time\na,b,1,5\na,b,2,7",
    ],
)
def test_odd_but_sound_graphs_pass_without_a_word(load_text, caplog, text):
    load_text(text, uses_latencies=True)
    assert not caplog.text


def test_the_largest_component_is_not_advised_for_a_misread(saved_as):
    path = saved_as("graph { 1 -- 2; 2 -- 3; int -- int }", "graph.dot")
    with pytest.raises(InputError, match="'int' is a keyword") as refusal:
        load_topology(path)
    assert (done := command("topology", path)).returncode == 0
    assert "--largest-component" not in str(refusal.value) + done.stdout


def test_a_travel_time_is_no_doubt_where_rounds_have_another_use(load_text):
    text = "source,target,time\na,b,5\nb,c,3"
    assert load_text(text, round_seconds=1, uses_clock=True).periodic is None


def test_a_run_refuses_lengths_in_doubt_only_if_it_uses_them(saved_as):
    path = saved_as(METRES)
    with pytest.raises(InputError, match="length=length:m"):
        load_for(Settings(latency="links"), path, None, 3)
    assert load_for(Settings(delay="links", latency=0.1), path, None, 3).size == 3


def test_links_that_are_listed_once_beside_a_time_stay_fixed_with_a_warning(load_text, caplog):
    assert load_text("source,target,time\na,b,0\nb,c,20", round_seconds=20).periodic is None
    assert "--topology-columns time=time" in caplog.text


def test_a_log_in_equal_steps_since_1970_is_a_trace_under_any_name(load_text):
    rows = [f"{'a,b' if t % 2 else 'b,c'},{1614556800 + 20 * t}" for t in range(30)]
    assert load_text("\n".join(["from,to,zz", *rows]), round_seconds=20).periodic.period == 30
