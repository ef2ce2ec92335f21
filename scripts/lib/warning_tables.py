"""Where the default method fails, and whether the runs that fail say so."""

from trials import number, runs

from mpi_dopbc.network.generators import GENERATORS
from mpi_dopbc.network.load import named_topologies

ONE_WAY = ("directed-ring", "exponential", "one-peer-exponential")


def hubs():
    cases = {
        "`dopbc`": {},
        "`dopbc`, s = 1": {"step_scale": 1},
        "`dopbc --step adaptive`": {"step": "adaptive"},
        "`dopbc-rectified`": {"algorithm": "dopbc-rectified"},
        "`dopbc`, s = 1, `--dual-max 1`": {"step_scale": 1, "dual_max": 1},
        "`dopbc --param constraints=0`": {"param": {"constraints": 0}},
        "`relay`": {"algorithm": "relay"},
        "`relay-epochs`": {"algorithm": "relay-epochs"},
    }
    graphs = {"star of 16": ("star", 16), "star of 64": ("star", 64), "torus of 64": ("torus", 64)}
    yield "regret (violation)", *graphs
    for label, options in cases.items():
        rows = runs([options | {"topology": name, "agents": n} for name, n in graphs.values()])
        if not options:
            yield "never moving", *(number(r["start_cost"] - r["hindsight_cost"]) for r in rows)
        yield label, *(f"{number(r['regret'])} ({number(r['violation'])})" for r in rows)


def warned():
    generated = [
        {"topology": name, "agents": agents, "directed": name in ONE_WAY}
        for name in GENERATORS
        for agents in (16, 64)
    ]
    zoo = [{"topology": f"zoo:{name}"} for name in named_topologies()["zoo"]]
    yield "method", "graphs", "bad runs", "of which warned", "good runs", "of which warned", "which"
    for algorithm in ("dopbc", "relay"):
        for label, graphs in (("generators", generated), ("the Zoo", zoo)):
            rows = runs([graph | {"algorithm": algorithm} for graph in graphs])
            bad = [row for row in rows if row["cost"] > 2 * row["hindsight_cost"]]
            good = [row for row in rows if row["cost"] <= 2 * row["hindsight_cost"]]
            alarms = [row for row in good if row["warnings"]]
            names = ", ".join(f"{row['topology']['name']} ({row['agents']})" for row in alarms)
            counts = len(bad), sum(bool(row["warnings"]) for row in bad), len(good), len(alarms)
            yield f"`{algorithm}`", label, *counts, names


EXPERIMENTS = (hubs, warned)
