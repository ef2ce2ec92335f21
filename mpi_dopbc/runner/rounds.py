"""Play rounds for the agents of one rank: send, exchange, act, update."""

from __future__ import annotations

from time import perf_counter

import numpy as np

from mpi_dopbc.arrays import Flags, Floats, Saved, State
from mpi_dopbc.comm.conditions import Effect
from mpi_dopbc.comm.exchange import open_exchange
from mpi_dopbc.comm.exchange.base import ExchangeContext, restore_in_flight, saved_in_flight
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.errors import RoundsError, RowError, explain, listing
from mpi_dopbc.runner.diagnostics import Sampler
from mpi_dopbc.runner.plan import Plan

_SWAPPING = 0  # in place of the next step, while one is under way


class RoundLoop:
    """A rank's agents and their exchange, and the loop that takes them through some rounds."""

    def __init__(self, world: World, plan: Plan) -> None:
        self._world, self._plan = world, plan
        self._near = near = Neighbourhood(plan.links, world.rank)
        try:
            self.batch = batch = plan.method.start(plan, plan.tuning, near)
            self.sampler = Sampler(batch, plan.units)
        except RowError as error:
            raise self._failure(error, "before round 1", 0) from error
        context = ExchangeContext(world, near, plan.conditions, plan.horizon, plan.exchanges)
        self.exchange = open_exchange(context, batch.form)
        self._sleepy, self._clocked = plan.conditions.may(Effect.ASLEEP), plan.conditions.clocked
        self._last_actions = plan.model.start[batch.own.columns]  # which stand during sleep

    def play(self, first: int, records: Floats, replies: Floats, laps: list[float]) -> None:
        """Play a round for each record, fill in its reply to rank 0, and time it.

        A failure is raised as a RoundsError, but only after the last of these rounds' exchanges,
        so that no neighbour is left waiting.
        """
        world, batch, exchange = self._world, self.batch, self.exchange
        channel, is_sampled, own = exchange.channel, self._plan.is_sampled, len(self._last_actions)
        t, per_round = first, self._plan.exchanges
        next_step = (first - 1) * per_round + 1
        try:
            for t, record in enumerate(records, first):
                world.round = t
                if is_sampled(t):
                    self.sampler.take(t)
                began = perf_counter()
                asleep = exchange.schedule.at(next_step).asleep if self._sleepy else None
                if asleep is not None:
                    batch.fall_asleep(asleep)

                outbox = batch.send(t)
                while True:
                    step, next_step = next_step, _SWAPPING
                    inbox, next_step = exchange.swap(step, outbox), step + 1
                    if self._clocked:
                        carried = replies[t - first, own:].reshape(per_round, -1)
                        carried[(step - 1) % per_round] = exchange.ledger.latest.awaited_bytes()
                    if step == t * per_round:
                        break
                    outbox = batch.reply(t, inbox)
                replies[t - first, :own] = batch.act(t, inbox)
                batch.update(t, record)  # the first sight of round t's feedback

                if self._sleepy:
                    self._wake(asleep, replies[t - first, :own])
                laps += began, perf_counter(), channel.began, channel.posting, channel.waiting
        except Exception as error:
            if next_step == _SWAPPING:  # the exchange itself is broken, so the job must end at once
                raise
            rounds = range(first, first + len(records))
            for later in range(next_step, rounds[-1] * per_round + 1):
                exchange.swap(later, exchange.blank_outbox())
            self.sampler.fill(sum(map(is_sampled, rounds)))
            raise self._failure(error, f"round {t}", next_step - 1) from error

    def _wake(self, asleep: Flags | None, actions: Floats) -> None:
        """End a round in which agents may have slept. Their last actions stand."""
        if asleep is not None:
            self.batch.wake()
            np.copyto(actions, self._last_actions, where=asleep[self.batch.own.rows])
        self._last_actions[:] = actions

    def drain(self, done: int) -> None:
        """Take in every message of the rounds up to `done`. All ranks must do so together."""
        self.exchange.drain(done * self._plan.exchanges)

    def saved(self, done: int) -> State:
        """Return all that this rank must save after round `done`."""
        try:
            state = self.batch.saved()
        except RowError as error:
            raise self._failure(
                error, f"after round {done}", done * self._plan.exchanges
            ) from error
        if self._sleepy:
            state["last_actions"] = Saved(
                self._plan.model.places(self._near.agents), self._last_actions
            )
        if self._plan.conditions.may(Effect.LATE):
            state["in_flight"] = saved_in_flight(
                self.exchange, self._near, done * self._plan.exchanges
            )
        return state

    def restore(self, state: State) -> None:
        """Go on from what `saved` gave, after its values were overwritten by a checkpoint's."""
        self.batch.restore({name: piece.values for name, piece in state.items()})
        if "in_flight" in state:
            restore_in_flight(self.exchange, state["in_flight"])

    def _failure(self, error: Exception, when: str, steps: int) -> RoundsError:
        """Return the error of a failure that came after so many steps."""
        agents = self._near.agents
        row = error.row if isinstance(error, RowError) else None
        who = listing("agent", agents if row is None else agents[[row]])
        return RoundsError(
            f"rank {self._world.rank}, {who}, {when}: {explain(error)}",
            steps / self._plan.exchanges,
        )
