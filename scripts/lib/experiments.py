"""The tables of docs/results.md. Start it with scripts/experiments. Every run is seeded."""

import itertools
import logging
import os
import re
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import stress

import mpi_dopbc
from mpi_dopbc.comparison.table import row_of, slope
from mpi_dopbc.wording import size

PAGE = Path(__file__).parents[2] / "docs" / "results.md"
HORIZONS = (1000, 4000, 16_000, 64_000)
PRINTED = {"step_scale": 1}


def run(options):
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        if arrays := options.pop("arrays", None):
            options |= {"problem": "qp", "data": Path(folder, "problem.npz")}
            np.savez(options["data"], **arrays)
        row = row_of({}, mpi_dopbc.run(**options).summary, "")
    return row | {"deltas": row["consensus_error"] and row["consensus_error"] * row["rounds"]}


def runs(all_options):
    with ProcessPoolExecutor() as pool:
        return list(pool.map(run, all_options))


def over_horizons(instance, **options):
    return runs([instance(T) | options | {"rounds": T} for T in HORIZONS[::-1]])[::-1]


def number(value):
    return "-" if value is None else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def fitted(rows, name):
    fit = slope([rows], name)
    return "-" if fit is None else f"{fit['mean']:.2f}"


def growth(rows):
    """Return the violation at both ends and its slope, and regret / sqrt T at both ends."""
    regret = " to ".join(f"{r['regret'] / r['rounds'] ** 0.5:.1f}" for r in (rows[0], rows[-1]))
    ends = " to ".join(number(row["violation"]) for row in (rows[0], rows[-1]))
    return ends, fitted(rows, "violation"), regret


def simple():
    yield (
        "instance",
        "algorithm",
        "violation",
        "slope",
        "regret / sqrt T",
        "net violation at 64k",
    )
    methods = {
        "`dopbc`, s = 1": {"algorithm": "dopbc"} | PRINTED,
        "`dopbc`": {"algorithm": "dopbc"},
        "`dopbc-rectified`, s = 1": {"algorithm": "dopbc-rectified"} | PRINTED,
        "`dopbc-rectified`": {"algorithm": "dopbc-rectified"},
        "`relay`": {"algorithm": "relay"},
        "`sinha-vaze`": {"algorithm": "sinha-vaze"},
    }
    for (name, instance), (label, options) in itertools.product(
        stress.SIMPLE.items(), methods.items()
    ):
        rows = over_horizons(instance, **options)
        yield name, label, *growth(rows), number(rows[-1]["net_violation"])


def hard():
    yield (
        "instance",
        *itertools.chain(
            *((f"{name}: violation", "slope", "regret / sqrt T") for name in ("rectified", "relay"))
        ),
    )
    for name, instance in stress.HARD.items():
        both = (growth(over_horizons(instance, algorithm=a)) for a in ("dopbc-rectified", "relay"))
        yield name, *itertools.chain(*both)


def abilene():
    corpus = Path(os.environ["MPI_DOPBC_CORPUS"], "abilene")
    week = {"problem": "routing", "topology": corpus / "links.csv", "data": corpus / "demands.csv"}
    methods = {
        "`dopbc`, s = 1": PRINTED,
        "`dopbc`": {},
        "`dopbc --step adaptive`": {"step": "adaptive"},
        "`relay`": {"algorithm": "relay"},
    }
    rows = runs([week | options for options in methods.values()])
    yield "algorithm", "cost", "over the hindsight optimum", "bytes", "over `dopbc`'s"
    for label, row in zip(methods, rows, strict=True):
        ratios = row["cost"] / row["hindsight_cost"], row["bytes"] / rows[1]["bytes"]
        yield (
            label,
            f"{row['cost']:.4f}",
            f"{ratios[0]:.4f}",
            size(row["bytes"]),
            f"{ratios[1]:.3f}",
        )


def over_seeds(methods, **common):
    yield "options", "regret, seeds 0, 1, 2", "violation, seeds 0, 1, 2", "bytes, seed 0"
    for label, options in methods.items():
        rows = runs([common | options | {"seed": seed} for seed in range(3)])
        cells = ("; ".join(number(row[name]) for row in rows) for name in ("regret", "violation"))
        yield label, *cells, size(rows[0]["bytes"])


def least_squares():
    methods = {
        "`dopbc`, s = 1": PRINTED,
        "`dopbc`": {},
        "`dopbc --step decaying`": {"step": "decaying"},
        "`dopbc --step adaptive`": {"step": "adaptive"},
        "`dopbc-bandit`": {"algorithm": "dopbc-bandit"},
        "`dopbc-rectified`": {"algorithm": "dopbc-rectified"},
        "`relay`": {"algorithm": "relay"},
    }
    return over_seeds(methods, rounds=16_000)


def compression():
    methods = {"none": {}}
    methods |= {f"`--compress {how}`": {"compress": how} for how in ("float32", "topk", "topk:0.1")}
    methods |= {f"`--trigger {theta}`": {"trigger": theta} for theta in (0.1, 0.3)}
    return over_seeds(methods)


def theorem_run(agents, rounds, **options):
    return stress.noisy_targets(agents, rounds) | PRINTED | {"dual_max": 1} | options


def exponent():
    yield "c", "bound: max(c, 1 - c)", "regret", "violation", "bound: 1 - c", "sum of delta"
    for c in (0.2, 0.35, 0.5, 0.65, 0.8):
        rows = over_horizons(lambda T: theorem_run(4, T), step_exponent=c)
        fits = [fitted(rows, name) for name in ("regret", "violation", "deltas")]
        yield c, f"{max(c, 1 - c):.2f}", *fits[:2], f"{1 - c:.2f}", fits[2]


def network():
    T = 16_000
    cases = [("complete", n) for n in (2, 4, 8, 16, 32, 64)]
    cases += [(name, 16) for name in ("hypercube", "grid", "ring", "path")]
    yield (
        "graph",
        "N",
        "1 / (1 - sigma)",
        "regret",
        "order in Theorem 2",
        "violation",
        "Theorem 1",
        "sum of delta",
        "its bound",
    )
    for (name, n), row in zip(
        cases, runs([theorem_run(n, T, topology=name) for name, n in cases]), strict=True
    ):
        mixing = 1 / (1 - row["sigma"])
        deltas = n**0.5 * (2 * n**0.5) * mixing * T**0.5  # G_d = G_f + L G_g = 2 sqrt N
        order, violation = T**0.5 * (1 + n**0.5 * mixing), T**0.5 + n**0.5 * deltas
        yield (
            name,
            n,
            *map(
                number,
                (mixing, row["regret"], order, row["violation"], violation, row["deltas"], deltas),
            ),
        )


def sharing():
    yield (
        "budgets",
        "algorithm",
        "violation",
        "slope",
        "regret / sqrt T",
        "sum of delta at 64k",
        "slope",
        "bytes",
    )
    settings = {"none": {"constraints": 0}, "fixed": {"swing": 0}, "+-10%": {"swing": 0.1}}
    for (name, param), algorithm in itertools.product(
        settings.items(), ("dopbc", "yuan2022", "yi2020", "dopbc-rectified")
    ):
        if name != "none" or algorithm in ("dopbc", "yuan2022"):
            options = {"problem": "tracking", "agents": 8, "param": param | {"drift": 0}}
            rows = over_horizons(lambda T: {}, algorithm=algorithm, **options)
            deltas = number(rows[-1]["deltas"]), fitted(rows, "deltas")
            yield name, f"`{algorithm}`", *growth(rows), *deltas, size(rows[-1]["bytes"])


TABLES = (simple, hard, abilene, least_squares, compression, exponent, network, sharing)

if __name__ == "__main__":
    tables = {table.__name__: table for table in TABLES}
    if not tables.keys() >= set(sys.argv[1:]):
        sys.exit(f"usage: scripts/experiments [{'] ['.join(tables)}]")
    for name in sys.argv[1:] or tables:
        if name == "abilene" and "MPI_DOPBC_CORPUS" not in os.environ:
            print("abilene: left as it is, since MPI_DOPBC_CORPUS is not set")
            continue
        header, *rows = tables[name]()
        lines = [
            "| " + " | ".join(map(str, row)) + " |"
            for row in (header, ["---"] * len(header), *rows)
        ]
        block = "\n".join([f"<!-- {name} -->", *lines, "<!-- end -->"])
        print(block, flush=True)
        PAGE.write_text(
            re.sub(f"<!-- {name} -->.*?<!-- end -->", block, PAGE.read_text(), count=1, flags=re.S)
        )
