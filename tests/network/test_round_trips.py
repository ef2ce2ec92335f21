"""Random graphs through every format, written by NetworkX and SciPy where they can."""

import gzip
import io
import json
import random

import networkx as nx
import pytest
import scipy.io

from mpi_dopbc.errors import InputError
from mpi_dopbc.network.formats.registry import FORMATS


def lines(template, graph):
    return "".join(template.format(i, j, w) + "\n" for i, j, w in graph.edges(data="weight"))


def adjacency(graph, labelled):
    rows = nx.to_numpy_array(graph).tolist()
    if labelled:
        rows = [["", *graph], *([node, *row] for node, row in zip(graph, rows, strict=True))]
    return "\n".join(",".join(map(str, row)) for row in rows)


def matrix_market(matrix, **options):
    scipy.io.mmwrite(stream := io.BytesIO(), matrix, **options)
    return stream.getvalue().decode()


def sndlib(graph):
    nodes = "".join(f"{node} ( 0 0 )\n" for node in graph)
    links = lines("L ( {} {} ) 1 0 {} 0 ( )", graph)
    return f"?SNDlib native format; type: network\nNODES (\n{nodes})\nLINKS (\n{links})\n"


def sndlib_xml(graph):
    nodes = "".join(f'<node id="{node}"/>' for node in graph)
    link = "<link><source>{}</source><target>{}</target><routingCost>{}</routingCost></link>"
    structure = f"<nodes>{nodes}</nodes><links>{lines(link, graph)}</links>"
    return f"<network><networkStructure>{structure}</networkStructure></network>"


def tntp(graph):
    links = lines("\t{}\t{}\t9\t1\t{}\t0.15\t4\t0\t0\t1\t;", graph.to_directed())
    return f"<NUMBER OF LINKS> {2 * len(graph.edges)}\n<END OF METADATA>\n{links}"


def repetita(graph):
    nodes = "".join(f"n{node} 0 0\n" for node in graph)
    links = lines("e {} {} {} 1000 5", graph.to_directed())
    edges = f"EDGES {2 * len(graph.edges)}\nlabel src dest weight bw delay\n{links}"
    return f"NODES {len(graph)}\nlabel x y\n{nodes}\n{edges}"


def totem(graph):
    nodes = "".join(f'<node id="{node}"/>' for node in graph)
    arcs = graph.to_directed()
    links = lines('<link id="{0}_{1}"><from node="{0}"/><to node="{1}"/></link>', arcs)
    igp = lines('<link id="{}_{}"><static><metric>{}</metric></static></link>', arcs)
    topology = f"<topology><nodes>{nodes}</nodes><links>{links}</links></topology>"
    return f"<domain>{topology}<igp><links>{igp}</links></igp></domain>"


def matpower(graph):
    buses = "".join(f"\t{node}\t1\t0;\n" for node in graph)
    branches = lines("{} {} 0.1 0.2 0 {} 0 0 0 0 1 -360 360;", graph)
    return f"function mpc = case\nmpc.bus = [\n{buses}];\nmpc.branch = [\n{branches}];\n"


WRITERS = {
    "gexf": lambda g: "\n".join(nx.generate_gexf(g)),
    "pajek": lambda g: "\n".join(nx.generate_pajek(g)),
    "repetita": repetita,
    "totem": totem,
    "matpower": matpower,
    "gml": lambda g: "\n".join(nx.generate_gml(g)),
    "graphml": lambda g: "\n".join(nx.generate_graphml(g)),
    "json": lambda g: json.dumps(nx.node_link_data(g, edges="edges")),
    "json/links": lambda g: json.dumps(nx.node_link_data(g, edges="links"), indent=1),
    "dot": lambda g: "graph {\n" + lines("{}:n -- {} [weight={}];", g) + "}",
    "edge-list": lambda g: lines("{} {} {}", g),
    "edge-list/csv": lambda g: "Weight,To,From\n" + lines("{2},{1},{0}", g),
    "edge-list/german": lambda g: "von;nach;weight\n" + lines("{};{};{}", g).replace(".", ","),
    "edge-list/counts": lambda g: f"{len(g)} {len(g.edges)}\n" + lines("{}\t{}\t{}", g),
    "edge-list/floats": lambda g: lines("{:e} {:e} {:e}", g),
    "edge-list/networkx": lambda g: "\n".join(nx.generate_edgelist(g)),
    "adjacency": lambda g: adjacency(g, labelled=False),
    "adjacency/labelled": lambda g: adjacency(g, labelled=True),
    "matrix-market": lambda g: matrix_market(nx.to_scipy_sparse_array(g), symmetry="symmetric"),
    "matrix-market/general": lambda g: matrix_market(nx.to_numpy_array(g), symmetry="general"),
    "matrix-market/array": lambda g: matrix_market(nx.to_numpy_array(g), symmetry="symmetric"),
    "sndlib": sndlib,
    "sndlib-xml": sndlib_xml,
    "tntp": tntp,
}


def random_graph(rng):
    size = rng.randint(5, 14)
    graph = nx.gnp_random_graph(size, rng.random() / 2, rng)
    graph.add_edges_from((node, rng.randrange(node)) for node in range(1, size))
    for edge in graph.edges.values():
        edge["weight"] = rng.randint(5, 99) / 4
    return graph


def weighted_edges(graph, key="weight"):
    return sorted((*sorted((i, j)), weight) for i, j, weight in graph.edges(data=key))


def test_every_format_has_a_writer():
    assert {name.partition("/")[0] for name in WRITERS} == set(FORMATS)


@pytest.mark.parametrize("form", WRITERS)
def test_a_graph_survives_the_round_trip(load_text, form):
    rng = random.Random(form)
    for _ in range(15):
        graph = random_graph(rng)
        text = WRITERS[form](graph).replace("\n", rng.choice(["\n", "\r\n", "\r"]))
        content = rng.choice([bytes, gzip.compress])(text.encode(rng.choice(["utf-8", "utf-16"])))
        topology = load_text(content, file_format=rng.choice([None, form.partition("/")[0]]))
        key = "capacity" if form == "matpower" else "weight"
        assert weighted_edges(topology.graph, key) == weighted_edges(graph)
        assert len(topology.arcs.edges) == 2 * len(graph.edges)


@pytest.mark.parametrize("form", WRITERS)
def test_damage_gives_a_graph_or_a_message(load_text, form):
    rng = random.Random(form)
    whole = WRITERS[form](random_graph(rng)).encode()
    messages = []
    for _ in range(100):
        start = rng.randrange(len(whole))
        end = start + rng.choice([0, 1, 5, len(whole)])
        noise = bytes(rng.choices(b'019-.,;:e \t\n"#[]{}<>()x\xff', k=rng.randrange(4)))
        try:
            load_text(whole[:start] + noise + whole[end:])
        except InputError as error:
            messages.append(str(error))
    assert messages
    assert all("network" in message for message in messages)


WITH_AN_END = [form for form in WRITERS if not form.startswith(("edge-list", "pajek"))]


@pytest.mark.parametrize("form", WITH_AN_END)
def test_a_file_cut_short_is_refused(load_text, form):
    text = WRITERS[form](random_graph(random.Random(0)))
    with pytest.raises(InputError):
        load_text(text[: len(text) * 2 // 3], allow_disconnected=True)
