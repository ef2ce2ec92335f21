"""The answers with which a report opens. None claims more than the numbers show."""

from typing import Literal, NamedTuple

NEGATIVE_REGRET = (
    "Regret can be negative: breaking constraints or tracking a drift can beat a fixed action "
    "that is feasible in every round."
)


class Verdict(NamedTuple):
    answer: str
    evidence: str
    tone: Literal["good", "mixed", "bad", "plain"] = "plain"
