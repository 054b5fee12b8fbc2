import os
import signal
import time

import joblib
import pytest
import torch
from distributed import Client, LocalCluster

import torchdesign as td
from tests.support import DOSE, EMAX, cube


def same(first, second):
    a, b = first.design, second.design
    return (
        a.points.shape == b.points.shape
        and torch.allclose(a.points, b.points, atol=1e-6)
        and torch.allclose(a.weights, b.weights)
    )


@pytest.mark.long
def test_restarts_in_other_processes_give_the_serial_design():
    serial, parallel = (
        td.optimal_design(*cube(3), runs=11, restarts=3, n_jobs=jobs) for jobs in (1, 2)
    )
    assert same(serial, parallel)


def test_a_sweep_passes_its_workers_warnings_on():
    with pytest.warns(td.DesignWarning, match="time ran out"):
        td.sweep([{"model": EMAX, "space": DOSE, "time_limit": 0}] * 2, n_jobs=2)


@pytest.mark.long
def test_a_dask_cluster_gives_the_serial_results_even_if_a_worker_dies(tmp_path):
    marker, parent = tmp_path / "killed", os.getpid()

    def fatal(x):
        """A model that ends the first worker to call it, in the middle of that task."""
        if os.getpid() != parent and not marker.exists():
            marker.write_text(str(time.time()))
            os.kill(os.getpid(), signal.SIGKILL)
        return torch.cat([x**0, x, x.exp()], 1)

    problems = [{"model": EMAX, "space": DOSE, "runs": runs, "seed": runs} for runs in range(4, 9)]
    problems.insert(2, {"model": fatal, "space": td.Box([(0, 1)])})
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        results = td.sweep(problems, n_jobs=2)
        restarted = td.optimal_design(*cube(3), runs=11, n_jobs=2)
    assert marker.exists()
    assert all(map(same, results, td.sweep(problems)))
    assert same(restarted, td.optimal_design(*cube(3), runs=11))
