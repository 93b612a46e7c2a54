"""Real processes: virtual devices, jax.distributed on the loopback address, kills and the cache."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jsem

pytestmark = pytest.mark.long

DESIGN = Path(__file__).parents[1] / "fixtures/study.toml"
COUNT = 6000
# Saves every chunk, and slowly, so that a kill finds a run part done.
SLOW = """
import sys, time
from jsem.cli import run
from jsem.engine.storage import folder
from jsem.engine import replicates
replicates._SAVE_SECONDS, write = -1, folder.Folder.write
folder.Folder.write = lambda *arguments: (time.sleep(0.1), write(*arguments))
# JAX's own detection may ask a metadata address, so it must never be reached.
from jax._src.clusters import ClusterEnv
ClusterEnv.auto_detect_unset_distributed_params = None
sys.exit(run())
"""


@pytest.fixture
def start(tmp_path):
    started = []

    def launch(*arguments, slow=False, **environment):
        program = ["-c", SLOW] if slow else ["-m", "jsem"]
        environment = os.environ | {"JSEM_CACHE": str(tmp_path / "cache")} | environment
        command = [sys.executable, *program, *map(str, arguments)]
        started.append(
            subprocess.Popen(
                command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
            )
        )
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.communicate()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def srun(rank, port):
    step = {"STEP_NODELIST": "127.0.0.1", "NTASKS": 2, "PROCID": rank, "LOCALID": rank}
    variables = {f"SLURM_{name}": str(value) for name, value in step.items()}
    return variables | {"JAX_COORDINATOR_PORT": str(port)}


def mpirun_in_slurm(rank, port):
    ranks = {"SIZE": 2, "RANK": rank, "LOCAL_SIZE": 2, "LOCAL_RANK": rank}
    return srun(0, port) | {f"OMPI_COMM_WORLD_{name}": str(value) for name, value in ranks.items()}


def pair(start, *arguments, **options):
    address = f"127.0.0.1:{free_port()}"
    joined = ["--devices", 1, "--coordinator", address, "--processes", 2, "--process-id"]
    return [start(*arguments, *joined, rank, **options) for rank in range(2)]


def finish(process):
    out, err = process.communicate(timeout=200)
    assert process.returncode == 0, err
    return out, err


def stored(folder):
    return jsem.load(folder).replicates("fixed", 20, "classical")["estimators/2sls/estimate"]


def test_two_processes_lose_one_and_resume_on_four_devices_or_two_processes(start, tmp_path):
    expected = (
        jsem.read_study(DESIGN).run(replicates=2 * COUNT, devices=1).estimates("fixed", 20, "2sls")
    )
    study = ["study", DESIGN, "--out", (out := tmp_path / "out"), "--chunk", 100, "--replicates"]
    first, second = pair(start, *study, COUNT, slow=True)
    while not any(out.glob(f"chunks/*/{COUNT // 2 + 300}-*")):
        assert first.poll() is None, first.communicate()[1]
        time.sleep(0.02)
    second.kill()
    with pytest.raises(jsem.InputError, match="in use by another run"):
        jsem.read_study(DESIGN).run(out=out)
    first.kill()
    first.wait()
    assert not jsem.load(out).finished

    on_four = [*study, COUNT, "--devices", 4, "--backend", "xla"]
    assert "XLA compilation" in finish(start(*on_four, JAX_LOG_COMPILES="1"))[1]
    assert jsem.load(out).manifest["devices"] == ["cpu"] * 4
    assert_allclose(stored(out), expected[:COUNT], rtol=1e-11)
    _, log = finish(start(*on_four, JAX_LOG_COMPILES="1"))
    assert "XLA compilation" not in log
    assert "tracing" not in log
    (printed, _), (silent, _) = map(finish, pair(start, *study, 2 * COUNT))
    assert printed.startswith("Study: 12,000 replicates")
    assert silent == ""
    assert_allclose(stored(out), expected, rtol=1e-11)


def test_sigterm_to_one_task_stops_all_and_another_launcher_resumes(start, tmp_path):
    def job(launcher, chunk):
        study = ["study", DESIGN, "--out", out, "--replicates", COUNT, "--chunk", chunk]
        port, joined = free_port(), ["--devices", 1, "--distributed"]
        return [start(*study, *joined, slow=True, **launcher(rank, port)) for rank in range(2)]

    out = tmp_path / "out"
    first, second = job(srun, 10)
    while not any(out.glob(f"chunks/*/{COUNT // 2 + 30}-*")):
        assert first.poll() is None, first.communicate()[1]
        time.sleep(0.02)
    second.terminate()
    assert [process.wait(60) for process in (first, second)] == [128 + signal.SIGTERM] * 2
    assert "process 1 got SIGTERM" in first.communicate()[1]
    assert not jsem.load(out).finished
    saved = set(out.glob("chunks/*/*"))

    (printed, _), (silent, _) = map(finish, job(mpirun_in_slurm, COUNT))
    assert (printed[:23], silent) == ("Study: 6,000 replicates", "")
    assert saved < set(out.glob("chunks/*/*"))
    expected = jsem.read_study(DESIGN).run(replicates=COUNT).estimates("fixed", 20, "2sls")
    assert_allclose(stored(out), expected, rtol=1e-11)


def test_a_process_that_fails_alone_ends_the_job(start, tmp_path):
    port, joined = free_port(), ["--out", tmp_path / "out", "--distributed"]
    first, second = (
        start("study", design, *joined, slow=True, **srun(rank, port))
        for rank, design in enumerate([DESIGN, tmp_path / "absent.toml"])
    )
    assert "absent.toml" in second.communicate(timeout=200)[1]
    assert "process 1 failed" in first.communicate(timeout=60)[1]
    assert (first.returncode, second.returncode) == (2, 2)


def test_a_busy_port_is_named(start, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        study = ["study", DESIGN, "--out", tmp_path / "out", "--distributed"]
        process = start(*study, slow=True, **srun(0, port))
        assert f"cannot listen on port {port}" in process.communicate(timeout=200)[1]
    assert process.returncode == 2


def test_two_processes_share_the_chains_of_a_fit(start, tmp_path):
    (tmp_path / "model.toml").write_text('equations.e = "z1 ~ z2"')
    table = DESIGN.with_name("regressors.csv")
    fit = [
        "fit",
        tmp_path / "model.toml",
        table,
        "--method",
        "gibbs",
        "--chains",
        3,
        "--draws",
        500,
    ]
    for process in pair(start, *fit, "--out", tmp_path / "out"):
        finish(process)
    expected = jsem.fit(
        jsem.read_model(tmp_path / "model.toml"),
        jsem.read_table(table),
        "gibbs",
        chains=3,
        draws=500,
    )
    assert_allclose(
        jsem.load(tmp_path / "out").to_datatree()["posterior"]["parameter"],
        expected.draws,
        rtol=1e-9,
    )
    assert {path.name[:3] for path in (tmp_path / "out").glob("chunks/*/*")} == {"0-1", "1-3"}
