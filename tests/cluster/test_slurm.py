import os
import subprocess

from support import ENVIRONMENT, PATH, ROOT

# Slurm's two commands. This srun shortens the time limit, since the last option counts.
STAND_INS = {"srun": 'exec "$@" $LIMIT', "scontrol": 'echo "$@" >> requeues'}


def test_the_batch_script_requeues_a_stopped_run_and_then_finishes_it(tmp_path):
    for name, line in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    env = os.environ | ENVIRONMENT | {"PATH": f"{tmp_path}:{PATH}", "SLURM_JOB_ID": "7"}
    script = ["bash", ROOT / "hostfiles" / "slurm.sbatch", "--window", "100", "--no-report"]
    for limit, status in (("--max-seconds 1e-6", 3), ("", 0)):
        done = subprocess.run(script, cwd=tmp_path, env=env | {"LIMIT": limit}, capture_output=True)
        assert done.returncode == status, done.stderr
    assert b"resuming after round" in done.stderr
    assert (tmp_path / "requeues").read_text() == "requeue 7\n"
