import pytest

from support import command, complaint, document

BRIEFLY = ("--seconds", "0.001", "--repeats", "1", "--window", "4")


@pytest.mark.launches
def test_a_graph_of_one_size_is_benched_at_the_sizes_asked_for(tmp_path):
    (tmp_path / "graph.txt").write_text("0 1\n1 2\n2 3\n")
    options = "--topology graph.txt --sizes 8,1000 60000 --predict-dimension 5000 --check"
    found = document("bench", *BRIEFLY, *options.split(), ranks=2, cwd=tmp_path)
    exchanges = [row for row in found["fitted"] if row["quantity"] == "exchange"]
    assert [row["message_bytes"] for row in exchanges] == [8, 1000, 60000]
    assert found["busiest_rank"] == {"messages": 1, "rows_moved": 1, "rows_mixed": 5}
    assert [row["quantity"] for row in found["held_out"]] == ["exchange", "round"]
    (predicted,) = found["predictions"]
    assert (predicted["agents"], predicted["ranks"], predicted["dimension"]) == (4, 2, 5000)
    assert 0 < predicted["exchange_seconds"] <= predicted["round_seconds"]
    assert predicted["round_seconds_low"] < predicted["round_seconds_high"]
    assert [row["dimension"] for row in found["checked"]] == [5000, 5000]
    assert [path.name for path in tmp_path.iterdir()] == ["graph.txt"]


def test_one_process_has_no_exchange_but_predicts_its_rounds():
    done = command("bench", *BRIEFLY)
    assert done.returncode == 0, done.stderr
    assert "none in one process" in done.stdout
    assert ["256", "1,024", "1"] in [line.split()[:3] for line in done.stdout.splitlines()]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--sizes big", "--sizes must be a whole number"),
        ("--predict-ranks 4", "start bench with mpirun"),
        ("--topology torus:3x3 --predict-agents 100", "the graph has 9 nodes"),
    ],
)
def test_what_cannot_be_benched_is_refused(options, cause):
    assert cause in complaint(command("bench", *options.split()))
