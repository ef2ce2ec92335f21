"""Which group of a comparison had least regret, least violation and least traffic?"""

from __future__ import annotations

from collections.abc import Callable

from mpi_dopbc.results.report.comparison import Comparison
from mpi_dopbc.results.report.table import estimate
from mpi_dopbc.results.report.verdicts import NEGATIVE_REGRET, Verdict
from mpi_dopbc.wording import size


def judge_comparison(comparison: Comparison) -> dict[str, Verdict]:
    regrets = {"Which had least regret?": _regret(comparison)}
    if comparison.shows("dynamic_regret") and _at_longest(comparison, "dynamic_regret"):
        dynamic = _least(comparison, "dynamic_regret", "Dynamic regret", _rounded)
        regrets["Which had least dynamic regret?"] = dynamic
    return regrets | {
        "Which broke the constraints least?": _violation(comparison),
        "Which sent least?": _least(comparison, "bytes", "Traffic between neighbours", size),
    }


def _regret(comparison: Comparison) -> Verdict:
    regrets = _at_longest(comparison, "regret")
    if not regrets:
        return Verdict("There is no regret to judge by", "No best fixed action was found.")
    answer, evidence, _ = _least(comparison, "regret", "Regret", _rounded)
    best, violations = min(regrets, key=regrets.__getitem__), _at_longest(comparison, "violation")
    if violations[best] > min(violations.values()):
        evidence += f" But {best} has a violation of {_rounded(violations[best])}."
    return Verdict(answer, f"{evidence} {NEGATIVE_REGRET}" if regrets[best] < 0 else evidence)


def _violation(comparison: Comparison) -> Verdict:
    if not comparison.shows("violation"):
        return Verdict("None broke any", "Every run kept its constraints, or had none.")
    return _least(comparison, "violation", "Violation", _rounded)


def _least(comparison: Comparison, measure: str, noun: str, say: Callable[[float], str]) -> Verdict:
    values = _at_longest(comparison, measure)
    least = min(values.values())
    winners = [label for label, value in values.items() if value == least]
    evidence = f"{noun} is {say(least)} at T = {comparison.horizons[-1]:,}."
    if others := [label for label in values if label not in winners]:
        second = min(others, key=values.__getitem__)
        evidence += f" Next is {second}, with {say(values[second])}."
    if comparison.mixes_instances:
        evidence += " The groups do not all solve the same instance."
    if len(winners) > 2:
        tied = (group for group in comparison.groups if group["label"] in winners)
        names = (comparison.names.value("algorithm", one["options"]["algorithm"]) for one in tied)
        algorithms = dict.fromkeys(names)
        return Verdict(f"{len(winners):,} groups tie: {', '.join(algorithms)}", evidence)
    return Verdict(" and ".join(winners), evidence)


def _rounded(value: float) -> str:
    return estimate(value).text()


def _at_longest(comparison: Comparison, measure: str) -> dict[str, float]:
    """Return by label the values at the longest horizon; those at another are not comparable."""
    longest = comparison.horizons[-1]
    return {
        group["label"]: row[measure]
        for group in comparison.groups
        for row in group["horizons"]
        if row["rounds"] == longest and row.get(measure) is not None
    }
