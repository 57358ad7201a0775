"""Several devices, several processes and a killed process, each for real."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.backbones import picture_cohort
from tests.cohorts import cohort, fit
from tests.training import jobs


def run(*commands, devices=1):
    """Run jobs at once, and return the exit code and the errors of each."""
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    # With the local device named as well, JAX has nothing left to detect, and looks for no cluster.
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices), "JAX_LOCAL_DEVICE_IDS": "0"}
    options = {"env": environment, "cwd": Path(__file__).parents[2], "stderr": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        processes = []
        for command in commands:
            arguments = [sys.executable, "-m", jobs.__name__, *map(str, command)]
            processes.append(stack.enter_context(subprocess.Popen(arguments, **options)))
            stack.callback(processes[-1].kill)
        errors = [process.communicate(timeout=900)[1] for process in processes]
        return [process.returncode for process in processes], "\n".join(text[-2000:] for text in errors)


def results(path):
    with np.load(path) as stored:
        return dict(stored)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scale")
    picture_cohort(folder).to_csv(folder / "pictures.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def one_device(folder):
    return {"spread": jobs.spread(False), "pictures": jobs.pictures(folder, False)}


@pytest.fixture(scope="module")
def in_turn():
    return jobs.side_by_side()


@pytest.fixture(scope="module")
def four_devices(folder):
    codes, errors = run(["devices", folder], devices=4)
    assert codes == [0], errors
    return results(folder / "devices.npz")


@pytest.fixture(scope="module")
def two_hosts(folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    codes, errors = run(*(["host", folder, port, index] for index in (0, 1)))
    assert codes == [0, 0], errors
    return [results(folder / f"host-{index}.npz") for index in (0, 1)]


@pytest.mark.parametrize("job", ["seeds", "members", "soden", "shapes"])
def test_fits_side_by_side_on_four_devices_equal_those_on_one(four_devices, in_turn, job):
    assert_allclose(four_devices[job], in_turn[job], atol=1e-5, equal_nan=False)


@pytest.mark.parametrize("job", ["spread", "pictures"])
def test_batches_spread_over_four_devices_with_batch_norm_and_dropout(four_devices, one_device, job):
    assert_allclose(four_devices[job], one_device[job], atol=1e-4, equal_nan=False)


@pytest.mark.parametrize("job", ["spread", "pictures"])
def test_two_hosts_agree_with_each_other_and_with_one_device(two_hosts, one_device, job):
    assert_array_equal(two_hosts[0][job], two_hosts[1][job])
    assert_allclose(two_hosts[0][job], one_device[job], atol=1e-4, equal_nan=False)


def test_every_host_resumes_from_the_shared_checkpoint(two_hosts):
    for host in two_hosts:
        assert_array_equal(host["resumed"], host["spread"])


def test_hosts_with_different_fits_are_refused(two_hosts):
    assert [host["refused"].tolist() for host in two_hosts] == [[True, True]] * 2


def test_fits_of_different_shapes_keep_every_device_busy(four_devices):
    assert four_devices["most at once"] == 4


def test_the_default_device_and_chosen_ones_are_respected_and_a_mesh_is_ignored(four_devices):
    assert four_devices["used"].tolist() == [3, 1, 2]


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_fit_resumes_to_the_same_result(tmp_path):
    codes, errors = run(["killed", tmp_path])
    assert codes == [-signal.SIGKILL], errors
    (saved,) = (tmp_path / "member-0").iterdir()
    assert 0 < int(saved.name.removeprefix("epoch-")) < jobs.LONG

    frame = cohort()
    resumed, whole = fit(epochs=jobs.LONG, checkpoint=tmp_path), fit(epochs=jobs.LONG)
    assert_array_equal(jobs.summary(resumed, frame), jobs.summary(whole, frame))
