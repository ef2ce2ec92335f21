"""What rank 0 and the collectives' own Python cost on thousands of ranks, timed in one process.

The run is the default one with one agent a rank, so d is 4 times the ranks.
Times are CPU times. They leave out the network and the MPI library,
which only a real machine of that size can show.
"""

import argparse
import contextlib
import dataclasses
import logging
import math
import pickle
import tempfile
from pathlib import Path
from time import process_time

import numpy as np
from mpi4py import MPI

from mpi_dopbc.arrays import Saved
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.comm.transport import versions
from mpi_dopbc.comm.transport.mpi import MpiWorld
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.files.writing import write_json
from mpi_dopbc.network.placement import place
from mpi_dopbc.results import trace
from mpi_dopbc.results.folder import RunFolder
from mpi_dopbc.results.overhead import Overhead, RankFigures
from mpi_dopbc.results.report.write import write_report
from mpi_dopbc.runner import diagnostics, provenance
from mpi_dopbc.runner.checkpoint import Checkpointer
from mpi_dopbc.runner.environment import Environment, Replies
from mpi_dopbc.runner.finish import write_results
from mpi_dopbc.runner.job import Job
from mpi_dopbc.runner.rounds import RoundLoop
from mpi_dopbc.runner.setup import set_up
from mpi_dopbc.runner.stopwatch import Stopwatch
from mpi_dopbc.runner.timekeeper import Timekeeper
from mpi_dopbc.settings import Settings
from mpi_dopbc.wording import duration, size

RANKS = (100, 1000, 4000)
ROUNDS, SAMPLE_EVERY, RANKS_A_HOST, MANY_AGENTS = 256, 8, 64, 16


class EchoComm:
    """Rank 0's end of a communicator on which every other rank sends just what rank 0 sends."""

    def __init__(self, ranks):
        self.ranks = ranks

    def Get_rank(self):
        return 0

    def Get_size(self):
        return self.ranks

    def Dup(self):
        return self

    def Ibcast(self, buffer):
        return MPI.REQUEST_NULL

    def Iallgather(self, part, whole):
        whole.reshape(self.ranks, -1)[:] = part
        return MPI.REQUEST_NULL

    def Igatherv(self, part, target):
        if len(part):  # rank 0 has no part in the later batches of `collect`
            self.part = part
        target[0].reshape(-1, len(self.part))[:] = self.part
        return MPI.REQUEST_NULL

    def Iscatterv(self, source, own):
        own[:] = source[0][: len(own)]
        return MPI.REQUEST_NULL


class Costs:
    def __init__(self):
        self.seconds, self.bytes = {}, {}

    @contextlib.contextmanager
    def of(self, part, per=1):
        """Add the CPU time inside, divided by `per`, to that of this part."""
        began = process_time()
        yield
        self.seconds[part] = self.seconds.get(part, 0) + (process_time() - began) / per


def lone_rank(rank):
    """Return a world in which this rank's messages go nowhere."""
    world = World()
    world.rank = rank
    return world


def start(costs, ranks, topology):
    comm = EchoComm(ranks)
    with costs.of("start: comparing versions, each rank"):
        versions.differences(versions.gather_versions(comm, versions.own_versions("none")))
    with costs.of("start: finding the hosts"):
        world = MpiWorld(comm)
    world.hosts = [f"host{rank // RANKS_A_HOST}" for rank in range(ranks)]
    settings = Settings(
        topology, rounds=ROUNDS, sample_every=SAMPLE_EVERY, hindsight=False, report=False
    )
    with costs.of("start: set-up"):
        setup = set_up(settings, Job({}), ranks)
    with costs.of("start: placement, had there been half the ranks"):
        place(setup.instance.topology.graph, ranks // 2)
    with costs.of("start: pickling the plan"):
        pickled = pickle.dumps(setup.plan, pickle.HIGHEST_PROTOCOL)
    with costs.of("start: unpickling it, each rank"):
        plan = pickle.loads(pickled)
    with costs.of("start: the neighbourhood, each rank"):
        Neighbourhood(plan.links, ranks // 2)
    costs.bytes["start: the versions, to each rank"] = ranks * versions._MESSAGE_BYTES
    costs.bytes["start: the plan, to each rank"] = len(pickled)
    return world, setup


def play(costs, world, plan, environment):
    """Play rank 0's agent and the environment. Return rank 0's stopwatch, and its timekeeper."""
    ranks, round_loop, pairs = world.size, RoundLoop(World(), plan), plan.links.rank_pairs
    channel, timekeeper = round_loop.exchange.channel, Timekeeper(plan, world)
    channel.is_fixed = True
    stopwatch = Stopwatch(range(1, ROUNDS + 1), 1, channel, pairs[pairs[:, 1] == 0, 0])
    timekeeper.clocks.add(0, *world.clock_offsets())
    fewer_ranks = dataclasses.replace(plan.links, rank_of=plan.links.rank_of // MANY_AGENTS)
    many = RoundLoop(World(), dataclasses.replace(plan, links=fewer_ranks))
    replies, unpacked = Replies(plan, world.hosts), np.empty((plan.window, plan.model.dimension))
    stopwatch.start()
    for first in range(1, ROUNDS + 1, plan.window):
        count = min(plan.window, ROUNDS + 1 - first)
        records, sizes = np.empty((count, plan.record_size)), 1 + count * plan.reply_widths(ranks)
        reply, sizes = np.zeros(sizes[0]), sizes.tolist()
        with costs.of("a round: drawing", ROUNDS):
            environment.draw(first, records)
        with costs.of("a round: one agent's own work, each rank", ROUNDS):
            round_loop.play(first, records, reply[1:].reshape(count, -1), stopwatch.laps)
        with costs.of(f"a round: the same with {MANY_AGENTS} agents a rank", ROUNDS):
            many.play(first, records, np.tile(reply[1:].reshape(count, -1), MANY_AGENTS), [])
        with costs.of("a round: gathering", ROUNDS):
            gathered = world.gather(reply, sizes)
        if (samples := round_loop.sampler.hand_over()) is not None:
            costs.bytes["a sample: from each rank"] = samples.itemsize
            with costs.of("a round: merging samples up a binary tree", ROUNDS):
                for _ in range(math.ceil(math.log2(ranks))):
                    diagnostics.merge(samples.copy(), samples)
        with costs.of("a round: unpacking the replies and scoring", ROUNDS):
            environment.take(records, gathered, samples)
        with costs.of("a round: of that, unpacking", ROUNDS):
            replies.unpack(gathered, unpacked[:count])
        stopwatch.end_window()
    layout, readings = stopwatch.end_stretch()
    # Every rank has the laps of rank 0, and a message from each of its peers in every step.
    laps, messages = np.split(readings, [2 + trace.LAP * layout.steps])
    messages = messages[: trace.ARRIVAL * layout.steps]
    parts = [np.r_[laps, np.tile(messages, peers)] for peers in np.bincount(pairs[:, 1])]
    with costs.of("a round: taking in the timings, if every stretch is replayed", ROUNDS):
        timekeeper.add(layout, np.concatenate(parts))
    costs.seconds["a round: the environment in all"] = sum(
        costs.seconds[f"a round: {part}"]
        for part in (
            "drawing",
            "gathering",
            "merging samples up a binary tree",
            "unpacking the replies and scoring",
        )
    )
    costs.bytes["a round: the broadcast, to each rank"] = 8 * plan.record_size
    costs.bytes["a round: the broadcast, to all ranks"] = 8 * plan.record_size * (ranks - 1)
    costs.bytes["a round: the gather, from all ranks"] = 8 * plan.model.dimension
    return stopwatch, timekeeper


def checkpoint(costs, world, setup, environment, stopwatch, timekeeper, folder):
    """Save and restore all ranks, each with the values of rank 0. Return the measurements."""
    plan, ranks, figures, wanted = setup.plan, world.size, [], []
    timing, core_use = stopwatch.figures(), stopwatch.core_use()
    for rank in range(ranks):
        with costs.of("start: the agents and the exchange, each rank", ranks):
            round_loop = RoundLoop(lone_rank(rank), plan)
        state, counts = round_loop.saved(ROUNDS), round_loop.exchange.ledger.counts()
        figures.append(RankFigures(ROUNDS, timing, counts, {}, {}, np.empty((0, 2)), *core_use))
        wanted.append({name: piece.ids for name, piece in state.items()})
    with costs.of("a checkpoint: collecting the figures and the state"):
        for item in (figures[0], state):
            sum(1 for _ in world.collect([item]))
    with costs.of("a checkpoint: adding up the measurements"):
        Overhead().plus(figures, timekeeper.timings(figures), plan.links, world)
    parts = ({name: Saved(ids[name], state[name].values) for name in ids} for ids in wanted)
    with contextlib.closing(Checkpointer(folder, setup, environment, world)) as saver:
        with costs.of("a checkpoint: writing"):
            saver.save(figures, timekeeper, parts, last=True)
        costs.bytes["a checkpoint"] = max(f.stat().st_size for f in folder.checkpoints.iterdir())
        with costs.of("resuming: checking the checkpoint"):
            saver.restore()
        with costs.of("resuming: reading and scattering, rank by rank"):
            world.scatter(map(saver.restored.rows, wanted))
        return saver.overhead


def measure(ranks, topology):
    costs = Costs()
    world, setup = start(costs, ranks, topology)
    with tempfile.TemporaryDirectory() as scratch:
        folder = RunFolder(Path(scratch))
        folder.checkpoints.mkdir()
        with costs.of("start: describing the run, and the environment"):
            write_json(folder.settings, provenance.describe_run(setup, world, {}))
            environment = Environment(setup, world.hosts, folder.checkpoints)
        timers = play(costs, world, setup.plan, environment)
        overhead = checkpoint(costs, world, setup, environment, *timers, folder)
        with costs.of("end: the tables and the summary"):
            write_results(folder, setup, environment, overhead, 0.0)
        with costs.of("end: the report"):
            write_report(folder.path)
    return costs


def print_table(title, counts, columns, say):
    """Growth is the power of the ranks between the last two columns: 1 is linear, 2 quadratic."""
    print(f"| {title} | {' | '.join(f'{count:,} ranks' for count in counts)} | growth |")
    print("| --- " * (len(counts) + 2) + "|")
    for part in sorted(columns[0], key=lambda part: not part.startswith("start")):
        values = [column[part] for column in columns]
        growth = math.log(values[-1] / values[-2], counts[-1] / counts[-2])
        print(f"| {part} | {' | '.join(map(say, values))} | {growth:.1f} |")
    print()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ranks", nargs="*", type=int, default=RANKS)
    parser.add_argument("--topology", default="torus", help="a generator (default: torus)")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # the advice on so short a run is beside the point
    counts = sorted(set(arguments.ranks))
    if len(counts) < 2 or counts[0] < MANY_AGENTS:
        parser.error(f"give two or more different numbers of ranks, each {MANY_AGENTS} or more")
    measure(counts[0], arguments.topology)  # so that no import is timed
    found = [measure(count, arguments.topology) for count in counts]
    print_table("CPU time, on rank 0 unless said", counts, [c.seconds for c in found], duration)
    print_table("bytes", counts, [costs.bytes for costs in found], size)


if __name__ == "__main__":
    main()
