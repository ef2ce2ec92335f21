"""The methods against one another: results against bytes, and steps on a set that is too large."""

import itertools

import numpy as np
from trials import ROOT, abilene_week, figure, number, runs

from mpi_dopbc.results.report.charts.canvas import PALETTE
from mpi_dopbc.wording import size

COUPLED = ("dopbc", "dopbc-rectified", "dopbc-bandit", "relay")
SEPARABLE = ("yi2020", "yi2020-bandit", "yuan2022")
MARKERS = "sD^v<>p"


def epochs():
    tracking = {"problem": "tracking", "rounds": 8000}
    problems = [
        ("the Abilene week", abilene_week(), COUPLED, 5),
        ("tracking", tracking, COUPLED + SEPARABLE, 8),
    ]
    found = []
    with figure("bytes", 1, 3) as axes:
        panels = [[(axes[0], "regret")], [(axes[1], "regret"), (axes[2], "violation")]]
        for own, (title, problem, others, least) in zip(panels, problems, strict=True):
            lengths = [least * 2**power for power in range(5)]
            swept = [{"algorithm": "relay-epochs", "set": {"epoch": length}} for length in lengths]
            cases = [{"algorithm": name} for name in (*others, "sinha-vaze")] + swept
            rows = runs([problem | case for case in cases])
            found.append(rows[-len(lengths) :])
            if len(own) == 1 and any(row["violation"] for row in rows):
                raise ValueError(f"the figure leaves out the violation of {title}, which is not 0")
            for panel, name in own:
                scale = "log" if min(row[name] for row in rows) > 0 else "linear"
                panel.set(title=title, xscale="log", yscale=scale, xlabel="bytes sent")
                _against_bytes(panel, name, rows[: len(others)], rows[len(others)], found[-1])
    yield (
        "Abilene: L",
        "cost over the optimum",
        "bytes",
        "`tracking`: L",
        "regret",
        "violation",
        "bytes",
    )
    for week, ring in zip(*found, strict=True):
        ratio = f"{week['cost'] / week['hindsight_cost']:.4f}"
        outcome = number(ring["regret"]), number(ring["violation"]), size(ring["bytes"])
        yield week["step"]["epoch"], ratio, size(week["bytes"]), ring["step"]["epoch"], *outcome


def _against_bytes(panel, name, others, central, swept):
    for row, colour, marker in zip(others, PALETTE[:6] + PALETTE[7:], MARKERS, strict=False):
        panel.plot(
            row["bytes"],
            row[name],
            marker,
            color=colour,
            ms=6,
            mfc="none",
            mew=1.2,
            label=row["algorithm"],
        )
    panel.axhline(central[name], color="grey", ls=":", label="sinha-vaze (no bytes)")
    points = [(row["bytes"], row[name]) for row in swept]
    panel.plot(*zip(*points, strict=True), "ko-", label="relay-epochs")
    for row, point in list(zip(swept, points, strict=True))[::4]:
        text = f"L = {row['step']['epoch']}"
        panel.annotate(text, point, xytext=(4, 4), textcoords="offset points", fontsize=7)
    panel.set_ylabel(name)
    panel.margins(y=0.15)


def regression(width):
    targets = np.random.default_rng(0).normal(1, 0.5, (2000, 4))
    box = {"lower": np.full(4, -width), "upper": np.full(4, width), "blocks": np.ones(4)}
    return {"arrays": {"Q": np.eye(4), "c": -targets, "A": np.ones((1, 4)), "b": [1]} | box}


def wide_sets():
    digits = {
        "problem": f"{ROOT}/examples/logistic_regression.py:Digits",
        "agents": 10,
        "rounds": 1000,
    }
    problems = {
        "digits: odd or even": digits | {"param": {"norm": "l2", "task": "odd"}},
        "digits: below 5 or not": digits | {"param": {"norm": "l2"}},
        "regression, box +-2": regression(2),
        "regression, box +-1,000": regression(1000),
        "the Abilene week": abilene_week(),
        "`least-squares`": {},
    }
    methods = list(itertools.product(("relay", "dopbc"), (None, "distance")))
    heads = (f"`{name}{' --step distance' if step else ''}`" for name, step in methods)
    yield "problem", "best fixed", "never moving", *heads
    for title, problem in problems.items():
        rows = runs([problem | {"algorithm": name, "step": step} for name, step in methods])
        cells = (f"{number(row['cost'])} ({number(row['violation'])})" for row in rows)
        yield title, number(rows[0]["hindsight_cost"]), number(rows[0]["start_cost"]), *cells


EXPERIMENTS = (epochs, wide_sets)
