"""The answers with which a report opens. None claims more than the numbers show."""

from typing import Literal, NamedTuple

NEGATIVE_REGRET = (
    "That can happen: the yardstick is one fixed action that is feasible in every round, and "
    "breaking constraints or tracking a drift can beat it."
)


class Verdict(NamedTuple):
    answer: str
    evidence: str
    tone: Literal["good", "mixed", "bad", "plain"] = "plain"
