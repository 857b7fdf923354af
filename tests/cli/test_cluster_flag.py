import json
from pathlib import Path

from clusters import local_cluster

SMALL = ["--set=max_episode_steps=5", "--set=eval_episodes=20", "--json"]


def test_training_and_an_audit_go_to_the_cluster_and_give_the_same(rsrl, monkeypatch):
    monkeypatch.setattr("rsrl.reports.run.write_report", lambda *_: None)
    commands = {
        "trained": ["train", "pendulum", "--set=steps=600", *SMALL],
        "audited": ["audit", "trained-here", "--env=pendulum", "--episodes=30", *SMALL[::2]],
    }
    with local_cluster(n_workers=1) as cluster:
        flag = f"--cluster={cluster.scheduler_address}"
        for name, command in commands.items():
            found, sent = [], cluster.scheduler.n_tasks
            for place, where in (("here", "--workers=1"), ("there", flag)):
                status, out, errors = rsrl(*command, where, f"--out={name}-{place}")
                assert status == 0, errors
                found.append([json.loads(out)[key] for key in ("mean", "cvar", "steps")])
            assert found[0] == found[1]
            assert cluster.scheduler.n_tasks > sent

            status, _, errors = rsrl(*command, flag, "--workers=2", "--out=refused")
            assert (status, "--workers cannot apply" in errors) == (2, True)
            assert not Path("refused").exists()
