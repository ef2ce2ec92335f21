"""From the network's options to the conditions under which messages travel."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.comm.conditions import Conditions, Outage, Transit
from mpi_dopbc.errors import InputError
from mpi_dopbc.network.connectivity import components
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.settings import Settings
from mpi_dopbc.validators import OutageSpec, bounds, outage_specs


def network_conditions(
    settings: Settings, topology: Topology, latencies: Floats, horizon: int, notes: list[str]
) -> Conditions:
    transit = _transit(settings, topology, latencies, horizon, notes)
    delay = (0, 0) if settings.delay == "links" else bounds(settings.delay)
    if delay[1] > horizon:
        raise InputError(
            f"--delay {settings.delay} is longer than the whole run, of {horizon:,} rounds"
        )
    notes += _on_emulated_links(settings)
    specs = outage_specs(settings.outage) if settings.outage else []
    return Conditions(
        seed=settings.seed,
        failure=settings.link_failure,
        periodic=topology.periodic,
        outages=tuple(_outage(spec, topology, settings.round_seconds, horizon) for spec in specs),
        asleep=settings.asleep,
        loss=_loss(settings, topology, notes),
        delay=delay,
        transit=transit,
    )


def link_latencies(settings: Settings, topology: Topology, notes: list[str]) -> Floats:
    """Return the seconds of each link, for the virtual clock or for `--delay links`."""
    by_default = settings.latency is None and settings.delay == "links"
    if not (by_default or isinstance(settings.latency, str)):
        return np.full(len(topology.links), settings.latency or 0.0)
    own = topology.link_values("latency")
    missing = np.isnan(own)
    if missing.all():
        if by_default and _seconds_a_byte(settings, topology).any():
            notes.append("delay: the links have no latencies, so their bandwidth alone counts")
            return np.zeros(len(own))
        raise InputError(
            f"{'--delay' if by_default else '--latency'} links: {topology.name} gives no "
            "latencies, lengths or geographic coordinates; give one --latency in seconds, or say "
            "where a file has them, as in --topology-columns latency=COLUMN:ms, or "
            "rtt=entries:ms for a matrix"
        )
    if missing.any():
        own[missing], count = np.median(own[~missing]), _as_listed(missing.sum(), topology)
        notes.append(f"latency: {count} links have none, and got the median of the others")
    return own


def lasting_split(conditions: Conditions, topology: Topology, horizon: int) -> list[str]:
    """Return a warning if the links that are out at the end of the run split the network."""
    lasting = [outage for outage in conditions.outages if outage.links and outage.last == horizon]
    if not lasting:
        return []
    left = np.delete(topology.links, [link for outage in lasting for link in outage.links], axis=0)
    if (parts := len(components(replace(topology, links=left)))) == 1:
        return []
    first = max(outage.first for outage in lasting)
    return [f"from round {first:,} to the end, the outages split the network into {parts} parts"]


def _on_emulated_links(settings: Settings) -> list[str]:
    """Say what --latency and --bandwidth do in a run in which they make no message late."""
    given = [name for name in ("latency", "bandwidth") if getattr(settings, name) is not None]
    if not given or settings.delay == "links":
        return []
    if settings.delay != 0 or settings.round_seconds is not None:
        cause = "--delay is in rounds" if settings.delay != 0 else "rounds go by --round-seconds"
        return [f"{' and '.join(given)}: no effect, since {cause}; --delay links gives it one"]
    waiting = (
        "latency: each round waits for its messages, so only the emulated time changes; "
        "--delay links makes them late instead"
    )
    return [waiting] * ("latency" in given)


def _transit(
    settings: Settings, topology: Topology, latencies: Floats, horizon: int, notes: list[str]
) -> Transit | None:
    """Return the delays of `--delay links`, unless no message can be late by a whole round."""
    if settings.delay != "links":
        return None
    if settings.round_seconds is None:
        raise InputError("--delay links needs --round-seconds, to turn seconds into rounds")
    transit = Transit(latencies, _seconds_a_byte(settings, topology), settings.round_seconds)
    longest = transit.delays(np.arange(len(latencies)), 0).max(initial=0)
    if longest > horizon:
        raise InputError(
            f"--delay links: a latency of {latencies.max():.3g} s is {longest:,} rounds, which is "
            f"longer than the whole run, of {horizon:,}; check its unit, or raise --round-seconds"
        )
    if longest or transit.seconds_a_byte.any():
        return transit
    notes.append("delay: every latency is shorter than a round, so no message is late")
    return None


def _seconds_a_byte(settings: Settings, topology: Topology) -> Floats:
    if settings.bandwidth:
        return np.full(len(topology.links), 8 / settings.bandwidth)
    rates = topology.link_values("bandwidth")
    return 8 / np.where(rates > 0, rates, np.inf)


def _loss(settings: Settings, topology: Topology, notes: list[str]) -> Floats | None:
    own = topology.link_values("loss")
    missing = np.isnan(own)
    if not isinstance(settings.loss, str):
        if (own > 0).any():
            notes.append("loss: the links' own chances are not used; --loss links uses them")
        return np.full(len(own), settings.loss) if settings.loss else None
    if missing.all():
        raise InputError(
            f"--loss links: {topology.name} gives no chance of loss or of delivery for its links; "
            "name the column with --topology-columns loss=COLUMN, or give one chance for all"
        )
    if missing.any():
        notes.append(f"loss: {_as_listed(missing.sum(), topology)} links have none, and lose none")
    return np.nan_to_num(own) if (own > 0).any() else None


def _as_listed(links: int, topology: Topology) -> int:
    """Count an undirected graph's two directions as one link, as its file does."""
    return links if topology.directed else (links + 1) // 2


def _outage(spec: OutageSpec, topology: Topology, seconds: float | None, horizon: int) -> Outage:
    try:
        first, last = spec.rounds(seconds)
        if first > horizon:
            raise InputError(f"it begins in round {first:,}, but the run has {horizon:,} rounds")
        return Outage(spec.place, first, min(last, horizon), *_affected(spec.place, topology))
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
