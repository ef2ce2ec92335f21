"""Machines, hosts, quotas and core clocks, on given places and on files like the kernel's."""

import time

import pytest

from mpi_dopbc.comm.transport.machine import (
    CoreClocks,
    Place,
    Quota,
    Sharing,
    core_clocks,
    describe,
    disturbance,
    own_place,
)


def place(name="a", machine="boot-1", network="net-1", cores=(0, 1), quotas=()):
    return Place(name, machine, network, frozenset(cores), tuple(quotas))


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text + "\n")


@pytest.mark.parametrize(
    ("second", "hosts", "machines", "crowding"),
    [
        ({"name": "b"}, ["a", "a"], 1, 2),  # under `unshare -u`
        ({"name": "b", "network": "net-2"}, ["a", "b"], 1, 2),  # under `ip netns exec`
        ({"machine": "boot-2"}, ["a", "a (2)"], 2, 1),
    ],
)
def test_names_decide_neither_hosts_nor_machines(second, hosts, machines, crowding):
    found = Sharing.of([place(cores=[0]), place(cores=[0], **second)])
    assert (found.hosts, len(set(found.machines)), found.crowding) == (hosts, machines, crowding)


def test_ranks_bound_to_one_core_are_crowded_on_a_machine_with_cores_to_spare():
    found = Sharing.of([place(cores=[0]), place(cores=range(8)), place(cores=[0])])
    assert (found.crowding, found.crowded, found.shortage) == (2, {0, 2}, "2 ranks share 1 core")


def test_a_quota_is_shared_by_the_ranks_in_its_group_on_its_machine():
    job, first, second = Quota((1, 1), 1.5), Quota((1, 2), 1), Quota((1, 3), 1)
    assert Sharing.of([place(quotas=[first]), place(quotas=[second])]).crowding == 1
    assert Sharing.of([place(quotas=[first]), place(machine="2", quotas=[first])]).crowding == 1
    nested = Sharing.of([place(quotas=[first, job]), place(quotas=[second, job])])
    assert (nested.quota, nested.crowding, nested.crowded) == (1, 2 / 1.5, {0, 1})


@pytest.mark.parametrize(
    ("group", "root", "cores"),
    [
        ("/job/step/task", "/", [2, 0.25]),
        ("/docker/7/job/step/task", "/docker/7", [2, 0.25]),
        ("/", "/", []),
        ("/elsewhere/job", "/docker/7", []),
    ],
)
@pytest.mark.parametrize("version", [1, 2])
def test_quotas_are_read_from_the_group_and_those_above_it(tmp_path, version, group, root, cores):
    line, kind = (
        ("3:cpu,cpuacct", "cgroup x rw,cpu,cpuacct") if version == 1 else ("0:", "cgroup2 x rw")
    )
    files = {
        "proc/self/cgroup": f"4:cpuset:/job\n{line}:{group}",
        "proc/self/mountinfo": f"8 1 0:3 / {tmp_path}/c\\040g rw - cgroup x rw,cpuset\n"
        f"9 1 0:4 {root} {tmp_path}/c\\040g rw shared:9 - {kind}",
    }
    for folder, quota in {"job": 12_500, "job/step": None, "job/step/task": 100_000}.items():
        if version == 1:
            files[f"c g/{folder}/cpu.cfs_quota_us"] = str(quota or -1)
            files[f"c g/{folder}/cpu.cfs_period_us"] = "50000"
        else:
            files[f"c g/{folder}/cpu.max"] = f"{quota or 'max'} 50000"
    write(tmp_path, files)
    assert [quota.cores for quota in own_place(tmp_path / "proc").quotas] == cores


def test_a_system_without_proc_goes_by_name_and_knows_no_delay(tmp_path):
    found = own_place(tmp_path)
    assert (found.machine, found.network, found.quotas) == (found.name, "", ())
    before = time.process_time()
    clocks = core_clocks(tmp_path)
    assert before <= clocks.ran <= time.process_time()
    assert clocks.since(clocks) == (0, None)


@pytest.mark.parametrize(("text", "kept"), [("7000000000 2500000000 31", 2.5), ("0 0 0", None)])
def test_the_time_kept_from_a_core_is_the_run_delay(tmp_path, text, kept):
    write(tmp_path, {"thread-self/schedstat": text})
    assert core_clocks(tmp_path).kept == kept


@pytest.mark.parametrize(
    ("where", "kept", "words"),
    [
        ({}, 0.1, None),
        ({}, None, None),
        ({}, 0.6, "Rank 1 was kept from a core for 30% of the time, since other processes"),
        ({"cores": [0]}, 1.0, "50% of the time, since 2 ranks share 1 core."),
        ({"cores": [0]}, 0.1, None),  # ranks that mostly sleep
        ({"cores": [0]}, None, "since 2 ranks share 1 core."),
        ({"quotas": [Quota((1, 1), 0.25)]}, 1.7, "a CPU quota allows 0.25 of a core for 2 ranks"),
        ({"quotas": [Quota((1, 1), 2)]}, 1.0, "or the CPU quota of 2 cores"),
    ],
)
def test_a_disturbance_is_put_down_to_its_cause(where, kept, words):
    clocks = [CoreClocks(1, kept and 0.0), CoreClocks(1, kept)]
    said = disturbance(clocks, 2.0, Sharing.of([place(**where)] * 2))
    assert words in said if words else said is None


def test_the_description_has_each_node_and_binding(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "417")
    places = [place(cores=[0, 1, 2, 8]), place("b", "boot-2", cores=[3]), place(cores=[4, 5])]
    found = describe(places, ["Xeon", "EPYC", "Xeon"], "MPICH 4")
    assert (found["job_id"], found["library"]) == ("417", "MPICH 4")
    assert [node.pop("names") for node in found["nodes"]] == [["a"], ["b"]]
    assert found["nodes"] == [
        {"host": "a", "machine": 0, "cpu": "Xeon", "ranks": [0, 2], "binding": ["0-2,8", "4-5"]},
        {"host": "b", "machine": 1, "cpu": "EPYC", "ranks": [1], "binding": ["3"]},
    ]
