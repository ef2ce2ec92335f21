"""Replays of recordings that are made by hand, and real time in one process."""

import dataclasses
import json
import shlex
import shutil
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mpi_dopbc
from mpi_dopbc import Agent, InputError
from mpi_dopbc.comm.links import Links
from mpi_dopbc.comm.recording import DROPPED, Recording

import network_transcriptions as plain
from draws import assert_same_run
from instances import ROWS, Tolls, random_qp, saved
from network_transcriptions import LOPSIDED, Network
from support import command, document, stop
from transcriptions import Game

QUICK = {"record_actions": True, "hindsight": False, "report": False}
ARRAYS, RANK_OF = random_qp(1, rounds=30), np.array([0, 1, 1, 2, 0])
GAME = Game(ARRAYS, LOPSIDED.to_undirected())


@pytest.fixture
def recorded(tmp_path):
    """A real-time run's folder, with a drawn recording of three ranks in place of its own."""
    (tmp_path / "links.txt").write_text("".join(f"{i} {j}\n" for i, j in LOPSIDED.edges))
    options = {"graph": tmp_path / "links.txt", "step_scale": 1, "dual_max": 10, "loss": 0.1}
    options |= saved(tmp_path, ARRAYS) | {"real_time": True, "round_seconds": 1e-4} | QUICK
    folder = mpi_dopbc.run(out=tmp_path / "real", **options).folder
    own, rng = Recording.read(folder), np.random.default_rng(0)
    pairs = Links(own.links, np.zeros(0), RANK_OF).rank_pairs
    ages, missed = rng.integers(DROPPED, 4, (30, len(pairs))), rng.random((30, 3)) < 0.15
    changes = {"ages": ages, "missed": missed, "pairs": pairs, "rank_of": RANK_OF}
    dataclasses.replace(own, **changes).write(folder / "recording.npz")
    return folder


class Recorded(Network):
    def __init__(self, folder):
        with np.load(folder / "recording.npz") as arrays:
            self.table, self.pairs, missed = (
                arrays["ages"],
                arrays["pairs"].tolist(),
                arrays["missed"],
            )
        super().__init__(LOPSIDED, loss=0.1, off=lambda t, i: missed[t - 1, RANK_OF[i]])
        self.delay = lambda t, j, i: max(self.age(t, j, i), 0)

    def age(self, t, j, i):
        ranks = [RANK_OF[j], RANK_OF[i]]
        return self.table[t - 1, self.pairs.index(ranks)] if ranks in self.pairs else 0

    def draw(self, stream, t, name, exchange=0):
        is_dropped = stream == plain.LOSS and self.age(t, *divmod(name, 2**32)) == DROPPED
        return 0 if is_dropped else super().draw(stream, t, name, exchange)


def test_a_replay_inherits_the_options_and_follows_the_transcription(recorded):
    result, network = mpi_dopbc.run(replay=recorded, hindsight=False), Recorded(recorded)
    assert_allclose(result.actions, plain.dopbc(GAME, network, 10), rtol=0, atol=1e-9)
    assert result.summary["communication"].items() >= network.counts().items()
    # The recording is not the run's own, and the replay notices.
    assert result.summary["replay"].items() >= {"changed": [], "same_actions": False}.items()
    assert (
        "has the recorded run's options and files, but its cost is"
        in result.summary["warnings"][-1]
    )


def test_other_methods_meet_the_same_network_in_a_run_and_in_a_comparison(recorded, caplog):
    own = {"step": "constant", "step_scale": 1}
    result = mpi_dopbc.run(replay=recorded, algorithm="relay", **own, **QUICK)
    assert_allclose(result.actions, plain.relay(GAME, Recorded(recorded)), rtol=0, atol=1e-9)
    assert "algorithm" in result.summary["replay"]["changed"]
    study = mpi_dopbc.compare(replay=recorded, algorithm={"R": ("relay", own), "V": ROWS}, **QUICK)
    costs = result.cost, mpi_dopbc.run(replay=recorded, **QUICK).cost
    assert [row["cost"] for row in study.rows] == pytest.approx(costs)
    assert "inherits the recorded run's --step-scale 1.0 --dual-max 10.0" in caplog.text


def test_a_replays_own_command_repeats_it_and_files_count_by_their_contents(recorded, tmp_path):
    renamed = shutil.copy(tmp_path / "links.txt", tmp_path / "renamed.txt")
    options = {"graph": renamed, "loss": 0, "step_scale": "auto", "out": tmp_path / "replay"}
    result = mpi_dopbc.run(replay=recorded, **options, **QUICK)
    assert result.summary["replay"]["changed"] == ["step_scale", "loss"]
    words = shlex.split(json.loads((result.folder / "settings.json").read_text())["command"])
    again = document(*words[words.index("mpi_dopbc") + 1 :], "--no-report", cwd=tmp_path)
    assert again["cost"] == result.cost


def test_a_stopped_replay_follows_a_recording_that_moved(recorded, tmp_path):
    whole = mpi_dopbc.run(replay=recorded, **QUICK)
    stop(1, tmp_path / "parts", replay=recorded, window=7, **QUICK)
    moved = recorded.rename(tmp_path / "moved")
    assert_same_run(mpi_dopbc.run(resume=tmp_path / "parts", replay=moved), whole)


@pytest.mark.parametrize("algorithm", ["dopbc", "relay-epochs", "sinha-vaze", ROWS])
def test_a_replay_stops_and_resumes(recorded, tmp_path, algorithm):
    options = {"replay": recorded, "algorithm": algorithm, "window": 7} | QUICK
    stop(2, tmp_path / "parts", **options)
    assert_same_run(mpi_dopbc.run(resume=tmp_path / "parts"), mpi_dopbc.run(**options), tolerance=0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"graph": "ring"}, "is of another graph: it has 5 agents and 14 directed links"),
        ({"problem": "tracking", "rounds": 31}, "has 30 rounds, and this run has 31"),
        ({"round_seconds": 1}, "has rounds of 0.0001 s"),
        ({"real_time": True}, "give one"),
    ],
)
def test_a_recording_that_does_not_fit_is_refused(recorded, options, cause):
    with pytest.raises(InputError, match=cause):
        mpi_dopbc.run(replay=recorded, **options)


def test_a_folder_without_a_sound_recording_is_refused(recorded, tmp_path):
    whole, file = Recording.read(recorded), recorded / "recording.npz"
    for spoil in (
        lambda: file.write_bytes(file.read_bytes()[:-40]),
        lambda: dataclasses.replace(whole, ages=whole.ages[:, 1:]).write(file),
    ):
        spoil()
        with pytest.raises(InputError, match="is damaged"):
            mpi_dopbc.run(replay=recorded)
    for folder, cause in (tmp_path, "has no recording"), (tmp_path / "nowhere", "is no folder"):
        with pytest.raises(InputError, match=cause):
            mpi_dopbc.run(replay=folder)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"round_seconds": None}, "needs --round-seconds"),
        ({"problem": Tolls}, "reacts to the actions"),
        ({"exchanges": 2}, "one exchange a round"),
        ({"compress": "topk"}, "the same copies"),
    ],
)
def test_what_cannot_go_by_the_clock_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        mpi_dopbc.run(**{"real_time": True, "round_seconds": 0.01} | options)


class Overrunning(Agent):
    """Plays the number of its round, and its first update takes ten rounds."""

    def act(self, t, inbox):
        self.played = getattr(self, "played", 0) + 1
        return np.full(self.me.set.size, t / 1000)

    def update(self, t, feedback):
        time.sleep(0.1 * (self.played == 1))


def test_a_busy_agent_misses_rounds_and_its_last_action_stands(tmp_path):
    options = {"real_time": True, "round_seconds": 0.01, "rounds": 30, "agents": 1}
    options |= {"algorithm": Overrunning, "record_actions": True, "out": tmp_path / "run"}
    result = mpi_dopbc.run(**options)
    missed = Recording.read(result.folder).missed[:, 0]
    first = missed.argmin()
    assert missed[first + 1 : first + 10].all()
    last_played = np.maximum.accumulate(np.where(missed, 0, np.arange(1, 31)))
    assert_array_equal(result.actions[first:, 0], last_played[first:] / 1000)
    assert result.summary["timing"]["breakdown"] is None
    assert "rounds missed" in (result.folder / "report.html").read_text()
    assert f"rank 0 missed {missed.sum()}" in command("--resume", result.folder).stdout
