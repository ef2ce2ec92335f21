"""Every built-in model against finite differences, and its optimum against a second method."""

import networkx as nx
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import mpi_dopbc
from mpi_dopbc.network.load import load_topology
from mpi_dopbc.problems.catalogue import PROBLEMS, build_problem
from mpi_dopbc.problems.hindsight.solve import best_fixed_action
from mpi_dopbc.problems.instance import ProblemInputs

from instances import random_qp, saved

# Two routes from zone 1 to zone 2, and a short cut through zone 3, which bars through traffic.
ROADS = """<NUMBER OF ZONES> 3
<NUMBER OF NODES> 4
<FIRST THRU NODE> 4
<NUMBER OF LINKS> 5
<END OF METADATA>
1 2 10 1 2 1 1 0 0 1 ;
1 4 10 1 1 2 1 0 0 1 ;
4 2 10 1 2 0 4 0 0 1 ;
1 3 10 1 0.1 0.15 4 0 0 1 ;
3 2 10 1 0.1 0.15 4 0 0 1 ;
"""
TRIPS = "<NUMBER OF ZONES> 3\n<END OF METADATA>\nOrigin 1\n 2 : 15.0;\n"


@pytest.fixture
def roads(tmp_path):
    (tmp_path / "net.tntp").write_text(ROADS)
    (tmp_path / "trips.tntp").write_text(TRIPS)
    return {"topology": tmp_path / "net.tntp", "data": tmp_path / "trips.tntp"}


@pytest.fixture(params=[*PROBLEMS, "changing-qp", "roads"])
def instance(request, tmp_path, roads):
    name, spec, data = request.param, "ring", None
    param = {"routing": {"max_utilisation": 0.6}, "roads": {"max_utilisation": 0.9}}.get(name, {})
    if name in ("logistic", "ridge"):  # test_learning.py has their common form
        param = {"split": "features", "budget": 0.5, "dimension": 7}
    if name.endswith("qp"):
        arrays = random_qp(0, (2, 1, 3, 1), rounds=30)
        if name == "changing-qp":
            arrays["Q"] = arrays["Q"] * np.linspace(0.5, 2, 30)[:, None, None]
            arrays["A"] = arrays["A"][0]
        name, data = "qp", saved(tmp_path, arrays)["data"]
    if name == "roads":
        name, spec, data = "routing", roads["topology"], roads["data"]
    agents = 2 if name == "demand-response" else 4
    return build_problem(
        name, ProblemInputs(lambda _: load_topology(spec, agents=agents), data), param
    )


def interior_points(model, count):
    noise = np.random.default_rng(0).normal(size=(count, model.dimension))
    return (model.space.centre + model.space.project(model.space.centre + noise)) / 2


def test_derivatives_match_finite_differences(instance):
    model, record = instance.model, instance.stream.records(7, 1)[0]
    x, steps = interior_points(model, 1), 1e-6 * np.eye(model.dimension)
    gradient, g, jacobian = model.oracle(model.everything())(x, record)
    ahead, behind = model.values_under(x + steps, record), model.values_under(x - steps, record)
    assert_allclose(gradient, (ahead[0] - behind[0]) / 2e-6, rtol=1e-5, atol=1e-6)
    assert_allclose(jacobian, (ahead[1] - behind[1]) / 2e-6, rtol=1e-5, atol=1e-6)
    assert_allclose(g, model.values_under(x, record)[1])


def test_each_agent_gets_its_own_block_at_its_own_belief(instance):
    model, record = instance.model, instance.stream.records(7, 1)[0]
    agents = np.arange(len(model.sets))[::-1]
    points, own = interior_points(model, len(agents)), model.blocks(agents)
    gradient, g, jacobian = model.oracle(own)(points, record)
    for row, point in enumerate(points):
        whole, mine = model.oracle(model.everything())(point[None], record), own.rows == row
        alone = model.oracle(model.blocks(agents[[row]]))(point[None], record)
        for found in ((gradient[mine], g[[row]], jacobian[mine]), alone):
            assert_allclose(found[0], whole[0][own.columns[mine]], atol=1e-12)
            assert_allclose(found[1], whole[1], atol=1e-12)
            assert_allclose(found[2], whole[2][own.columns[mine]], atol=1e-12)


def test_the_hindsight_optimum_matches_a_solver_that_sees_values_and_all_constraints(instance):
    model, records = instance.model, instance.stream.records(1, 30)
    best = best_fixed_action(model, lambda: iter(np.split(records, [11])))
    assert best.status == "optimal"
    space = model.space
    pieces = zip(space.pieces, space.offsets, strict=False)
    sums = [range(at, at + p.size) for p, at in pieces if isinstance(p, mpi_dopbc.Simplex)]
    constraints = [{"type": "ineq", "fun": lambda x: -model.values_at(x, records)[1].ravel()}]
    constraints += [{"type": "eq", "fun": lambda x, s=s: x[s].sum() - 1} for s in sums]
    second = scipy.optimize.minimize(
        lambda x: model.values_at(x, records)[0].mean(),
        space.centre,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(space.lower, space.upper),
        constraints=constraints,
        options={"ftol": 1e-11, "maxiter": 300},
    )
    f, g = model.values_at(best.action, records)
    assert f.mean() == pytest.approx(second.fun, rel=1e-6)
    assert g.max() < 1e-7


def test_the_default_constraints_bind_and_its_averages_fall():
    result, free = mpi_dopbc.run(), mpi_dopbc.run(param={"constraints": 0})
    assert result.hindsight_cost > 1.5 * free.hindsight_cost
    first, _, last = result.summary["averages"]
    assert 0 < last["regret"] < first["regret"] / 5
    assert 0 < last["violation"] < first["violation"] / 5
    assert result.summary["warnings"] == []


def test_road_traffic_reaches_wardrops_equilibrium_without_crossing_a_zone(roads):
    """The times 2 + v / 5 and 3 + w / 5 are equal at v = 10 and w = 5."""
    result = mpi_dopbc.run(problem="routing", algorithm="relay", rounds=300, **roads)
    assert (result.summary["dimension"], result.summary["constraints"]) == (2, 0)
    assert_allclose(result.hindsight_action, [2 / 3, 1 / 3], atol=1e-5)
    assert result.series["cost"][-1] == pytest.approx(2 * 10 + 10**2 / 10 + 3 * 5 + 5**2 / 10)


def test_routing_on_a_triangle_has_its_closed_form(tmp_path):
    """One unit of load: s^2 + 2 (1 - s)^2 is least at s = 2/3, but the limit stops it at 0.6."""
    graph = nx.Graph()
    graph.add_edges_from([(0, 1), (1, 2), (0, 2)], capacity=50)
    (tmp_path / "demands.csv").write_text("0>1\n50\n")
    options = {"data": tmp_path / "demands.csv", "rounds": 10}
    free = mpi_dopbc.run(graph, "routing", **options)
    assert free.series["cost"][0] == pytest.approx(1)
    assert free.hindsight_cost / 10 == pytest.approx(2 / 3)
    limited = mpi_dopbc.run(graph, "routing", param={"max_utilisation": 0.6}, **options)
    assert limited.hindsight_cost / 10 == pytest.approx(0.36 + 2 * 0.16)
    impossible = mpi_dopbc.run(graph, "routing", param={"max_utilisation": 0.4}, **options)
    assert (impossible.regret, impossible.hindsight_cost) == (None, None)
    assert "no fixed action is feasible" in impossible.hindsight_status


def test_a_named_network_brings_its_own_demands():
    summary = mpi_dopbc.run("sndlib:polska", "routing", rounds=20).summary
    assert summary["hindsight_status"] == "optimal"
    assert "demands: the topology's own, the same in every round" in summary["notes"]
    assert any(note.startswith("capacity: assumed") for note in summary["notes"])


@pytest.mark.parametrize("table", ["0>1,1>0,2>1\n{},1,1", "0>1,2>0\n{},1"], ids=["counts", "trips"])
def test_cameras_watch_the_busy_road(tmp_path, table):
    """With a budget of 1.5, e^2 exp(-2a) = exp(-2 (1.5 - a)) gives the busy road a = 1.25."""
    (tmp_path / "traffic.csv").write_text(table.format(np.e**2 - 1))
    result = mpi_dopbc.run(nx.path_graph(3), "sensing", data=tmp_path / "traffic.csv", rounds=1)
    assert result.hindsight_cost == pytest.approx(2 * np.exp(-0.5))


def test_a_home_moves_its_load_to_the_cheap_hours_up_to_the_limit(tmp_path):
    """12 kWh are flexible, and each of two cheap hours has room for 4 more."""
    rows = [f"{hour},{0.1 if hour < 2 else 0.3},1" for hour in range(24)]
    (tmp_path / "load.csv").write_text("\n".join(["hour,price,home", *rows]))
    param = {"flexible": 0.5, "congestion": 0, "feeder_limit": 4.5}
    result = mpi_dopbc.run(
        problem="demand-response", data=tmp_path / "load.csv", param=param, rounds=1
    )
    assert result.hindsight_cost == pytest.approx(9 * 0.1 + 15 * 0.3)


@pytest.mark.parametrize(
    ("problem", "param", "cause"),
    [
        ("routing", {"path": 2}, "unknown --param 'path'; did you mean paths"),
        ("routing", {"paths": 2.5}, "--param paths must be a whole number"),
        ("sensing", {"budget": "half"}, "--param budget must be a number from 0 to 1"),
        ("least-squares", {"block": 10**8}, "over the limit"),
        ("least_squares", {}, "did you mean least-squares"),
        ("qp", {}, "needs --data"),
    ],
)
def test_bad_parameters(problem, param, cause):
    with pytest.raises(mpi_dopbc.InputError, match=cause):
        mpi_dopbc.run(problem=problem, param=param)
