"""The parts of scripts/benchmark that plant delays, or need two hosts and a link that is slow."""

import csv
import itertools
import statistics
import tempfile
from pathlib import Path

import numpy as np
from hosts import Hosts, actions, run, start_run, summary_of

from mpi_dopbc.wording import duration

PLANTED = Path(__file__).with_name("planted.py")
SLEEPERS = "--agents", 2, "--algorithm", f"{PLANTED}:Sleeper", "--problem", f"{PLANTED}:Drowsy"
_RUNS = itertools.count()


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |")


def heading(*cells):
    row(*cells)
    row(*["---"] * len(cells))


def timed(launcher, folder, *options):
    return run(launcher, Path(folder, str(next(_RUNS))), *options)


def round_seconds(summary):
    return summary["timing"]["loop_seconds"] / summary["rounds"]


def causes():
    """A planted delay's true share is the time that it adds to the same run without it."""
    windows, local = (1, 3, "auto"), ["mpirun", "-n", 2]
    heading("planted", "must land in", *(f"window {window}" for window in windows))
    with Hosts(delay="5") as hosts:
        saving = "--checkpoint-every", 0.3
        plants = [  # half of the slow agent's extra time is its own rank's compute
            ("agent 1 sleeps 20 ms more", ["imbalance"], 0.5, local, ["--set", "extra=0.02"]),
            ("feedback takes 10 ms", ["environment"], 1, local, ["--param", "seconds=0.01"]),
            ("a checkpoint takes 0.3 s", ["checkpoint"], 1, local, ["--set", "disk=0.3", *saving]),
            ("messages of 8 MB", ["packing", "transfer"], 1, local, ["--set", f"numbers={2**20}"]),
            ("a link of 5 ms", ["transfer"], 1, hosts.mpirun(1, 1), []),
        ]
        common = {window: (*SLEEPERS, "-T", 192, "--window", window) for window in windows}
        plain = {w: round_seconds(timed(local, hosts.folder, *common[w])) for w in windows}
        for title, names, part, launcher, options in plants:
            cells = []
            for window in windows:
                summary = timed(launcher, hosts.folder, *common[window], *options)
                found = sum(summary["timing"]["breakdown"][name] for name in names)
                true = part * (1 - plain[window] / round_seconds(summary))
                cells.append(f"{found:.1%} of {true:.1%}")
            row(title, " and ".join(names), *cells)


def transfers():
    heading(
        "the second host's clock", "half a ping", "measured, each way", "stated bound on the error"
    )
    for ahead in (0, 1):
        with Hosts(delay="5", clock_ahead=ahead) as hosts:
            summary = timed(hosts.mpirun(1, 1), hosts.folder, "--agents", 2, "-T", 400)
            with Path(summary["folder"], "links.csv").open() as file:
                found = [duration(float(link["transfer_seconds"])) for link in csv.DictReader(file)]
            half, error = (
                statistics.median(hosts.ping_seconds()) / 2,
                summary["timing"]["clock_error_seconds"],
            )
            row(f"{ahead} s ahead", duration(half), " and ".join(found), duration(error))


def overlap():
    heading("on a link of 5 ms", "a round", "times quicker", "actions differ from one process's by")
    with Hosts(delay="5") as hosts:
        for delay in (0, 1, 4, 9):
            options = "--agents", 2, "-T", 1000, "--delay", delay
            both = [timed(how, hosts.folder, *options) for how in (hosts.mpirun(1, 1), [])]
            if not delay:
                lockstep = round_seconds(both[0])
            gap = np.ptp(
                [np.load(Path(one["folder"], "actions.npy")) for one in both], axis=0
            ).max()
            seconds = round_seconds(both[0])
            row(f"`--delay {delay}`", duration(seconds), f"{lockstep / seconds:.2f}", f"{gap:.1g}")
        print()
        heading("feedback and agents that each sleep 20 ms", "a round")
        options = *SLEEPERS, "-T", 100, "--set", "seconds=0.02", "--param", "seconds=0.02"
        for title, ranks, more in (
            ("rank 0 in both roles", (1, 1), []),
            ("`--environment-rank`", (2, 1), ["--environment-rank"]),
        ):
            row(
                title,
                duration(round_seconds(timed(hosts.mpirun(*ranks), hosts.folder, *options, *more))),
            )


def real_time():
    """The table and the figure of docs/real-networks.md. The emulated link is as slow as a ping."""
    from trials import figure

    from mpi_dopbc.results.report.charts.canvas import BLUE, VERMILION

    lengths, methods, rounds = (
        (0.001, 0.002, 0.004, 0.01, 0.02),
        {"dopbc": BLUE, "relay": VERMILION},
        1000,
    )
    heading(
        "a round", "mean age: real", "emulated", "the run over T S", "most rounds missed by a rank"
    )
    with Hosts(delay="5") as hosts, figure("real-time", 1, 2) as axes:
        latency, found = statistics.median(hosts.ping_seconds()) / 2, {}
        for seconds, method in itertools.product(lengths, methods):
            options = "--agents", 2, "-T", rounds, "--hindsight", "--algorithm", method
            options += "--round-seconds", seconds
            real = timed(hosts.mpirun(1, 1), hosts.folder, *options, "--real-time")
            emulated = timed([], hosts.folder, *options, "--delay", "links", "--latency", latency)
            found[method, seconds] = real, emulated
            if method == "dopbc":
                ages = (f"{one['communication']['mean_age']:.2f}" for one in (real, emulated))
                pace, missed = round_seconds(real) / seconds, real["real_time"]["missed_rounds"]
                row(duration(seconds), *ages, f"{pace:.3f}", max(missed))
        for panel, name in zip(axes, ("regret", "violation"), strict=True):
            for method, colour in methods.items():
                values = [[np.max(one[name]) for one in found[method, s]] for s in lengths]
                for curve, style, kind in zip(
                    np.transpose(values), ("o-", "x:"), ("measured", "emulated"), strict=True
                ):
                    panel.semilogx(
                        1e3 * np.array(lengths),
                        curve,
                        style,
                        color=colour,
                        label=f"{method}, {kind}",
                    )
            panel.set(xlabel="length of a round, ms", ylabel=name, xticks=1e3 * np.array(lengths))
    with Hosts(delay="5+3") as hosts, tempfile.TemporaryDirectory() as folder:
        options = "--agents", 8, "-T", 3000, "--real-time", "--round-seconds", 0.002
        process = start_run(hosts.mpirun(1, 1), Path(folder, "real"), *options)
        hosts.suspend(process, Path(folder, "real"), 3)
        real = summary_of(process)
        same = actions(real) == actions(timed([], folder, "--replay", real["folder"]))
        size = Path(folder, "real/recording.npz").stat().st_size
        print(f"\nWith jitter, and a rank suspended for 3 s: {real['real_time'] | {'links': ...}}")
        print(
            f"Its recording has {size:,} bytes, and the replay is {'exact' if same else 'OTHER'}."
        )


PARTS = (causes, transfers, overlap, real_time)
