"""Tables of links: a column gets its role beyond doubt, or from --topology-columns."""

import random
import re

import networkx as nx
import numpy as np
import pytest

from mpi_dopbc.errors import InputError
from mpi_dopbc.network.formats.registry import read_draft
from mpi_dopbc.network.load import load_topology

TRACE = [
    (20, 11, 12),
    (20, 12, 13),
    (40, 12, 13),
    (40, 13, 11),
    (60, 13, 14),
    (80, 12, 11),
    (80, 14, 12),
]
GML = "graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 {} ] ]"


def pairs(draft):
    return " ".join(f"{link.source}{'->'[link.one_way]}{link.target}" for link in draft.links)


@pytest.mark.parametrize(
    ("name", "columns", "expected"),
    [
        ("contacts-t-i-j.txt", {}, nx.cycle_graph(5)),
        ("grid-bus0-bus1.csv", {}, nx.diamond_graph()),
        ("grid-pandapower.csv", {}, nx.cycle_graph(4)),
        ("lossy-links.txt", {"delivery": 3}, nx.path_graph(5)),
        ("lossy-links.txt", {"weight": 3}, nx.complete_graph(5)),
    ],
)
def test_samples_give_their_graphs(samples, name, columns, expected):
    assert nx.is_isomorphic(load_topology(samples / name, columns=columns).graph, expected)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("positions.txt", "no links.*rows begin .'1', '3.5', '40'.*columns source="),
        ("lossy-links.txt", "line 3, column 3: 0 may mean no link.*--topology-columns delivery=3"),
        ("topology.conf", "Slurm's topology.conf. The formats that are read: .*gml"),
        ("mininet-net.txt", "Mininet's `net` command. The formats that are read: .*edge-list"),
        ("totem.xml", "give it as --data"),
    ],
)
def test_samples_that_are_no_graphs_are_refused(samples, name, message):
    with pytest.raises(InputError, match=message):
        load_topology(samples / name)


@pytest.mark.parametrize(
    ("header", "row", "columns", "start"),
    [
        ("", "{t} {i} {j}", {}, 0),
        ("", "{t}\t{i}\t{j}\t3B\tMED", {}, 0),
        ("", "{t} {i} {j} 1 2", {}, 0),
        ("", "{i} {j} {t}", {}, 1_082_040_961),
        ("", "{t}000,{i},{j}", {}, 1_600_000_000),
        ("t i j\n", "{t} {i} {j}", {}, 0),
        ("t,i,j,Ci,Cj\n", "{t},{i},{j},1,2", {}, 0),
        (",contact_time,day,id1,id2\n", "0,{t},22,{i},{j}", {}, 0),
        ("source,target,timestamp\n", "{i},{j},{t}", {}, 0),
        ("when,who,whom\n", "1970-01-01 00:{m:02}:{s:02},{i},{j}", {"time": "when"}, 0),
        ("", "{j} x {t}000 {i}", {"source": 4, "target": 1, "time": "3:ms"}, 0),
    ],
)
def test_contact_traces(saved_as, header, row, columns, start):
    rows = (row.format(t=start + t, i=i, j=j, m=t // 60, s=t % 60) for t, i, j in TRACE)
    draft = read_draft(saved_as(header + "\n".join(rows)), columns=columns)
    assert [c[:3] for c in draft.contacts] == [(start + t, str(i), str(j)) for t, i, j in TRACE]
    assert pairs(draft) == "11-12 12-13 13-11 13-14 14-12"


def test_the_gallery_has_its_known_counts(corpus):
    path = corpus / "changing/gallery-contacts.txt"
    draft = read_draft(path)
    assert (len(draft.nodes), len(draft.links)) == (200, 714)
    assert [time for time, *_ in draft.contacts] == np.loadtxt(path)[:, 0].tolist()


def test_weighted_links_are_not_taken_for_contacts(saved_as):
    rng = random.Random(1)
    for _ in range(60):
        graph = nx.connected_watts_strogatz_graph(rng.randint(6, 30), 4, 0.3, seed=rng)
        top, scale = rng.choice([3, 10, 100]), rng.choice([1, 1, 10**9])
        rows = [(i, j, rng.randint(1, top) * scale) for i, j in graph.edges]
        draft = read_draft(saved_as("".join(f"{i} {j} {w}\n" for i, j, w in rows)))
        assert [(int(s), int(t), values["weight"]) for s, t, _, values in draft.links] == rows
        assert not draft.contacts


@pytest.mark.parametrize(
    ("text", "columns", "expected"),
    [
        ("name,b,bus0,bus1,s_nom,x\n0,0,1,2,40,0.8\n1,0,2,3,40,0.4", {}, "1-2 2-3"),
        ("fbus,tbus,r,x,b\n1,2,0.1,0.2,0\n2,3,0.1,0.2,0", {}, "1-2 2-3"),
        (";from_bus;to_bus;in_service;geo\n0;0;1;True;\n1;1;2;False;\n2;2;0;True;", {}, "0-1 2-0"),
        ("edge,here,there\n1,a,b\n2,b,c", {"source": "there", "target": "HERE"}, "b-a c-b"),
        ("edge,here,there\n1,a,b\n2,b,c", {"ignore": "edge"}, "a-b b-c"),
        ("1.1 1.2\n1.2 1.3\n1.3 2.1", {}, "1.1-1.2 1.2-1.3 1.3-2.1"),
        ("tx,rx,prr\na,b,0.9\nb,a,0\nb,c,1\nc,a,0", {}, "a>b b-c"),
        ("source,target,time\na,b,5\nb,c,3", {}, "a-b b-c"),
    ],
)
def test_ends_are_found(saved_as, text, columns, expected):
    draft = read_draft(saved_as(text), columns=columns)
    assert (pairs(draft), draft.contacts) == (expected, [])


@pytest.mark.parametrize(
    ("text", "columns", "values"),
    [
        ("from,to,delay\na,b,0.8 ms", {}, {"latency": 8e-4}),
        ("from;to;delay\na;b;0,8 ms", {}, {"latency": 8e-4}),
        ("from,to,delay\na,b,8", {"latency": ":us"}, {"latency": 8e-6}),
        ("from,to,lag,delay\na,b,8,1", {"latency": "lag:ms"}, {"latency": 8e-3}),
        ("from,to,lag (ms)\na,b,8", {"latency": "lag (ms)"}, {"latency": 8e-3}),
        ("from,to,rtt_ms\na,b,8", {}, {"latency": 4e-3}),
        ("from,to,rtt\na,b,8", {}, {}),
        ("from,to,cost\na,b,8", {"length": "cost:m"}, {"length": 8e-3}),
        ("from,to,loss\na,b,0.25", {}, {"loss": 0.25}),
        ("from,to,Loss (%)\na,b,25", {}, {"loss": 0.25}),
        ("from,to,loss\na,b,25", {}, {}),
        ("from,to,PRR\na,b,0.75", {}, {"loss": 0.25}),
        ("a b 75", {"delivery": "3:%"}, {"loss": 0.25}),
        ("from,to,bandwidth\na,b,10", {}, {"capacity": 10}),
        ("from,to,bw\na,b,10", {"bandwidth": "bw:Mbps"}, {"capacity": 10, "bandwidth": 1e7}),
        ("from,to,c\na,b,10", {"capacity": "c:kB/s"}, {"capacity": 10, "bandwidth": 8e4}),
        ("from,to,capacity (MB/s)\na,b,10", {}, {"capacity": 10, "bandwidth": 8e7}),
        ("from,to,capacity\na,b,1 Gbps", {}, {"capacity": 1e9, "bandwidth": 1e9}),
        (GML.format("LinkSpeedRaw 155000000.0"), {}, {"capacity": 1.55e8, "bandwidth": 1.55e8}),
        (GML.format("lag 3"), {"latency": "lag:ms"}, {"latency": 3e-3}),
        ("graph { a -- b [lag=3] }", {"rtt": "lag:s"}, {"latency": 1.5}),
        ("a b {'lag': 3}", {"latency": "lag:ms"}, {"latency": 3e-3}),
    ],
)
def test_values_and_their_units(saved_as, text, columns, values):
    (link,) = read_draft(saved_as(text), columns=columns).links
    assert link.values == pytest.approx(values)


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("id,x,y\n1,3,4\n2,4,1", {}, "places of nodes"),
        ("1 0 1\n2 1 2\n3 2 0\n4 2 3\n5 3 1\n6 3 0", {}, "column 3: this column names nodes too"),
        ("0 1 2\n0 2 3\n1 1 2\n1 3 1\n2 2 3\n3 3 1", {}, "column 3: this column names nodes too"),
        (
            "1600000020 1 2\ninf 2 3\n1600000040 3 1\n1600000060 1 2",
            {},
            "'inf' is not a finite number",
        ),
        ("1,600,000,020\t1\t2\n1,600,000,040\t2\t3", {}, "thousands separator"),
        ("1600000020 1\n1600000040 2", {}, "times rather than nodes"),
        ("a,b", {"latncy": 3}, "unknown --topology-columns role 'latncy'; did you mean latency"),
        ("a,b,1", {"latency": "3:km"}, "unknown --topology-columns unit for latency 'km'"),
        ("u,v,w\na,b,1", {"latency": "lag"}, "no column 'lag'. The columns are 1 'u', 2 'v', 3"),
        ("a,b,1", {"source": 1}, "the two ends need a column each"),
        ("a,b,25", {"loss": 3}, "not from 0 to 1"),
        (
            "from,to,delay\na,b,1 ms\nb,c,2",
            {},
            "line 3, column 3 (delay): '2' is not a number with",
        ),
        ("from,to,delay\na,b,1 kg", {}, "'1 kg' is not a number with a unit"),
        (GML.format("lag 3"), {"latency": "lg:ms"}, "no link has a number under 'lg'"),
        (GML.format(""), {"source": "a"}, "needs a column of a table"),
        ("0,5,1\n5,0,2\n1,2,0", {"latency": "entries"}, "write latency=entries:UNIT"),
    ],
)
def test_doubts_are_refused(saved_as, text, columns, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_draft(saved_as(text), columns=columns)


def latencies(draft):
    assert all(link.one_way for link in draft.links)
    return {link[:2]: link.values["latency"] for link in draft.links}


def test_a_matrix_of_latencies_keeps_each_direction(samples):
    path = samples / "ping-latencies.csv"
    assert "--topology-columns latency=entries:ms" in read_draft(path).notes[0]
    found = latencies(read_draft(path, columns={"latency": "entries:ms"}))
    assert len(found) == 6
    assert [found["east", "west"], found["west", "east"]] == pytest.approx([0.062, 0.063])


def test_what_was_not_measured_is_no_link(saved_as):
    draft = read_draft(saved_as(",a,b,c\na,-,4,0\nb,NA,,6\nc,2,8,"), columns={"rtt": "entries:s"})
    assert latencies(draft) == {("a", "b"): 2, ("b", "c"): 3, ("c", "a"): 1, ("c", "b"): 4}


def test_seattle_round_trips_are_halved(corpus):
    matrix = np.loadtxt(path := corpus / "changing/seattle-rtt.txt")
    expected = {(str(i), str(j)): matrix[i, j] / 2 for i, j in np.argwhere(matrix) if i != j}
    assert latencies(read_draft(path, columns={"rtt": "entries:s"})) == expected


@pytest.mark.parametrize(
    "cell", ["way/1;way/2", '286;287 "a"', "'LINESTRING (5 43, 6 44)'", """'"a"=>"1", "b"=>""'"""]
)
def test_a_list_within_a_cell_does_not_part_the_row(saved_as, cell):
    text = f"line_id,bus0,bus1,tags,length\nk,a,b,{cell},1500\nl,b,c,{cell},250\n"
    draft = read_draft(saved_as(text), columns={"length": "length:m"})
    assert pairs(draft) == "a-b b-c"
    assert [link.values["length"] for link in draft.links] == [1.5, 0.25]


def test_apostrophes_in_names_are_no_quotes(saved_as):
    text = "source,target,weight\n's-Gravenhage,'s-Hertogenbosch,1\nL'Aquila,'s-Gravenhage,2\n"
    assert pairs(read_draft(saved_as(text))).endswith("Hertogenbosch L'Aquila-'s-Gravenhage")


def test_a_branch_of_status_0_is_no_link(saved_as):
    assert pairs(read_draft(saved_as("fbus,tbus,x,status\n1,2,0.1,1\n1,3,0.1,0\n"))) == "1-2"


@pytest.mark.parametrize(
    "text",
    [
        "name,v_nom,carrier\nA,380.0,AC\nB,380.0,AC\n",
        "name,bus,control\ng1,A,Slack\ng2,A,PQ\ng3,B,PQ\n",
    ],
)
def test_a_grids_other_tables_are_no_links(saved_as, text):
    with pytest.raises(InputError, match="each row describes one named thing"):
        read_draft(saved_as(text))


def test_a_rising_third_column_is_the_time_if_most_pairs_repeat(saved_as):
    rows = [(70 * row, str(row % 3), str(row % 3 + 1)) for row in range(9)]
    lines = [f"{i} {j} {time}\n" for time, i, j in rows]
    assert [contact[:3] for contact in read_draft(saved_as("".join(lines))).contacts] == rows
    weighted = read_draft(saved_as("".join(lines[1:7])))
    assert [link.values["weight"] for link in weighted.links] == [70, 140, 210, 280, 350, 420]


def test_two_columns_of_one_attribute_are_refused(saved_as):
    with pytest.raises(InputError, match=r"line 1, column 4 \(Weight\).*same name"):
        read_draft(saved_as("source,target,weight,Weight\na,b,1,2\n"))
