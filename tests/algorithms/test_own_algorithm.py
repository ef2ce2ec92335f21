"""A user's `Agent`, in one process. tests/ranks has it on several."""

import importlib
import json
import re
import shlex
import shutil
import threading
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mpi_dopbc
from mpi_dopbc import Agent, InputError, RunError

from instances import PLAIN, Chatter, Shapes, example
from support import command, complaint, document, stop

QUICK = {"record_actions": True, "hindsight": False, "report": False}
SMALL = {"agents": 5, "rounds": 40} | QUICK


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"link_failure": 0.3},
        {"problem": Shapes, "agents": 4},
        {"problem": "routing"},
        {"agents": 1},
    ],
    ids=str,
)
def test_plain_is_dopbc_with_the_printed_step(options):
    options = SMALL | {"latency": 0.1, "bandwidth": 1e4} | options
    own = mpi_dopbc.run(algorithm=PLAIN, set={"exponent": 0.4}, **options)
    built_in = mpi_dopbc.run(step_scale=1, dual_max=10, step_exponent=0.4, **options)
    assert_allclose(own.actions, built_in.actions, rtol=0, atol=1e-9)
    assert_allclose(own.series["dual"], built_in.series["dual"], atol=1e-9)
    assert own.summary["communication"] == built_in.summary["communication"]
    assert own.summary["timing"]["virtual_seconds"] == built_in.summary["timing"]["virtual_seconds"]


class Introspective(Agent):
    """Plays a number that tells who it is, and exposes a belief whose spread is known."""

    bandit = True

    def __init__(self, me):
        super().__init__(me)
        assert (me.agents, me.rounds, me.dimension, me.constraints) == (3, 4, 12, 2)
        assert me.block == slice(4 * me.index, 4 * me.index + 4)
        assert (me.set.size, me.joint_set.size) == (4, 12)
        assert (me.in_neighbours, me.out_neighbours) == (
            ((me.index - 1) % 3,),
            ((me.index + 1) % 3,),
        )
        assert me.weights == {me.in_neighbours[0]: 0.25, me.index: 0.75}
        me.start[:] = 7  # which harms nobody
        self.belief = me.start + me.index

    def act(self, t, inbox):
        return self.me.rng(t).random(4)

    def update(self, t, feedback):
        assert feedback.cost(self.belief) > 0
        assert feedback.constraint(self.belief).shape == (2,)


def test_what_an_agent_knows_and_exposes():
    options = {"graph": "directed-ring", "directed": True, "agents": 3, "rounds": 4} | QUICK
    one, again, other = (
        mpi_dopbc.run(algorithm=Introspective, seed=s, **options) for s in (0, 0, 1)
    )
    assert np.array_equal(one.actions, again.actions)
    assert len(np.unique([one.actions, other.actions])) == 2 * 4 * 12
    assert_allclose(one.series["consensus_error"], (2 * 12) ** 0.5)
    assert np.isnan(one.series["dual"]).all()
    assert one.summary["communication"]["messages"] == 0


def test_messages_are_copies_and_are_counted_to_the_byte():
    graph = nx.petersen_graph()
    traffic = mpi_dopbc.run(graph, algorithm=Chatter, rounds=30, **QUICK).summary["communication"]
    sent = [Chatter.message(t, *link) for t in range(1, 31) for link in graph.to_directed().edges]
    sizes = [message.nbytes for message in sent if message is not None]
    assert (traffic["messages"], traffic["delivered"]) == (len(sizes), len(sizes))
    assert traffic["bytes"] == sum(sizes)


class Hoarder(Agent):
    """Its actions depend on every kind of attribute, and on two that share their memory."""

    __slots__ = ("count",)

    def __init__(self, me, schedule):
        self.me, self.set, self.schedule, self.count = me, me.set, schedule, 0
        self.whole = np.zeros(6)
        self.part, self.rng, self.last = self.whole[1:5], me.rng(0), {}

    def send(self, t):
        return self.whole

    def act(self, t, inbox):
        self.last |= {message.sender: message for message in inbox}
        pull = sum(message.value[2] * message.sent / t for message in self.last.values())
        return self.set.project(self.whole[:4] * self.schedule(self.count) + pull / 9)

    def update(self, t, feedback):
        self.part += self.rng.normal(size=4) / 9
        self.count += 1


class Procrastinator(Agent):
    """Acts on the last round's inbox, and learns from the feedback of the round before."""

    def __init__(self, me, rules):
        self.me, self.rules, self.weights, self.kept = me, rules, me.weights, []
        self.table = np.asfortranarray([me.start, me.start])
        self.x, self.inbox = self.table[1], None

    def send(self, t):
        return self.table[1]

    def act(self, t, inbox):
        self.x[:] = (inbox if self.inbox is None else self.inbox).average()
        self.inbox = inbox
        return self.me.set.project(self.x[self.me.block])

    def update(self, t, feedback):
        self.kept = [*self.kept[-1:], feedback]
        self.x -= self.rules["steps"][0](t) * self.kept[0].cost_gradient(self.x)


@pytest.mark.parametrize(
    "method",
    [
        {"algorithm": Procrastinator, "set": {"rules": {"steps": [lambda t: 0.1 / t]}}},
        {"algorithm": Hoarder, "set": {"schedule": lambda count: 1 / (1 + count % 3)}},
        {"algorithm": Chatter},
        {"algorithm": example("private_quantised.py:PrivateQuantised")},
    ],
    ids=["Procrastinator", "Hoarder", "Chatter", "PrivateQuantised"],
)
def test_attributes_and_late_messages_survive_checkpoints(tmp_path, method):
    options = SMALL | {"delay": "0:3", "asleep": 0.1, "window": 6} | method
    stop(3, tmp_path, **options)
    resumed, unbroken = mpi_dopbc.run(resume=tmp_path, **options), mpi_dopbc.run(**options)
    assert np.array_equal(resumed.actions, unbroken.actions)
    assert resumed.summary["communication"] == unbroken.summary["communication"]


@pytest.mark.parametrize(
    ("name", "bytes_a_message"),
    [
        ("gradient_tracking.py:GradientTracking", 8 * 36),
        ("private_quantised.py:PrivateQuantised", 18),
    ],
)
def test_the_examples_learn(name, bytes_a_message):
    result = mpi_dopbc.run(algorithm=example(name), agents=4, rounds=600)
    excess = result.series["cost"] - result.series["hindsight_cost"]
    assert excess[-200:].mean() < 0.1 * excess[0]
    assert result.violation.max() < 0.1 * 600 * result.series["violation"][0] + 30
    assert result.summary["communication"]["bytes"] == 600 * 8 * bytes_a_message


TEMPLATE = """
import numpy as np; from collections import defaultdict
from mpi_dopbc import Agent

class Mine(Agent):
    bandit = True

    def __init__(self, me, rate=1):
        self.me, self.x = me, me.start
        {init}

    def send(self, t):
        bad = t == 3 and self.me.index == 2
        return {send} if bad else self.x

    def act(self, t, inbox):
        bad = t == 3 and self.me.index == 2
        return {act} if bad else inbox.average()[self.me.block]

    def update(self, t, feedback):
        if t == 3 and self.me.index == 2:
            {update}
"""
LINES = {"init": 10, "send": 14, "act": 18, "update": 22}


def written(folder, **parts):
    usual = {"init": "pass", "send": "self.x", "act": "self.x[:4]", "update": "pass"}
    (folder / "mine.py").write_text(TEMPLATE.format(**usual | parts))
    return f"{folder}/mine.py:Mine"


@pytest.mark.parametrize(
    ("method", "code", "cause"),
    [
        (
            "send",
            "{0: self.x}",
            "message for 0, which is not a neighbour; it can send to agents 1, 3",
        ),
        ("send", "self.x[None]", r"message of shape \(1, 20\), not 1-D"),
        ("send", "self.x * np.nan", "NaN at index 0"),
        ("send", "(self.x, [1])", "not one array of numbers"),
        ("send", "self.y", "send raised AttributeError"),
        ("update", "self.me.weights[2] = 1", "update raised TypeError"),
        ("act", "self.x", r"shape \(20,\), not \(4,\); return its own block"),
        ("act", "self.x[:4] + 0.51", "outside the agent's set, by 0.02"),
        ("act", "self.x[:4] * np.nan", "action that is NaN"),
        ("act", "None", "returned None"),
        ("act", "inbox.average(self.x[:4])", r"\(4,\), with that of agent 1, of shape \(20,\)"),
        ("update", "feedback.cost(self.x[:4])", r"joint point, of shape \(20,\), not"),
        ("update", "feedback.cost(self.x * np.nan)", "at a point that is NaN"),
        ("update", "feedback.cost_gradient(self.x)", "values but no derivatives"),
        ("update", "raise SystemExit(0)", "update raised SystemExit"),
    ],
)
def test_a_mistake_names_the_agent_the_round_and_the_line(tmp_path, method, code, cause):
    place = re.escape(f"({tmp_path}/mine.py, line {LINES[method]})")
    with pytest.raises(RunError, match=f"^rank 0, agent 2, round 3: .*{cause}.* ?{place}$"):
        mpi_dopbc.run(algorithm=written(tmp_path, **{method: code}), **SMALL)


@pytest.mark.parametrize(
    ("parts", "error", "cause"),
    [
        ({"init": "self.f = [abs]"}, InputError, "agent 0, before round 1: .*`f` cannot.*line 10"),
        ({"init": "self.f = me.index == 4 and abs"}, RunError, "agent 4, before round 1: .*`f`"),
        ({"update": "self.f = abs"}, RunError, "agent 2, round 4: .*`f` cannot be saved.*line 22"),
        ({"init": "self.act = self.update = self.send"}, InputError, "`act` cannot be saved"),
        ({"init": "self.d = defaultdict(lambda: 0)"}, InputError, "defaultdict whose factory"),
        ({"init": "1 / 0"}, InputError, "agent 0, before round 1: .*ZeroDivisionError.*line 10"),
    ],
)
def test_what_cannot_be_made_or_saved_is_found_early(tmp_path, parts, error, cause):
    with pytest.raises(error, match=cause):
        mpi_dopbc.run(algorithm=written(tmp_path, **parts), **SMALL)


def test_a_class_or_a_parameter_that_will_not_do_is_refused(tmp_path):
    for options, cause in [
        (
            {"algorithm": written(tmp_path), "set": {"rat": 2}},
            "key 'rat'; did you mean rate.*line 8",
        ),
        ({"set": {"rate": 2}}, "unknown --set key 'rate'"),
        ({"algorithm": Shapes}, "a subclass of mpi_dopbc.Agent"),
        ({"algorithm": Agent}, "lacks act and update"),
        ({"algorithm": Hoarder}, "keys of --set: missing .*argument: 'schedule'.*line"),
        ({"algorithm": Hoarder, "set": {"schedule": threading.Lock()}}, "cannot be sent"),
        ({"algorithm": f"{tmp_path}/mine.py"}, "needs the name of a class"),
        ({"algorithm": PLAIN, "compress": "float32"}, "for built-in methods"),
    ]:
        with pytest.raises(InputError, match=cause):
            mpi_dopbc.run(**SMALL | options)


def test_options_and_attributes_that_go_unused_are_warned_of(tmp_path):
    algorithm = written(tmp_path, init="self.dual = [1, 2, 3]")
    warnings = mpi_dopbc.run(algorithm=algorithm, step_scale=2, **SMALL).summary["warnings"]
    assert "`dual` is not 2 numbers" in warnings[0]
    assert "--step-scale has no effect" in warnings[1]


def test_a_method_that_cannot_be_called_is_named_by_its_line():
    class Forgetful(Chatter):
        def act(self, t):
            pass

    line = Forgetful.act.__code__.co_firstlineno
    with pytest.raises(RunError, match=f"round 1: act raised TypeError.*line {line}.$"):
        mpi_dopbc.run(algorithm=Forgetful, **SMALL)


def test_a_belief_that_fails_is_warned_of():
    class Confused(Chatter):
        belief = property(lambda self: self.missing)

    (warning,) = mpi_dopbc.run(algorithm=Confused, **SMALL).summary["warnings"][:1]
    assert "`belief`" in warning
    assert "missing" in warning


def test_the_last_round_may_leave_what_cannot_be_saved(tmp_path):
    algorithm = written(tmp_path, update="self.f = abs")
    assert mpi_dopbc.run(algorithm=algorithm, **SMALL | {"rounds": 3}).summary["rounds"] == 3


def test_each_agent_has_its_own_copy_of_a_parameter():
    class Counting(Agent):
        lock = threading.Lock()  # which only other ranks would mind

        def __init__(self, me, counter):
            counter.calls += 1
            self.me, self.calls = me, counter.calls

        def act(self, t, inbox):
            return np.full(4, self.calls / 9)

        def update(self, t, feedback):
            pass

    result = mpi_dopbc.run(algorithm=Counting, set={"counter": SimpleNamespace(calls=0)}, **SMALL)
    assert (result.actions == 1 / 9).all()


@pytest.mark.launches
def test_other_ranks_name_the_line_without_reading_the_file(tmp_path):
    """The file deletes itself. Its agent's neighbours then fail too, but later in the round."""
    algorithm = written(tmp_path, send="self.y")
    with (tmp_path / "mine.py").open("a") as file:
        file.write("import os; os.remove(__file__)\n")
    done = command("--algorithm", algorithm, "--agents", 3, "--out", tmp_path / "run", ranks=3)
    pattern = "rank 2, agent 2, round 3: send raised AttributeError.*mine.py, line 14"
    assert re.search(pattern, complaint(done, 1))


def test_the_saved_command_repeats_a_run_from_python(tmp_path, monkeypatch):
    shutil.copy(PLAIN.rpartition(":")[0], tmp_path / "tuned.py")
    monkeypatch.syspath_prepend(tmp_path)
    options = {
        "algorithm": importlib.import_module("tuned").Plain,
        "set": {"exponent": 0.3},
        "outage": "1>2@3:9",
    }
    result = mpi_dopbc.run(out=tmp_path / "run", agents=3, rounds=20, hindsight=False, **options)
    line = json.loads((tmp_path / "run/settings.json").read_text())["command"]
    assert "tuned.py:Plain --set exponent=0.3" in (tmp_path / "run/report.html").read_text()
    words = [*shlex.split(line)[3:], "--no-report", "--no-hindsight"]
    assert document(*words, cwd=tmp_path / "run")["cost"] == result.cost
