"""MATPOWER, REPETITA, TOTEM, GEXF and Pajek, with the habits of their real files."""

import re

import pytest

from mpi_dopbc.errors import InputError
from mpi_dopbc.network.formats.registry import read_draft
from mpi_dopbc.network.load import load_topology

CASE = """% A case
function mpc = small
mpc.bus = [ %% (Pd in kW [converted below])
  1 3 0; 2, 1, 50/3
  30 1 ...
     0;
  40 4 0
];
mpc.branch = [
  1 2  0.1 0.2 0 250 0 0 0 0 1;
% 1 30 0.1 0.2 0 250 0 0 0 0 1;
  2 30 0.1 0.2 0 0   0 0 0 0 1;
  1 30 0.1 0.2 0 0   0 0 0 0 0;  % a tie switch
  1 40 0.1 0.2 0 0   0 0 0 0 1];
mpc.branch(:, 3) = mpc.branch(:, 3) / 2;
"""
GEXF = """<?xml version="1.0"?><gexf xmlns="http://gexf.net/1.3" xmlns:viz="http://gexf.net/1.3/viz">
<graph defaultedgetype="directed" mode="dynamic"><attributes class="edge">
<attribute id="0" title="delay_ms" type="bigdecimal"><default>2</default></attribute></attributes>
<nodes><node id="a" label="A" start="1.0"><viz:position x="1" y="2"/></node>
<node id="b"/><node id="c"/></nodes>
<edges><edge source="a" target="b"><attvalues><attvalue for="0" value="5"/></attvalues></edge>
<edge source="b" target="c" type="undirected" weight="3"/></edges></graph></gexf>"""
DOMAIN = """<domain ASID="1"><info><units><unit type="bandwidth" value="mbps"/></units></info>
<topology><nodes><node id="1"><location latitude="0" longitude="0"/></node><node id="2"/></nodes>
<links><link id="l"><from node="1" if="0"/><to node="2"/><bw>155</bw><delay>2</delay></link></links>
</topology></domain>"""


def links(draft):
    return {f"{s}{'->'[one_way]}{t}": values for s, t, one_way, values in draft.links}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (CASE, {"1-2": {"capacity": 250}, "2-30": {}}),
        (DOMAIN, {"1>2": {"capacity": 155, "bandwidth": 1.55e8, "latency": 0.002}}),
        (
            GEXF,
            {"a>b": {"latency": 0.005}}
            | {way: {"latency": 0.002, "weight": 3} for way in ("b>c", "c>b")},
        ),
        (
            '*Vertices 3\n1 "x y"\n2 "x y"\n*Arcs\n1 2 2 c Blue\n*Edges\n2 3',
            {"1>2": {"weight": 2}, "2-3": {}},
        ),
        ("% two modes\n*vertices 3 1\n*Edgeslist\n1 2 3", {"1-2": {}, "1-3": {}}),
        ("*Network n\n*Vertices 2\n*Matrix\n0 1.5\n0 0\n*Partition p\n1", {"1>2": {"weight": 1.5}}),
    ],
)
def test_links_and_their_values(saved_as, text, expected):
    assert links(read_draft(saved_as(text))) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CASE.replace("250", "x"), "line 10: expected numbers in columns 1, 2, 6, 11"),
        ("function mpc = c\nmpc = loadcase('case9');", "a case is read, and never run"),
        (GEXF.replace('target="c"', 'target="d"'), "a link ends at 'd'"),
        (GEXF.replace('for="0"', 'for="1"'), "the GEXF is not valid"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><gexf>&a;</gexf>', "entities"),
        ("*Vertices 999999999\n*Edges\n1 2", "limit of 100,000 agents"),
        ("*Vertices 2\n*Edges\n1 3", "line 3: a link ends at '3'"),
        ("NODES 2\nlabel x y\na 0 0\n", "2 nodes are declared, but 1 follow"),
        ('<?xml version="1.0"?><osm/>', "XML of an unknown kind, or cut short. The formats"),
    ],
)
def test_faults_are_named(saved_as, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_draft(saved_as(text))


def test_a_format_with_fixed_fields_refuses_the_option(saved_as):
    with pytest.raises(InputError, match="drop --topology-columns"):
        read_draft(saved_as(CASE), columns={"weight": "x"})


def test_the_ieee_14_bus_system(corpus):
    graph = load_topology(corpus / "grids/case14.m").graph
    assert (len(graph), len(graph.edges)) == (14, 20)


def test_repetita_has_microseconds_and_kilobits(corpus):
    graph = load_topology(corpus / "repetita/Abilene.graph").graph
    assert (len(graph), len(graph.edges), graph.nodes[1]["label"]) == (11, 14, "1_Chicago")
    values = [graph.edges[0, 1][key] for key in ("latency", "capacity", "bandwidth")]
    assert values == pytest.approx([1913e-6, 9953280, 9.95328e9])


OTHER_BRANCH = "1 30 0.1 0.2 0 9 0 0 0 0 1;"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("% 1 30 0.1 0.2 0 250 0 0 0 0 1;", f"%{{\n{OTHER_BRANCH}\n%}}"),
        ("mpc.branch = [", f"mpc.branch = [{OTHER_BRANCH}];\nmpc.branch = ...\n["),
        ("% a tie switch", "# a tie switch"),
        ("0.1 0.2", "0.1 / 2 + 1 -0.2"),
        ("function mpc", "function [mpc]"),
    ],
)
def test_other_spellings_of_a_case_give_the_same_lines(saved_as, old, new):
    assert old in CASE
    assert links(read_draft(saved_as(CASE.replace(old, new)))) == {
        "1-2": {"capacity": 250},
        "2-30": {},
    }
