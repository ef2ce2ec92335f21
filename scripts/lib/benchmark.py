"""The measurements of docs/performance.md, as Markdown. Start it with scripts/benchmark."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

REPEATS = 5
ONE_THREAD = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
# The command, after which each rank notes its peak memory.
WITH_PEAK = """
import os, resource, sys
from mpi_dopbc.cli import main
status = main(sys.argv[1:])
with open(f"peak-{os.getpid()}", "w") as file:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, file=file)
sys.exit(status)
"""


def launch(ranks, *words, cwd=None):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, words)]
    done = subprocess.run(command, env=ONE_THREAD, cwd=cwd, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def ours(ranks, *options):
    """Return a run's summary, with its wall time and its ranks' peak memory in MB, most first."""
    with tempfile.TemporaryDirectory() as folder:
        began = perf_counter()
        summary = json.loads(launch(ranks, "-c", WITH_PEAK, "--json", *options, cwd=folder))
        peaks = [int(path.read_text()) / 1024 for path in Path(folder).glob("peak-*")]
    return summary | {"wall": perf_counter() - began, "peaks": sorted(peaks, reverse=True)}


def speed():
    rows = [
        ("DISROPT's `neighbors_exchange` alone, 16 ranks", "disropt", 16, 16, 100, 4000),
        ("DISROPT's `neighbors_exchange` alone, 2 ranks", "disropt", 2, 2, 5000, 30_000),
        ("a bare mpi4py exchange and average, 16 ranks", "bare", 16, 16, 4000, 4000),
        ("a plain NumPy loop over 256 agents, one process", "loop", 1, 256, 200, 1000),
    ]
    print("| our whole round against | theirs, us | ours, us | theirs / ours (range) |")
    print("| --- | --- | --- | --- |")
    for title, peer, ranks, agents, their_rounds, our_rounds in rows:
        if peer == "disropt" and not Path(os.environ["PEERS"], "disropt").exists():
            continue
        theirs, mine = [], []
        for _ in range(REPEATS):  # in turns, so that both meet the same noise
            theirs.append(
                float(launch(ranks, Path(__file__).with_name("peers.py"), peer, their_rounds))
            )
            summary = ours(ranks, "--agents", agents, "-T", our_rounds, "--no-report")
            mine.append(summary["timing"]["loop_seconds"] / our_rounds)
        ratios = sorted(one / other for one, other in zip(theirs, mine, strict=True))
        times = " | ".join(f"{1e6 * statistics.median(values):,.0f}" for values in (theirs, mine))
        spread = f"{ratios[0]:.3g} to {ratios[-1]:.3g}"
        print(f"| {title} | {times} | {statistics.median(ratios):.3g} ({spread}) |")


def scale():
    rows = [
        ("the default", 16, []),
        ("`--agents 64`", 64, []),
        ("`--agents 512 -T 100`", 2, ["--agents", 512, "-T", 100]),
        ("`--agents 2048 -T 100`", 2, ["--agents", 2048, "-T", 100]),
        ("`--agents 2048 -T 100`", 8, ["--agents", 2048, "-T", 100]),
        ("`--agents 16 -T 100000`", 2, ["--agents", 16, "-T", 10**5]),
        ("`--agents 16 -T 1000000`", 2, ["--agents", 16, "-T", 10**6]),
    ]
    if corpus := os.environ.get("MPI_DOPBC_CORPUS"):
        kdl = Path(corpus, "topologies/zoo/Kdl.gml").resolve()
        rows.append(
            ("`--topology Kdl.gml -T 1000` (754 agents)", 2, ["--topology", kdl, "-T", 1000])
        )
    print("| run | ranks | whole command, s | rounds alone, s | peak MB: largest rank | next |")
    print("| --- | --- | --- | --- | --- | --- |")
    for title, ranks, options in rows:
        summary = ours(ranks, *options)
        seconds = f"{summary['wall']:.1f} | {summary['timing']['loop_seconds']:.1f}"
        largest, second, *_ = summary["peaks"]
        print(f"| {title} | {ranks} | {seconds} | {largest:.0f} | {second:.0f} |")


def checkpoints():
    rows = [(16, ["-T", 200_000]), (2, ["--agents", 754, "-T", 20_000])]
    print("| run | ranks | rounds, s | of which checkpoints, s | share |")
    print("| --- | --- | --- | --- | --- |")
    for ranks, options in rows:
        timing = ours(ranks, *options, "--no-report")["timing"]
        loop, saving = timing["loop_seconds"], timing["checkpoint_seconds"]
        title = " ".join(map(str, options))
        print(f"| `{title}` | {ranks} | {loop:.0f} | {saving:.3f} | {saving / loop:.3%} |")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    parts = {part.__name__: part for part in (speed, scale, checkpoints)}
    if not parts.keys() >= set(sys.argv[1:]):
        sys.exit(f"usage: scripts/benchmark [{'] ['.join(parts)}]")
    for name in sys.argv[1:] or ["speed"]:
        parts[name]()
        print()
