"""Campaigns on real clusters, with processes that die."""

import json
import signal

import psutil
import pytest

from campaigns import cluster, contents, ended, inline, jobs_of, manifest, moved, until
from rtsas.campaign.dispatch import PROGRESS, TRIES
from rtsas.campaign.ledger import WORK
from rtsas.sim.files import write_survey
from rtsas.sim.scenario import Simulation
from support import TIMEOUT_S, free_port, in_process, rtsas, scenario, started

pytestmark = pytest.mark.long


def under_way(process):
    """One of its jobs that has done a ping, and that job's order."""
    return next(((job, order) for job, order in jobs_of(process) if (order.parent / PROGRESS).exists()), None)


def survey_of(order):
    try:
        return json.loads(order.read_text())["request"]["survey"]
    except FileNotFoundError:
        return None


def test_lines_equal_the_serial_ones_though_one_of_two_workers_is_killed(survey, tmp_path):
    lines, out = [moved(survey, tmp_path / f"{n}.h5", 0.0001 * n) for n in range(3)], tmp_path / "out"
    (bad := tmp_path / "bad.h5").write_text("ping,time\n")
    with cluster(tmp_path) as dask:
        victim, _ = dask.add_workers({"OPENBLAS_NUM_THREADS": "8"}, {"OPENBLAS_NUM_THREADS": "8"})
        flags = "process", *lines, bad, "--out", out, "--scheduler", dask.address
        with started(*flags) as run:
            job, order = until(lambda: under_way(victim))
            job.suspend()  # so that it cannot finish first
            lost = survey_of(order)
            assert job.num_threads() == 2  # its own, and the one that ends it with its worker
            victim.kill()
            victim.wait()
            job.resume()
            said = run.communicate(timeout=TIMEOUT_S)[1].splitlines()
        assert (run.returncode, len(said)) == (3, 3), said
        assert any(note.startswith(f"rtsas: {lost}: its worker") and "tried again" in note for note in said)
        assert f"rtsas: {bad}: is not a survey: it is not an HDF5 file" in said
        until(lambda: ended(job))
    for line in lines:
        assert in_process("process", line, "--out", line.with_suffix("")) == (0, "")
        assert contents(out / line.stem) == contents(line.with_suffix(""))
    assert inline("process", *lines, "--out", tmp_path / "one")[0] == 0
    assert (out / "depth.tif").read_bytes() == (tmp_path / "one" / "depth.tif").read_bytes()
    resumed = rtsas("process", *lines, "--out", out, "--scheduler", dask.address)  # which needs no cluster
    assert (resumed.returncode, "3 of 3 lines were finished" in resumed.stdout, resumed.stderr) == (0, True, "")


def test_one_lines_tiles_are_spread_and_equal_the_serial_ones_though_its_worker_is_killed(tmp_path):
    write_survey(line := tmp_path / "line.h5", Simulation(scenario(60, engine="fast")).messages())
    out, work = tmp_path / "spread.tif", tmp_path / "spread.tif.campaign" / WORK
    with cluster(tmp_path) as dask:
        workers = dask.add_workers({}, {})
        with started("image", line, "--out", out, "--scheduler", dask.address) as run:
            victim, (job, order) = until(lambda: next(((w, each) for w in workers for each in jobs_of(w)), None))
            job.suspend()
            until(lambda: any(order.parent.glob("helper-*")))
            job.resume()
            until(lambda: any(order.parent.glob("offer-*")) or any(order.parent.glob("taken-*")))
            job.suspend()
            batch = until(lambda: next(work.glob("line-*/*.tiles"), None))  # which the helper has formed
            formed_ns = batch.stat().st_mtime_ns
            victim.kill()
            victim.wait()
            job.resume()
            said = run.communicate(timeout=TIMEOUT_S)[1]
    assert (run.returncode, said.count("\n"), "tried again" in said) == (0, 1, True)
    assert (work.parent / "line" / batch.name).stat().st_mtime_ns == formed_ns
    assert in_process("image", line, "--out", tmp_path / "serial.tif") == (0, "")
    assert out.read_bytes() == (tmp_path / "serial.tif").read_bytes()


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_local_run_that_is_stopped_leaves_no_process_and_is_resumed(survey, tmp_path, number, status):
    lines, out = [moved(survey, tmp_path / f"{n}.h5") for n in range(2)], tmp_path / "out"
    with started("process", *lines, "--out", out, "--workers", 1) as run:
        until((out / "0").exists)
        job, _ = until(lambda: under_way(run))
        job.suspend()
        assert psutil.Process(run.pid).net_connections() == []
        assert "another run is at work" in in_process("process", *lines, "--out", out)[1]
        run.send_signal(number)
        said = run.communicate(timeout=TIMEOUT_S)[1]
    assert (run.returncode, said) == (status, "rtsas: interrupted\n" * (number == signal.SIGINT))
    assert ended(job) if number == signal.SIGINT else until(lambda: ended(job))
    assert not (out / "1").exists()
    assert inline("process", *lines, "--out", out) == (0, "", ["1.h5"])
    assert [path.name for path in (out / WORK).iterdir()] == ["lock"]


def test_a_file_that_kills_its_job_each_time_is_named_and_the_rest_are_merged(survey, tmp_path):
    good, deadly, killed = moved(survey, tmp_path / "good.h5"), moved(survey, tmp_path / "deadly.h5"), set()
    with started("process", good, deadly, "--out", tmp_path / "out") as run:
        for _ in range(TRIES):
            for job in until(lambda: {job for job, at in jobs_of(run) if survey_of(at) == str(deadly)} - killed):
                job.kill()
                killed.add(job)
        said = run.communicate(timeout=TIMEOUT_S)[1]
    assert (run.returncode, f"deadly.h5: failed {TRIES} times" in said, "signal 9" in said) == (3, True, True)
    assert {name: line["merged"] for name, line in manifest(tmp_path / "out").items()} == {"good": 1, "deadly": 0}


def test_a_cluster_that_cannot_do_the_work_gets_one_line(survey, tmp_path):
    def refusal(address, line=survey):
        done = rtsas("process", line, "--out", tmp_path / "out", "--scheduler", address, cwd=survey.parent)
        assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
        return done.stderr

    for name, code in {"lacking": "raise ImportError", "older": "__version__ = '0.0.1'"}.items():
        (tmp_path / name / "rtsas").mkdir(parents=True)
        (tmp_path / name / "rtsas" / "__init__.py").write_text(code)
    assert "could be reached: Connection refused" in refusal(f"127.0.0.1:{free_port()}")
    with cluster(tmp_path) as dask:
        assert "has no workers" in refusal(dask.address)
        dask.add_workers({"PYTHONPATH": str(tmp_path / "lacking")}, {"PYTHONPATH": str(tmp_path / "older")}, {})
        said = refusal(dask.address, f"/proc/self/cwd/{survey.name}")  # a path that leads elsewhere for the workers
        assert [each in said for each in ("lacks rtsas", "has rtsas 0.0.1", "cannot see /proc/self")] == [True] * 3
        with started("process", survey, "--out", tmp_path / "out", "--scheduler", dask.address) as run:
            until(lambda: any((tmp_path / "out" / WORK).glob("run-*/0/*")))
            dask.scheduler.kill()
            said = run.communicate(timeout=TIMEOUT_S)[1]
    assert (run.returncode, said.count("gets no work"), said.count("\n")) == (1, 2, 3), said
    assert "the scheduler was lost" in said
