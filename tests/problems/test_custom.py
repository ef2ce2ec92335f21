import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mpi_dopbc
from mpi_dopbc import Box, InputError, Problem, RunError, Simplex

from instances import GOLDEN, GOLDEN_OPTIONS, Faulty, Shapes, Tolls, golden_answers
from support import document


class Golden(Problem):
    constraints = 2

    def __init__(self, data):
        self.arrays = dict(np.load(data))
        cuts = np.cumsum(self.arrays["blocks"])[:-1]
        self.sets = list(map(Box, *(np.split(self.arrays[k], cuts) for k in ("lower", "upper"))))
        self.start = self.arrays["x0"]

    def feedback(self, t, rng):
        c, a, b = (self.arrays[name][t - 1] for name in "cAb")
        return np.c_[np.vstack([c, a]), [0, *b]]

    def cost(self, x, record):
        return x @ self.arrays["Q"] @ x / 2 + record[0, :-1] @ x

    def cost_gradient(self, x, record):
        x[:] = self.arrays["Q"] @ x + record[0, :-1]  # in place, which must harm nothing
        return x

    def constraint(self, x, record):
        return record[1:, :-1] @ x - record[1:, -1]

    def constraint_jacobian(self, x, record):
        return record[1:, :-1]


def test_a_users_class_reproduces_the_golden_run_and_its_optimum():
    result = mpi_dopbc.run(**GOLDEN_OPTIONS | {"problem": Golden, "rounds": 60})
    assert_allclose(result.actions, golden_answers()["actions"], atol=1e-9)
    assert result.hindsight_status == "optimal"
    assert result.hindsight_cost == pytest.approx(golden_answers()["hindsight_cost"], abs=1e-6)


def test_the_optimum_over_every_kind_of_set_under_a_curved_constraint():
    records = []

    class Spied(Shapes):
        def feedback(self, t, rng):
            records.append(super().feedback(t, rng))
            return records[-1]

    result = mpi_dopbc.run(nx.path_graph(4), Spied(), rounds=50)
    assert len(records) == 50  # once a round
    x = cp.Variable(10)
    inside = [cp.norm(x[:2]) <= 1, x[2:5] >= 0, cp.sum(x[2:5]) == 1, cp.abs(x[5]) <= 1]
    inside += [x[6:] >= 0, cp.sum(x[6:8]) == 2, x[8:] <= 1, cp.sum_squares(x) <= 3.5]
    cost = sum(cp.sum_squares(x - record) for record in records) / 2
    assert result.hindsight_status == "optimal"
    best = cp.Problem(cp.Minimize(cost), inside).solve(cp.CLARABEL)
    assert result.hindsight_cost == pytest.approx(best, rel=1e-6)
    assert inside[-1].dual_value > 1


def test_infeasibility_is_proved_for_a_users_problem():
    class Tight(Shapes):
        def constraint(self, x, record):
            return x @ x - 2.3  # the two simplices alone need 1/3 + 2

    assert mpi_dopbc.run(problem=Tight, rounds=5).hindsight_status.startswith("infeasible")


def test_a_problem_that_reacts_sees_each_action_before_the_next_feedback():
    events = []

    class Spied(Tolls):
        def observe(self, t, action):
            events.append((t, action.tolist()))

        def feedback(self, t, rng):
            events.append(t)
            return super().feedback(t, rng)

    result = mpi_dopbc.run(problem=Spied, agents=3, rounds=5, record_actions=True)
    assert events == [e for t, a in enumerate(result.actions.tolist(), 1) for e in (t, (t, a))]
    with pytest.raises(InputError, match="--window must be 1"):
        mpi_dopbc.run(problem=Tolls, window=4)


class Wrong(Shapes):
    def cost_gradient(self, x, record):
        return 2 * (x - record)


class Concave(Shapes):
    def constraint(self, x, record):
        return 1 - x @ x

    def constraint_jacobian(self, x, record):
        return -2 * x


class Separable(Shapes):
    separable = True


class Unconstrained(Shapes):
    constraints = 0


class Single(Problem):
    """All in float32, as JAX and PyTorch compute."""

    sets, start, constraints = [Simplex(30)] * 4, np.full(120, 1 / 30, np.float32), 1
    slopes = np.random.default_rng(0).random(120, np.float32)

    def cost(self, x, record):
        return ((np.float32(x) - self.slopes) ** 2).sum()

    def cost_gradient(self, x, record):
        return 2 * (np.float32(x) - self.slopes)

    def constraint(self, x, record):
        return self.slopes @ np.float32(x) - 2

    def constraint_jacobian(self, x, record):
        return self.slopes


class Coupled(Separable):
    def cost(self, x, record):
        return x.sum() ** 2

    def cost_gradient(self, x, record):
        return np.full(10, 2 * x.sum())


@pytest.mark.parametrize(
    ("problem", "starts"),
    [
        (Separable, []),
        (Unconstrained, []),
        (Single, []),
        (Wrong, ["cost_gradient disagrees"]),
        (Concave, ["constraint is not convex"]),
        (Coupled, ["`separable` is set, but cost"]),
    ],
)
def test_a_broken_promise_is_pointed_out(problem, starts):
    warnings = mpi_dopbc.run(problem=problem, rounds=2, hindsight=False).summary["warnings"]
    assert all(line.startswith(start) for line, start in zip(warnings, starts, strict=True))


@pytest.mark.parametrize("shared", [False, True], ids=["of the object", "of the class"])
@pytest.mark.parametrize(("changes", "caught"), [(2, 2), (150, 192)])
def test_a_cost_that_reads_changing_attributes_is_caught(shared, changes, caught):
    class Leaky(Problem):
        sets, slope = [Box(-1, 1)] * 2, np.ones(2)  # the cost at the centre is always 0

        def feedback(self, t, rng):
            if t == changes:
                setattr(Leaky if shared else self, "slope", -self.slope)  # noqa: B010
            return ()

        def cost(self, x, record):
            return self.slope @ x

        def cost_gradient(self, x, record):
            return self.slope

    with pytest.raises(RunError, match=f"round {caught}: cost depends on more than x and the"):
        mpi_dopbc.run(problem=Leaky, rounds=200)


def test_bandit_probes_stay_in_the_set_under_a_trigger():
    points = []

    class Edge(Problem):
        sets = [Box(0, 1)] * 4

        def cost(self, x, record):
            points.append(x)
            return x.sum()

        def cost_gradient(self, x, record):
            return np.ones(4)

    mpi_dopbc.run(problem=Edge, algorithm="dopbc-bandit", trigger=0.5, rounds=300, hindsight=False)
    assert -1e-12 <= np.min(points) < 0.01


def test_an_object_is_not_used_up_by_a_run():
    problem = Tolls(agents=3)
    first, second = (mpi_dopbc.run(problem=problem, rounds=20) for _ in range(2))
    assert first.cost == second.cost
    assert first.problem.habit.any()
    assert not problem.habit.any()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (
            "exception",
            r"cost_gradient raised KeyError: 'no such toll' \(.*instances.py, line \d+\)",
        ),
        (np.nan, "the gradient is not finite"),
        (np.inf, "the gradient is not finite"),
    ],
)
def test_a_fault_names_the_rank_agent_and_round(fault, cause):
    with pytest.raises(RunError, match=f"rank 0, agent 0, round 50: {cause}"):
        mpi_dopbc.run(problem=Faulty, param={"fault": fault})


def test_feedback_that_is_not_finite_is_the_environments_fault():
    class Gap(Shapes):
        def feedback(self, t, rng):
            return np.full(10, np.nan if t == 40 else 1.0)

    with pytest.raises(RunError, match="as the environment, round 40: the feedback is not finite"):
        mpi_dopbc.run(problem=Gap)


HEAD = "from instances import Shapes\nclass Mine(Shapes):\n    "
UNCOUNTED = """
from mpi_dopbc import Box, Problem
class Mine(Problem):
    sets = [Box(0, 1)]
    cost = cost_gradient = constraint = lambda self, x, record: x
"""


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        ("def broken(:", {}, "does not load: SyntaxError"),
        ("import nothing_here", {}, r"ModuleNotFoundError.*mine.py, line 1"),
        ("class Mina: pass", {}, "unknown class 'Mine'; did you mean Mina"),
        ("class Mine: pass", {}, "subclass of mpi_dopbc.Problem"),
        (
            "import mpi_dopbc\nclass Mine(mpi_dopbc.Problem): pass",
            {},
            "lacks cost$",
        ),
        (HEAD + "def __init__(self): pass", {}, "needs `sets`"),
        (HEAD + "def __init__(self, limit=1): pass", {"param": {"limt": 2}}, "did you mean limit"),
        (UNCOUNTED, {}, "set `constraints`"),
        (HEAD + "constraints = 2", {}, r"constraint returned shape \(\), not \(2,\)"),
        (HEAD + "start = [9] * 10", {}, "start is outside"),
        (HEAD + "def cost(self, x, record): pass", {}, "cost returned None"),
        (HEAD + "def feedback(self, t, rng): return [1, 2], 3", {}, "not one array of numbers"),
        (HEAD + "pass", {"data": GOLDEN / "graph.txt"}, "takes no --data"),
    ],
)
def test_a_faulty_file_is_refused_before_the_run(tmp_path, source, options, cause):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(InputError, match=cause):
        mpi_dopbc.run(problem=f"{tmp_path}/mine.py:Mine", out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


OWN_SET = """
import numpy as np
from mpi_dopbc import ConvexSet, Problem
class Mine(Problem):
    sets = [ConvexSet(lambda x: x / max(1, np.linalg.norm(x)), 2)] * 4
    def cost(self, x, record):
        return np.float32(np.sum((x - 1) ** 2))
"""


@pytest.mark.launches
def test_a_set_of_ones_own_goes_to_the_other_ranks(tmp_path):
    (tmp_path / "mine.py").write_text(OWN_SET)
    on_two = document("--problem", "mine.py:Mine", "-T", 30, "--no-report", ranks=2, cwd=tmp_path)
    alone = mpi_dopbc.run(problem=f"{tmp_path}/mine.py:Mine", rounds=30)
    assert on_two["cost"] == pytest.approx(alone.cost, rel=1e-6)
    assert on_two["hindsight_cost"] == pytest.approx(30 * 4 * (2**0.5 - 1) ** 2, rel=1e-5)
