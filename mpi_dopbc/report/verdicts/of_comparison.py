"""Which group of a comparison had least regret, least violation and least traffic?"""

from __future__ import annotations

from collections.abc import Callable

from mpi_dopbc.report.comparison import Comparison
from mpi_dopbc.report.verdicts import NEGATIVE_REGRET, Verdict
from mpi_dopbc.wording import figure, size


def judge_comparison(comparison: Comparison) -> dict[str, Verdict]:
    return {
        "Which had least regret?": _regret(comparison),
        "Which broke the constraints least?": _violation(comparison),
        "Which sent least?": _least(comparison, "bytes", "Traffic between neighbours", size),
    }


def _regret(comparison: Comparison) -> Verdict:
    regrets = _at_longest(comparison, "regret")
    if not regrets:
        return Verdict("There is no regret to judge by", "No best fixed action was found.")
    answer, evidence, _ = _least(comparison, "regret", "Regret", figure)
    best, violations = min(regrets, key=regrets.__getitem__), _at_longest(comparison, "violation")
    if violations[best] > min(violations.values()):
        evidence += f" But {best} has a violation of {figure(violations[best])}."
    return Verdict(answer, f"{evidence} {NEGATIVE_REGRET}" if regrets[best] < 0 else evidence)


def _violation(comparison: Comparison) -> Verdict:
    if not comparison.shows("violation"):
        return Verdict("None broke any", "Every run kept its constraints, or had none.")
    return _least(comparison, "violation", "Violation", figure)


def _least(comparison: Comparison, measure: str, noun: str, say: Callable[[float], str]) -> Verdict:
    values = _at_longest(comparison, measure)
    least = min(values.values())
    winners = [label for label, value in values.items() if value == least]
    evidence = f"{noun} is {say(least)} at T = {comparison.horizons[-1]:,}."
    if others := [label for label in values if label not in winners]:
        second = min(others, key=values.__getitem__)
        evidence += f" Next is {second}, with {say(values[second])}."
    if len(winners) > 2:
        tied = (group for group in comparison.groups if group["label"] in winners)
        algorithms = dict.fromkeys(group["options"]["algorithm"] for group in tied)
        return Verdict(f"{len(winners):,} groups tie: {', '.join(algorithms)}", evidence)
    return Verdict(" and ".join(winners), evidence)


def _at_longest(comparison: Comparison, measure: str) -> dict[str, float]:
    """Return by label the values at the longest horizon; those at another are not comparable."""
    longest = comparison.horizons[-1]
    return {
        group["label"]: row[measure]
        for group in comparison.groups
        for row in group["horizons"]
        if row["rounds"] == longest and row[measure] is not None
    }
