"""Runs `deepsphere-tf ARGUMENTS...` as two workers, with their number in place of `{worker}`."""

import json
import os
import subprocess
import sys

CLUSTER = {"worker": ["127.0.0.1:2222", "127.0.0.1:2223"]}

workers = [
    subprocess.Popen(
        ["timeout", "-s", "KILL", "300", sys.executable, "-m", "deepsphere_tf"]
        + [word.replace("{worker}", str(n)) for word in sys.argv[1:]],
        env={
            **os.environ,
            "TF_CONFIG": json.dumps({"cluster": CLUSTER, "task": {"type": "worker", "index": n}}),
        },
    )
    for n in range(2)
]
sys.exit(max(abs(worker.wait()) for worker in workers))
