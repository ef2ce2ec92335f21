"""The built-in faults of the network. `conditions.py` says what a fault is."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mpi_dopbc.arrays import Flags, Floats, Ints, Purpose, generator
from mpi_dopbc.comm.conditions import Conditions, Effect, Fault, FaultInputs, Outage
from mpi_dopbc.comm.recording import RealNetwork, RecordedNetwork
from mpi_dopbc.errors import InputError
from mpi_dopbc.network.periodic import PeriodicGraph
from mpi_dopbc.validators import OutageSpec, bounds, outage_specs

if TYPE_CHECKING:
    from mpi_dopbc.network.topology import Topology


class Directions(Fault):
    """Messages go only along the directions of the links."""

    option = "directed"

    def __init__(self, given: FaultInputs) -> None:
        if given.links.directed:
            self.effects = Effect.ONE_WAY | _imbalance(given)


class ChangingGraph(Fault):
    """A link is down in the rounds in which a contact trace or a list of graphs lacks it."""

    option, saved_as = "topology", "spans of contacts"

    def __init__(self, given: FaultInputs) -> None:
        if periodic := given.topology.periodic:
            self._periodic = periodic
            self.effects = Effect.CHANGING

    def down(self, rounds: Ints, links: Ints) -> Flags:
        return ~self._periodic.working(rounds[:, 0], links)

    def fingerprint(self) -> ArrayLike:
        periodic = self._periodic
        return np.r_[periodic.firsts, periodic.lasts, periodic.links, periodic.period]


class Delay(Fault):
    """Every message is late by K rounds, or by a uniform draw from A to B."""

    option, label = "delay", "delay in rounds"

    def __init__(self, given: FaultInputs) -> None:
        delay, self._seed, self._links = given.settings.delay, given.settings.seed, given.links
        self._least, self._most = least, most = bounds(0 if delay == "links" else delay)
        if most > given.horizon:
            raise InputError(
                f"--delay {delay} is longer than the whole run, of {given.horizon:,} rounds"
            )
        if most:
            self.effects = Effect.LATE | Effect.JITTER if least < most else Effect.LATE

    def delay_range(self, links: Ints, message_bytes: Ints | int) -> tuple[int, int]:
        return self._least, self._most

    def delay(self, rounds: Ints, links: Ints, message_bytes: Ints | int) -> Ints | int:
        if self._least == self._most:
            return self._least
        shares = uniform(self._seed, Purpose.DELAY, rounds, self._links.names(links), self.exchange)
        return self._least + (shares * (self._most - self._least + 1)).astype(np.intp)


class TransitDelay(Fault):
    """A message is late by the whole rounds that pass while it crosses its link."""

    option, label, saved_as = Delay.option, Delay.label, "bandwidths"

    def __init__(self, given: FaultInputs) -> None:
        if given.settings.delay != "links":
            return
        if given.settings.round_seconds is None:
            raise InputError("--delay links needs --round-seconds, to turn seconds into rounds")
        self._times, self._round_seconds = given.times, given.settings.round_seconds
        self.grows_with_size = bool(given.times.seconds_a_byte.any())
        longest = self.delay_range(np.arange(len(given.links)), 0)[0].max(initial=0)
        if longest > given.horizon:
            raise InputError(
                f"--delay links: a latency of {given.times.latency.max():.3g} s is {longest:,} "
                f"rounds, which is longer than the whole run, of {given.horizon:,}; check its "
                "unit, or raise --round-seconds"
            )
        if longest or self.grows_with_size:
            self.effects = Effect.LATE
        else:
            given.notes.append(
                "delay: every latency is shorter than a round, so no message is late"
            )

    def delay_range(self, links: Ints, message_bytes: Ints | int) -> tuple[Ints, Ints]:
        delays = self._times.rounds(links, message_bytes, self._round_seconds)
        return delays, delays

    def fingerprint(self) -> ArrayLike:
        return self._times.seconds_a_byte


class Loss(Fault):
    """Each message is lost with one chance for all, or with its link's own."""

    option, label, saved_as = "loss", "chance that a message is lost", "losses"

    def __init__(self, given: FaultInputs) -> None:
        self._seed, self._links, topology = given.settings.seed, given.links, given.topology
        own = topology.link_values("loss")
        if given.settings.loss != "links":
            if (own > 0).any():
                given.notes.append(
                    "loss: the links' own chances are not used; --loss links uses them"
                )
            own[:] = given.settings.loss
        elif (missing := np.isnan(own)).all():
            raise InputError(
                f"--loss links: {topology.name} gives no chance of loss or of delivery for its "
                "links; name the column with --topology-columns loss=COLUMN, or give one chance "
                "for all"
            )
        elif missing.any():
            count = given.links.as_listed(missing.sum())
            given.notes.append(f"loss: {count} links have none, and lose none")
        self._chances = np.nan_to_num(own)
        if self._chances.any():
            self.effects = Effect.LOST

    def lost(self, rounds: Ints, links: Ints) -> Flags:
        shares = uniform(self._seed, Purpose.LOSS, rounds, self._links.names(links), self.exchange)
        return shares < self._chances[links]

    def fingerprint(self) -> ArrayLike:
        return self._chances


class Sleep(Fault):
    """Each agent misses each round with some chance."""

    option, label = "asleep", "chance that an agent sleeps"

    def __init__(self, given: FaultInputs) -> None:
        self._seed, self._chance = given.settings.seed, given.settings.asleep
        if self._chance:
            self.effects = Effect.ASLEEP

    def asleep(self, rounds: Ints, agents: Ints) -> Flags:
        return uniform(self._seed, Purpose.SLEEP, rounds, agents) < self._chance


class LinkFailure(Fault):
    """Each link is down in each round with some chance. An undirected edge fails as a whole."""

    option, label = "link_failure", "chance that a link is down"

    def __init__(self, given: FaultInputs) -> None:
        self._seed, self._chance = given.settings.seed, given.settings.link_failure
        self._ways = 1 if given.links.directed else 2
        self._edges = len(given.links) // self._ways
        if self._chance:
            self.effects = Effect.FAILING | Effect.UNBALANCED if self._ways == 1 else Effect.FAILING

    def down(self, rounds: Ints, links: Ints) -> Flags:
        # These draws are `generator(seed, FAILURES, t).random(edges)`, made without a Generator.
        # NumPy is slow to part a seed's numbers into words of 32 bits, so that is done here.
        keys: Any = [(self._seed, int(Purpose.FAILURES), t) for t in rounds[:, 0].tolist()]
        if max(self._seed, rounds.max(initial=0)) < 2**32:
            keys = np.array(keys, np.uint32)
        edges = links // self._ways
        bits = [np.random.PCG64(key).random_raw(self._edges)[edges] for key in keys]
        return _as_shares(np.array(bits, np.uint64).reshape(len(keys), len(edges))) < self._chance


class Outages(Fault):
    """Named agents sleep, and named links are down, for spans of rounds."""

    option, saved_as = "outage", "outages"

    def __init__(self, given: FaultInputs) -> None:
        specs = outage_specs(given.settings.outage) if given.settings.outage else []
        self.outages = outages = [_outage(spec, given) for spec in specs]
        if any(outage.agents for outage in outages):
            self.effects |= Effect.ASLEEP
        if len(links := np.array([link for outage in outages for link in outage.links])):
            self.effects |= Effect.CHANGING
            changes = np.array([(one.first, one.last + 1) for one in outages]).reshape(-1, 1)
            ways_back = links ^ 1  # on an undirected graph
            is_one_way = self.down(changes, links) > self.down(changes, ways_back)
            if given.links.directed or is_one_way.any():
                self.effects |= Effect.ONE_WAY | Effect.UNBALANCED

    def down(self, rounds: Ints, links: Ints) -> Flags:
        return np.any([_during(one, rounds) & np.isin(links, one.links) for one in self.outages], 0)

    def asleep(self, rounds: Ints, agents: Ints) -> Flags:
        return np.any(
            [_during(one, rounds) & np.isin(agents, one.agents) for one in self.outages], 0
        )

    def fingerprint(self) -> ArrayLike:
        return [place for outage in self.outages for place in outage.agents + outage.links]


FAULTS: list[type[Fault]] = [
    Directions,
    ChangingGraph,
    Delay,
    TransitDelay,
    Loss,
    Sleep,
    LinkFailure,
    Outages,
    RealNetwork,
    RecordedNetwork,
]


def make_conditions(given: FaultInputs) -> Conditions:
    """Return the conditions that the options and the topology ask for."""
    faults = tuple(fault for kind in FAULTS if (fault := kind(given)).effects)
    waits = given.settings.round_seconds is None and not Conditions(faults).may(Effect.LATE)
    if waits and given.settings.latency is not None:
        given.notes.append(
            "latency: each round waits for its messages, so only the emulated time changes; "
            "--delay links makes them late instead"
        )
    return Conditions(faults, clocked=waits and given.times.emulated)


def uniform(seed: int, purpose: Purpose, rounds: Ints, names: Ints, exchange: int = 0) -> Floats:
    """Return a uniform number in [0, 1) for each round and name, which are broadcast together.

    NumPy's generators give their numbers only in sequence. These come from a hash instead, so a
    rank draws just those of its own links. Published results rely on them: never change it.
    """
    key = generator(seed, purpose, exchange).bit_generator.random_raw(1)
    return _as_shares(_scrambled(_scrambled(key + names.astype(np.uint64)) ^ _scrambled(rounds)))


def _as_shares(bits: np.ndarray) -> Floats:
    """Return numbers in [0, 1), from the 53 leading bits of each 64, as NumPy makes them."""
    return (bits >> np.uint64(11)).astype(np.float64) / 2**53


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    """Return the output of the SplitMix64 generator (Steele, Lea and Flood) at these positions."""
    bits = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return bits ^ bits >> np.uint64(31)


def _imbalance(given: FaultInputs) -> Effect:
    """Return UNBALANCED if, in some round, an agent gives more weight than it takes."""
    links, by_round = given.links, given.links.by_round
    every_link, period = np.arange(len(links)), by_round.period if by_round else 1
    ones = np.ones_like(every_link)
    graph = given.topology.periodic or PeriodicGraph(period, ones, period * ones, every_link)
    spans: Iterable[tuple[Ints, Ints, Ints, Floats]]  # first and last rounds, links and weights
    if by_round:  # W is new in each round of a list, and under a rule only when the links change
        changes = np.arange(period) + 1 if period > 1 else np.union1d(graph.firsts, graph.lasts + 1)
        spans = ((at, at, used, by_round.of(at, used)) for at, used in graph.in_rounds(changes))
    else:
        spans = [(graph.firsts, graph.lasts, graph.links, links.weights[graph.links])]
    for firsts, lasts, used, weights in spans:
        # A span adds to its sender's excess and takes from its receiver's, and undoes both after.
        agents = np.tile(links.ends[used].T.ravel(), 2)
        rounds = np.concatenate([firsts, firsts, lasts + 1, lasts + 1])
        order = np.lexsort((rounds, agents))
        excess = np.cumsum(np.outer([1, -1, -1, 1], weights).ravel()[order])
        is_complete = (np.diff(agents[order]) != 0) | (np.diff(rounds[order]) != 0)
        if not np.allclose(excess[:-1][is_complete], 0, atol=1e-5):
            return Effect.UNBALANCED
    return Effect.NONE


def _during(outage: Outage, rounds: Ints) -> Flags:
    return (outage.first <= rounds) & (rounds <= outage.last)


def _outage(spec: OutageSpec, given: FaultInputs) -> Outage:
    try:
        first, last = spec.rounds(given.settings.round_seconds)
        if first > given.horizon:
            raise InputError(
                f"it begins in round {first:,}, but the run has {given.horizon:,} rounds"
            )
        affected = _affected(spec.place, given.topology)
        return Outage(spec.place, first, min(last, given.horizon), *affected)
    except InputError as error:
        raise InputError(f"--outage {spec}: {error}") from None


def _affected(place: str, topology: Topology) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the agents and the links of a place: an agent, A-B, or one direction A>B."""
    try:
        return (topology.agent(place),), ()
    except InputError as error:
        fault = error
    for cut in (index for index, sign in enumerate(place) if sign in "->"):  # names may have a "-"
        try:
            ends = [topology.agent(name) for name in (place[:cut], place[cut + 1 :])]
        except InputError as error:
            fault = error
            continue
        chosen = (topology.links == ends).all(axis=1)
        if place[cut] == "-":
            chosen |= (topology.links == ends[::-1]).all(axis=1)
        if not chosen.any():
            raise InputError(f"there is no link from {' to '.join(map(topology.label, ends))}")
        return (), tuple(np.flatnonzero(chosen).tolist())
    raise fault
