"""Traffic matrices as they are published give the same demands as a table of their numbers."""

import gzip
import io
import random
import re
import tarfile
import zipfile
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest

import mpi_dopbc
from mpi_dopbc.errors import InputError
from mpi_dopbc.network.load import load_topology
from mpi_dopbc.problems.series.demands import read_demands
from mpi_dopbc.problems.series.loads import read_loads

RING = load_topology("ring", agents=4)
STEPS = [{(0, 1): 1.5, (2, 0): 3.0}, {}, {(2, 0): 0.25, (3, 1): 7.0}]
PAIRS, VOLUMES = [(0, 1), (2, 0), (3, 1)], [[1.5, 3, 0], [0, 0, 0], [0, 0.25, 7]]


def each(template, step):
    return "".join(template.format(s, t, volume) + "\n" for (s, t), volume in step.items())


def sndlib_xml(step, minute):
    demand = (
        "<demand><source>{}</source><target>{}</target><demandValue> {} </demandValue></demand>"
    )
    meta = f"<meta><time>20040301-00{minute:02}</time><unit>MBITPERSEC</unit></meta>"
    body = f"{meta}<demands>{each(demand, step)}</demands>"
    return f'<network xmlns="http://sndlib.zib.de/network">{body}</network>'


def sndlib(step, minute):
    meta = f"META (\n  granularity = 5min\n  time = 20040301-00{minute:02}\n)\nLINKS (\n)\n"
    demands = each("  d ( {} {} ) 1 {} UNLIMITED", step)
    return f"?SNDlib native format; type: network; version: 1.0\n{meta}DEMANDS (\n{demands})\n"


def totem(step, minute):
    rows = each('<src id="{}"><dst id="{}">{}</dst></src>', step)
    info = f"<info><date>2005-01-01T00:{minute:02}:00</date></info>"
    return f'<TrafficMatrixFile>{info}<IntraTM ASID="1">{rows}</IntraTM></TrafficMatrixFile>'


def repetita(step, _):
    return f"DEMANDS {len(step)}\nlabel src dest bw\n" + each("demand {} {} {}", step)


def square(step, _):
    return "\n".join(" ".join(str(step.get((i, j), 0)) for j in range(4)) for i in range(4))


def tar(files, mode="w"):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode=mode) as archive:
        for name, text in files.items():
            item = tarfile.TarInfo(f"./series/{name}")
            item.size = len(text.encode())
            archive.addfile(item, io.BytesIO(text.encode()))
    return packed.getvalue()


def zipped(files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return packed.getvalue()


PACKINGS = {
    mode: lambda files, mode=mode: tar(files, mode) for mode in ("w", "w:gz", "w:bz2", "w:xz")
}
PACKINGS["zip"] = zipped


def read(path, topology=RING, **roles):
    pairs, volumes, _ = read_demands(path, topology, roles, notes := [])
    return pairs, volumes.tolist(), "\n".join(notes)


def files_of(write):
    """Name the files against their order in time, if they state their time."""
    names = ["tm8", "tm9", "tm10"] if write in (repetita, square) else ["c", "a", "b"]
    return {names[step]: write(STEPS[step], 5 * step) for step in (2, 0, 1)}


@pytest.mark.parametrize("packing", [*PACKINGS, "folder"])
@pytest.mark.parametrize("write", [sndlib_xml, sndlib, totem, repetita, square])
def test_a_series_in_any_form_and_packing(saved_as, write, packing):
    files = files_of(write) | {"README.txt": "Measured in 2004", "._a": "\0\5"}
    if packing == "folder":
        (path,) = {
            saved_as(gzip.compress(text.encode()), f"s/{name}").parent
            for name, text in files.items()
        }
    else:
        path = saved_as(PACKINGS[packing](files))
    pairs, volumes, notes = read(path)
    assert (pairs, volumes) == (PAIRS, VOLUMES)
    assert "1 empty step(s) are rounds with no traffic" in notes


def test_the_network_may_lie_beside_its_series(saved_as):
    files = files_of(repetita) | {"ring.graph": "NODES 1\nlabel x y\na 0 0\n"}
    _, volumes, notes = read(saved_as(zipped(files)))
    assert volumes == VOLUMES
    assert "passed over ring.graph" in notes


@pytest.mark.parametrize(
    ("header", "row", "roles"),
    [
        ("time,source,target,value", "{n},{s},{t},{v}", {}),
        ("Mbps;To;From;when", "{v};{t};{s};{day}/{month}/2024 12:00", {}),
        (",date,hour,origin,destination,trips,fare", "0,2024-01-01,{n},{s}.0,{t}.0,{v},9", {}),
        ("k,p,q,x,y", "{n},{s},{t},9,{v}", {"time": "k", "source": "p", "target": 3, "value": "y"}),
        ("", "{n} {s} {t} {v}", {"source": 2, "target": 3}),
    ],
)
def test_long_tables(saved_as, header, row, roles):
    rows = [
        row.format(n=9 + n, day=[30, 1, 2][n], month=[1, 2, 2][n], s=s, t=t, v=v)
        for n, step in enumerate(STEPS)
        for (s, t), v in (step or {(0, 1): 0}).items()
    ]
    assert read(saved_as("\n".join([header, *reversed(rows)])), **roles)[:2] == (PAIRS, VOLUMES)


@pytest.mark.parametrize(
    ("name", "rounds", "bonn_to_ulm"),
    [
        ("sndlib-step.xml", 1, 5.5),
        ("totem.xml", 1, 5.5),
        ("demands-long.csv", 2, 5),
        ("demands-square.csv", 1, 2),
    ],
)
def test_samples_have_their_rounds(samples, name, rounds, bonn_to_ulm):
    topology = load_topology(samples / "links.csv")
    pairs, volumes, _ = read(samples / name, topology)
    assert len(volumes) == rounds
    assert volumes[0][pairs.index((topology.agent("Bonn"), topology.agent("Ulm")))] == bonn_to_ulm


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [("day,hour", "1,5", "2,5"), ("time", "am", "pm"), ("week,hour", "1,5", "2,5")],
)
def test_steps_stay_apart_whatever_names_them(saved_as, header, first, second):
    assert read(saved_as(f"{header},from,to,value\n{first},0,1,3\n{second},0,1,4"))[1] == [[3], [4]]


def test_the_bounds_of_a_period_are_no_nodes(saved_as):
    assert read(saved_as("from,to,0>1\n10:00,10:05,3"))[:2] == ([(0, 1)], [[3]])


def test_demands_are_converted_to_the_unit_of_the_capacities(saved_as):
    links = load_topology(saved_as("from,to,capacity (Mbit/s)\na,b,100", "links.csv"))
    path = saved_as("a>b\n2500")
    assert read(path, links, value=":kbps")[1] == [[2.5]]
    with pytest.raises(InputError, match="capacity=COLUMN:Mbps"):
        read(path, load_topology(nx.path_graph("ab")), value=":kbps")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("k,from,to,value\n1,0,1,5\n2,0,1,6", "several rows in one round"),
        ("from,to,in,out\n0,1,5,6", "2 columns may be the value"),
        ("from,to,value\n0,1,5\n0,9,5", "line 3, column 2 (to): unknown node '9'"),
        (sndlib_xml({(0, 1): -1}, 0), "demand 0 > 1 must be a number, 0 or more"),
        ("<osm/>", "Demands are read from tables, and from SNDlib"),
        (zipped({"a": totem({(0, 9): 1}, 0)}), "data.csv/a: unknown node '9'"),
        (
            zipped({"a": sndlib(STEPS[0], 0), "b": sndlib({}, 0), "c": sndlib({}, 5)}),
            "a and b are both",
        ),
        (zipped(dict.fromkeys(["a1", "a2", "b1", "b2"], repetita(STEPS[0], 0))), "several series"),
        (
            zipped({"a": sndlib_xml(STEPS[0], 0), "b": sndlib_xml({}, 5).replace("MBIT", "KBIT")}),
            "different units",
        ),
        (zipped({"[Content_Types].xml": "<a/>"}), "a workbook"),
        (zipped({"README": "no data"}), "there is no demand"),
        (tar(files_of(sndlib))[:2048], "cut short"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "archive",
)
def test_faults_are_named(saved_as, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(saved_as(content))


@pytest.mark.parametrize("packing", ["w:gz", "zip"])
@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_SERIES_BYTES", "MAX_SERIES_FILES"])
def test_archives_keep_to_the_limits(saved_as, monkeypatch, packing, limit):
    monkeypatch.setattr(f"mpi_dopbc.files.archive.{limit}", 2 if "FILES" in limit else 5000)
    files = {name: text + " " * 6000 for name, text in files_of(totem).items()}
    with pytest.raises(InputError, match="over the limit"):
        read(saved_as(PACKINGS[packing](files)))


@pytest.mark.parametrize("packing", PACKINGS)
def test_an_archive_cut_short_is_refused_or_whole(saved_as, packing):
    whole = PACKINGS[packing](files_of(sndlib_xml))
    refused = 0
    for end in range(0, len(whole), 512 if packing == "w" else 17):
        try:
            assert read(saved_as(whole[:end]))[1] == VOLUMES
        except InputError:
            refused += 1
    assert refused > 5


def test_damaged_samples_give_data_or_a_message(samples, saved_as):
    rng, topology = random.Random(0), load_topology(samples / "links.csv")
    messages = []
    for sample in sorted(samples.iterdir()):
        whole = sample.read_bytes()[:3000]
        for _ in range(25):
            start = rng.randrange(len(whole))
            noise = bytes(rng.choices(b"019-.,;:e \n<>x", k=rng.randrange(3)))
            path = saved_as(whole[:start] + noise + whole[start + rng.choice([0, 1, 9, 3000]) :])
            try:
                read_loads(path) if sample.name.startswith("load") else read(path, topology)
            except InputError as error:
                messages.append(str(error))
    assert messages
    assert all("data.csv" in message for message in messages)


@pytest.mark.slow
def test_germany50_as_published_gives_the_run_of_a_table(corpus, saved_as):
    archive, network = corpus / "germany50/demands.tgz", corpus / "germany50/germany50.xml"
    days = {}
    with tarfile.open(archive) as packed:
        for item in filter(tarfile.TarInfo.isfile, packed):
            content = packed.extractfile(item).read()
            folder = saved_as(content, "unpacked/" + item.name.rpartition("/")[2]).parent
            demands = ElementTree.fromstring(content).findall(".//{*}demand")
            days[item.name] = {f"{s.text}>{t.text}": v.text for s, t, v in demands}
    names = sorted(set().union(*days.values()))
    rows = [names, *([days[day].get(name, "0") for name in names] for day in sorted(days))]
    table = saved_as("\n".join(map(",".join, rows)))
    topology = load_topology(network)
    expected = read(table, topology)[:2]
    assert np.shape(expected[1]) == (28, len(names))
    assert read(archive, topology)[:2] == read(folder, topology)[:2] == expected


def test_a_round_with_no_traffic_costs_nothing(saved_as):
    path = saved_as(zipped(files_of(totem)))
    costs = mpi_dopbc.run(nx.cycle_graph(4), "routing", data=path).series["cost"]
    assert [cost > 0 for cost in costs] == [True, False, True]


@pytest.mark.parametrize("packing", ["w:bz2", "w:xz"])
def test_an_archive_cut_before_its_first_file_is_called_cut_short(saved_as, packing):
    with pytest.raises(InputError, match="cut short"):
        read(saved_as(PACKINGS[packing](files_of(sndlib_xml))[:60]))
