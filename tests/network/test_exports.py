"""Graphs as R, pandas, Gephi, KONECT, D3 and others export them, with their traps."""

import json
import re

import networkx as nx
import pytest

from mpi_dopbc.errors import InputError
from mpi_dopbc.network.load import load_topology

GML = "graph [ node [ id 0 {} ] node [ id 1 ] edge [ source 0 target 1 {} ] ]"
GRAPHML = (
    '<graphml>{}<graph><node id="a"/><node id="b"/>'
    '<edge source="a" target="b"><data key="d0">2000</data></edge></graph></graphml>'
)
BANNER = "%%MatrixMarket matrix coordinate "


def links(topology):
    """Return the links as `a-b`, or `a>b` where traffic goes one way."""
    labels, arcs = topology.graph.nodes(data="label"), topology.arcs
    found = {
        "-".join(sorted((labels[i], labels[j])))
        if (j, i) in arcs.edges
        else f"{labels[i]}>{labels[j]}"
        for i, j in arcs.edges
    }
    return " ".join(sorted(found))


def node_link(nodes, ends):
    return json.dumps({"nodes": nodes, "links": [{"source": s, "target": t} for s, t in ends]})


EXPORTS = {
    "R's write.table": ('"from" "to"\n"1" "a" "b"\n"2" "b" "c"', "a-b b-c"),
    "R's write.table of a subset": ('"V1"\t"V2"\n"4"\t7\t8\n"2"\t8\t9\n"9"\t9\t7', "7-8 7-9 8-9"),
    "R's write.csv": ('"","V1","V2"\n"1","a","b"\n"2","b","c"', "a-b b-c"),
    "R's default names": ("V1,V2\na,b\nb,c", "a-b b-c"),
    "R's matrix": ('"","V1","V2","V3"\n"1",0,1,0\n"2",1,0,1\n"3",0,1,0', "1-2 2-3"),
    "R's matrix, no corner": ('"V1" "V2" "V3"\n"1" 0 1 0\n"2" 1 0 1\n"3" 0 1 0', "1-2 2-3"),
    "two weighted links": ("0 1 5\n2 0 3", "0-1 0-2"),
    "pandas' index": (",gene,protein,weight\n0,a,b,1\n1,b,c,1", "a-b b-c"),
    "pandas' index and columns": (",0,1\n0,7,8\n1,8,9\n2,9,7", "7-8 7-9 8-9"),
    "pandas' columns": ("0,1\na,b\nb,c", "a-b b-c"),
    "pandas' matrix": (",a,b,c\n0,0,1,0\n1,1,0,1\n2,0,1,0", "a-b b-c"),
    "Gephi's table": ("Source,Target,Type,Id\na,b,Directed,0\nb,c,Undirected,1", "a>b b-c"),
    "a type of another kind": ("source,target,type\na,b,fibre\nb,c,directed", "a-b b-c"),
    "Gephi's GML": (GML.format("", "directed 1"), "0>1"),
    "KONECT's two sides": ("% bip unweighted\n1 1\n1 2\n2 2", "1-3 1-4 2-4"),
    "KONECT's times": ("% asym positive\n1 2 1 9 0\n2 3 1 9 0", "1>2 2>3"),
    "prose above": ("# links from A to\n1 2 5 6\n2 3 5 6", "1-2 2-3"),
    "D3, names like positions": (
        node_link([{"name": "2"}, {"name": "0"}, {"name": "1"}], [(0, 1), (1, 2)]),
        "0-1 0-2",
    ),
    "D3, repeated names": (node_link([{"name": "a"}, {"name": "a"}], [(0, 1)]), "a-a"),
    "D3, ids from 1": (node_link([{"id": 1}, {"id": 2}, {"id": 3}], [(0, 1), (1, 2)]), "1-2 2-3"),
    "D3, after a layout": (node_link(["a", "b"], [({"id": "a", "x": 1}, {"id": "b"})]), "a-b"),
    "DOT's named subgraph": ("graph { subgraph s { a b }; c -- subgraph s {} }", "a-c b-c"),
    "GML's ampersands": (GML.format('label "R&regional &amp; co"', ""), "1-R&regional & co"),
    "a label and a name": (GML.format('label "a" name "n0"', ""), "1-a"),
}


@pytest.mark.parametrize("form", EXPORTS)
def test_exports_give_their_links(load_text, form):
    text, expected = EXPORTS[form]
    assert links(load_text(text)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from\tto\n1\ta\tb\n2\tb\tc", "line 1: 2 cell(s), where other rows have 3; a header must"),
        ("edge,here,there\n1,a,b\n2,b,c", "line 1, column 3 (there): this column names nodes too"),
        ("1 2 3\n2 3 4\n3 4 1\n4 1 2", "may be an adjacency matrix or an edge list"),
        ("edge,here,there\n1,7,8\n2,8,9", "column 3 (there): this column names nodes too"),
        ("New York Boston\nBoston Los Angeles", "quote any name that has a space"),
        ("1 2 5\n2 3 ?\n3 1 2\n3 4 1", "line 2, column 3: '?' is not a finite number"),
        ("1,2;\n2,3;", "line 1, column 2: expected a node, not '2;'"),
        ("(1, 2)\n(2, 3)", "expected a node, not '(1'"),
        ("from,to\n1,2\n2,NA\n3,NA", "line 3, column 2 (to): 'NA' is the only node"),
        ("01 02\n02 03\n1 03", "are '1' and '01' one node?"),
        ("0,2,0,1\n2,0,3,0\n0,3,0,1", "may be an adjacency matrix or an edge list"),
        ("Person,Friend\nann,bob\nbob,cy", "The smallest holds 'Person', 'Friend'"),
        ("c a graph\np edge 3 2\ne 1 2\ne 2 3", "this is DIMACS"),
        ("#write.py\n# GMT Mon Jan  1\n# \n0 1 2\n1 2 3", "adjacency list"),
        (BANNER + "real genral\n2 2 1\n1 2 5", "line 1: expected a banner"),
        (BANNER + "real general\n2 2 1\n1 2 5 7", "line 3: expected one finite real value"),
        (BANNER + "pattern general\n% 3 3 2\n1 2\n2 3", "--topology-format edge-list"),
    ],
)
def test_what_would_give_another_graph_is_refused(load_text, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_text(text)


def test_lgl_is_not_taken_for_an_edge_list(load_text):
    with pytest.raises(InputError, match="this is LGL"):
        load_text("# 0\n1 2\n# 1\n2 3", name="graph.lgl")


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("a,b\nb,Łódź".encode("cp1250"), "assumed Windows-1252, in which line 2 has 'b,£ódŸ'"),
        ("# Nodes: 5 Edges: 9\n0 1\n1 2", "a comment counts 9 links, but only 2 follow"),
        ("% sym unweighted\n% 9 5 5\n1 2\n2 3", "a comment counts 9 links, but only 2 follow"),
        ("0,1,2\n1,2,1\n2,3,1\n3,0,1", "took line 1 for a link"),
        ("source,target,delay\na,b,12", "took 1 latencies without a unit as seconds"),
        (GML.format("", "value 3 length_ft 9"), "ignored the links' 'length_ft', 'value'"),
        (GML.format("", "cost 3 weight 2"), "ignored the links' 'cost'"),
        ("0,1,0\n0,0,1\n0,0,0", "one triangle for links in both directions"),
        (BANNER + "pattern symmetric\n2 2 1\n2 1 5", "ignored 1 value(s)"),
        (BANNER + "real symmetric\n2 2 2\n2 1 5\n2 2 0", "dropped 1 listed zero(s)"),
        ("<END OF METADATA>\n<TOLL FACTOR> 0.02\n1 2 9 1 1 0.15 4;", "toll_factor=0.02"),
    ],
)
def test_assumptions_are_noted(load_text, content, note):
    assert note in "\n".join(load_text(content).notes)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("source,target,cost,weight\na,b,5,2", {"weight": 2}),
        (GML.format("", "cost 5 weight 2"), {"weight": 2}),
        (GML.format("", 'bandwidth "10 MB/s"'), {"capacity": 8e7, "bandwidth": 8e7}),
        (
            GML.format("", 'bandwidth "10 Mb/s" delay_ns 5'),
            {"capacity": 1e7, "bandwidth": 1e7, "latency": 5e-9},
        ),
        (
            GRAPHML.format(
                '<key id="d0" for="edge" attr.name="weight"/>'
                '<key id="d0" for="node" attr.name="x"/>'
            ),
            {"weight": 2000},
        ),
        (
            GRAPHML.format(
                '<key id="d0" for="edge" attr.name="length"/><key id="d1" attr.name="osmid"/>'
            ),
            {"length": 2, "latency": 1e-5},
        ),
    ],
)
def test_values_have_their_meaning(load_text, text, values):
    assert load_text(text).graph.edges[0, 1] == pytest.approx(values)


def test_a_flag_is_not_a_capacity():
    assert load_topology(nx.Graph([(0, 1, {"capacity": True})])).graph.edges[0, 1] == {}


@pytest.mark.parametrize("header", ["bus1,bus2,circuit,year", "node1,node2,start,end"])
def test_numbers_after_the_ends_are_no_nodes(load_text, header):
    assert load_text(f"{header}\n1,2,1,2001\n2,3,1,2002\n3,1,2,2003").size == 3


def test_one_named_node_among_numbered_ones_is_kept_and_pointed_out(load_text, caplog):
    assert load_text("source,target\n1,2\n2,3\n3,gateway").size == 4
    assert "'gateway' is the only node that is not a whole number" in caplog.text
