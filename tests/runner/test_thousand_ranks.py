import pytest

from support import ROOT, command


@pytest.mark.slow
def test_the_stand_in_world_runs_every_part_and_counts_the_bytes():
    done = command(16, 25, python=[ROOT / "scripts/lib/thousand_ranks.py"])
    assert done.returncode == 0, done.stderr
    # A round's gather is the joint action: 4 numbers of 8 bytes for each agent.
    assert "| a round: the gather, from all ranks | 512 B | 800 B | 1.0 |" in done.stdout
