"""A vectorised `Agent` in one process, against plain ones. tests/ranks has it on several."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mpi_dopbc
from mpi_dopbc import Agent, InputError, RunError

from draws import Drift, assert_same_run
from instances import PLAIN, ROWS, Regression, Shapes
from support import stop

QUICK = {"record_actions": True, "hindsight": False, "report": False, "rounds": 20}
FAULTS = {"delay": "0:2", "loss": 0.2, "asleep": 0.2, "link_failure": 0.2}


@pytest.mark.parametrize(
    "options",
    [
        {"agents": 5, "latency": 0.1, "bandwidth": 1e4},
        {"agents": 1},
        {"problem": Shapes},
        {"problem": Regression},
        {"problem": "logistic", "agents": 4, "normalise": True},
        {"problem": "routing", "agents": 5} | FAULTS,
    ],
    ids=str,
)
def test_rows_is_plain(options):
    assert_same_run(*(mpi_dopbc.run(algorithm=one, **options, **QUICK) for one in (ROWS, PLAIN)))


def message(t, index):
    """Return nothing in some rounds, and in others rows of changing length and type."""
    if t % 4:
        return np.add.outer(index, np.arange(t % 3)).astype(["u1", "f4", "c16"][t % 5 % 3])
    return None


class Listener(Agent):
    """Plays a digest of its random numbers, its links, and all that it has heard."""

    def __init__(self, me):
        self.me, self.heard = me, 0.0

    def send(self, t):
        return message(t, self.me.index)

    def act(self, t, inbox):
        links = self.me.at(t)
        self.heard += self.me.rng(t).random() + len(links.out_neighbours)
        for sender, sent, value in inbox:
            self.heard += self.me.weights[sender] * (sender + sent + abs(value.sum(dtype=complex)))
        return self.me.set.project(np.full(self.me.set.size, np.sin(self.heard) ** 2))

    def update(self, t, feedback):
        self.heard += feedback.cost(self.me.start) + feedback.own.cost(self.me.start[self.me.block])


class Listeners(Agent, vectorised=True):
    per_agent = "heard"

    def __init__(self, me):
        self.me, self.heard = me, np.zeros(len(me.index))

    def send(self, t):
        return message(t, self.me.index)

    def act(self, t, inbox):
        self.heard += [rng.random() for rng in self.me.rng(t)]
        self.heard += [len(ends) for ends in self.me.at(t).out_neighbours]
        news = inbox.senders + inbox.sent + abs(inbox.values.sum(axis=1, dtype=complex))
        np.add.at(self.heard, inbox.rows, inbox.weights * news)
        return self.me.set.project((np.sin(self.heard) ** 2)[self.me.block[0]])

    def update(self, t, feedback):
        x = np.tile(self.me.start, (len(self.heard), 1))
        self.heard += feedback.cost(x) + feedback.own.cost(x[self.me.block])


@pytest.mark.parametrize("faults", [{}, FAULTS | {"delay": 2}], ids=["ideal", "faults"])
def test_any_rows_are_carried_counted_and_saved_as_a_plain_agents_messages(tmp_path, faults):
    options = {"problem": Drift, "agents": 5, "window": 7, "algorithm": Listeners} | faults | QUICK
    stop(2, tmp_path / "run", **options)
    resumed = mpi_dopbc.run(resume=tmp_path / "run", **options)
    assert_same_run(resumed, mpi_dopbc.run(**options | {"algorithm": Listener}))


class Mistaken(Agent, vectorised=True):
    """Makes the mistake that is named."""

    per_agent, calls = ("x", "y"), []

    def __init__(self, me, mistake):
        self.me, self.mistake, self.table, self.step = me, mistake, np.zeros(2), 0.5
        self.x = np.tile(me.start, (len(me.index), 1))
        self.y = self.x if mistake == "alias" else 0 if mistake == "scalar" else self.x.copy()

    def send(self, t):
        if self.mistake == "nan" and t == 9:
            return np.where(self.me.index[:, None] == 3, np.nan, self.x)
        return {"flat": self.x[0], "squeeze": self.x.squeeze()}.get(self.mistake, self.x)

    def act(self, t, inbox):
        outside = (self.mistake == "outside" and t == 9) * (self.me.index[:, None] == 2)
        return self.x if self.mistake == "joint" else self.x[self.me.block] + 2 * outside

    def update(self, t, feedback):
        if self.mistake == "count" and t == 9:
            self.count = t
        if self.mistake == "table" and t == 17:
            self.table[0] = 1
        if self.mistake == "point" and t == 9:
            feedback.cost(np.where(self.me.index[:, None] == 4, np.inf, self.x))
        if self.mistake == "error" and t == 9:
            raise KeyError("lost")
        if t < 10:
            self.step = self.step * 1.0  # a new object of the same value is no change
        gradient = feedback.cost_gradient(self.x)
        gradient[self.me.block] *= 2
        if self.mistake == "mean":
            gradient = gradient.mean(axis=0)
        if self.mistake == "rare" and t % 10 == 0:
            gradient /= np.linalg.norm(gradient)
        if self.mistake == "shared":
            self.calls.append(t)
            gradient *= len(self.calls) % 3
        if self.mistake == "noise":
            gradient += np.random.default_rng(t).normal(size=gradient.shape)
        self.x = self.me.joint_set.project(self.x - 0.01 * gradient)


@pytest.mark.parametrize(
    ("mistake", "cause", "line"),
    [
        ("nan", "agent 3, round 9: send returned a message with a NaN", "return"),
        ("flat", r"round 1: send returned messages of shape \(20,\)", "return"),
        ("outside", "agent 2, round 9: act returned an action that is outside", "return"),
        ("joint", r"not \(5, 4\); return its own block", "return"),
        ("count", "round 9: the attribute `count` changed, but `per_agent`", "self.count = t"),
        ("table", "round 20: the attribute `table` changed", "self.table"),
        ("point", "agent 4, round 9: update failed: .* NaN or infinite", "feedback.cost("),
        ("error", "agents 0, 1, 2, 3, 4, round 9: update raised KeyError", "raise KeyError"),
        ("alias", "`y` shares its memory with `x`", "self.y ="),
        ("scalar", "`y` is in `per_agent`, so .* but it is 0", "self.y ="),
        ("mean", "round 1: update would give results that depend on .*: `x`", "def update"),
        ("noise", "depend on the number of ranks", "def update"),
        ("rare", "round 10: update would give results that depend on", "def update"),
        ("shared", "depend on the number of ranks", "def update"),
        ("squeeze", "alone in its object, as it may be on more ranks, send returned", "return"),
    ],
)
def test_a_mistake_names_the_agent_and_the_line(mistake, cause, line):
    with pytest.raises((InputError, RunError), match=cause) as caught:
        mpi_dopbc.run(algorithm=Mistaken, set={"mistake": mistake}, agents=5, **QUICK)
    number = int(re.search(r"line (\d+)[ \dor]*\)$", str(caught.value))[1])
    assert line in Path(__file__).read_text().splitlines()[number - 1]


def test_the_class_without_a_mistake_runs():
    result = mpi_dopbc.run(algorithm=Mistaken, set={"mistake": None}, agents=5, **QUICK)
    assert np.ptp(result.actions, axis=0).max() > 0


class Signs(Agent, vectorised=True):
    """Steps by the sign of a difference that is often rounding, and divides by its inbox's size."""

    per_agent = "x"

    def __init__(self, me):
        self.me, self.x = me, np.full((len(me.index), me.dimension), 0.3)

    def send(self, t):
        return self.x

    def act(self, t, inbox):
        heard = np.bincount(inbox.rows, minlength=len(self.x))[:, None]
        self.x = self.x + 1e-3 * np.sign(inbox.average() - self.x) * heard / heard
        return self.x[self.me.block]

    def update(self, t, feedback):
        feedback.cost(self.x)
        feedback.own.cost(self.x[self.me.block])


def test_neither_rounding_nor_a_sleepers_nan_is_taken_for_a_mistake():
    options = {"problem": "tracking", "agents": 9, "asleep": 0.1, "algorithm": Signs}
    assert np.isfinite(mpi_dopbc.run("complete", **options, **QUICK).actions).all()


def test_the_new_names_mean_nothing_to_a_class_that_did_not_ask():
    class Old(Listener):
        vectorised, exchanges, per_agent = True, 5, "heard"

        def reply(self):
            raise AssertionError

    old, new = (mpi_dopbc.run(problem=Drift, algorithm=one, **QUICK) for one in (Old, Listener))
    assert_allclose(old.actions, new.actions, rtol=0, atol=0)
