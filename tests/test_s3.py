"""Models, checkpoints and a study's results through s3fs, on a stand-in for S3 that listens on loopback."""

import json
import os
import runpy
import uuid
from pathlib import Path

import fsspec
import pytest
from numpy.testing import assert_array_equal

import qsurv_jax as qs
from experiments.sweep import Store
from qsurv_jax.training.epochs import Progress
from tests.cohorts import cohort, fit

s3fs = pytest.importorskip("s3fs", reason="needs s3fs: install the s3-tests extra")
moto = pytest.importorskip("moto.server", reason="needs moto's server: install the s3-tests extra")

ROWS, TIMES = cohort()[:5], [10, 100]


@pytest.fixture(scope="module")
def store():
    """A client apart from the library's, as another process would have."""
    with pytest.MonkeyPatch.context() as patch:
        # Nothing of the developer's own account is read, and no other address is asked for credentials.
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
            patch.setenv(name, os.devnull)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("no_proxy", "127.0.0.1")
        server = moto.ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
        server.start()
        address = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": address, "key": "made", "secret": "up"})
        yield s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False)
        s3fs.S3FileSystem.clear_instance_cache()
        server.stop()


@pytest.fixture
def bucket(store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = uuid.uuid4().hex
    store.mkdir(name)
    yield f"s3://{name}"
    assert not list(tmp_path.iterdir())
    assert not [key for key in store.find(name) if "trial-" in key or "writable" in key]


@pytest.fixture
def sweep(monkeypatch):
    monkeypatch.setattr("experiments.sweep.study.start", lambda *_, **__: None)
    main = runpy.run_path(str(Path(__file__).parent / "experiments" / "toy_study.py"))["main"]
    return lambda out, *more: main(["--out", out, "--methods", "qsurv", "--seeds", "2", *more])


@pytest.mark.parametrize("folder", ["/models/first", ""])
def test_a_model_replaces_another(store, bucket, folder):
    old, new = fit(epochs=1), fit(epochs=2)
    old.save(bucket + folder)
    new.save(bucket + folder)
    assert_array_equal(qs.load(bucket + folder).survival(ROWS, TIMES), new.survival(ROWS, TIMES))
    header = json.loads(store.cat_file(f"{bucket}{folder}/model.json"))
    assert len(store.find(bucket)) == len(header["files"]) + 1


def test_other_objects_are_left_alone(store, bucket):
    model = fit(epochs=1)
    store.pipe({f"{bucket}/notes/thesis.txt": b"mine", f"{bucket}/model-notes": b"mine"})
    for taken in ("notes", "model-notes"):
        with pytest.raises(qs.InputError, match="something other than a saved model"):
            model.save(f"{bucket}/{taken}")
    model.save(f"{bucket}/model")
    assert store.cat_file(f"{bucket}/model-notes") == store.cat_file(f"{bucket}/notes/thesis.txt") == b"mine"


def test_a_fit_resumes_past_a_damaged_checkpoint(store, bucket):
    call = {"epochs": 3, "callback": lambda epoch: None, "checkpoint": f"{bucket}/state"}
    whole = fit(**call)
    _, newer = sorted(store.glob(f"{bucket}/state/member-0/*/checkpoint.json"))
    store.pipe_file(newer, b"")
    with pytest.warns(qs.TrainingWarning, match=r"s3://.*damaged.*resumes from"):
        assert fit(**call).history.equals(whole.history)


def test_the_half_samples_of_intervals_resume_too(store, bucket, monkeypatch):
    call = {"epochs": 1, "intervals": 4, "checkpoint": f"{bucket}/state"}
    first = fit(**call)
    assert len(store.glob(f"{bucket}/state/half-*/member-0/*/checkpoint.json")) >= len(first.halves) > 1
    monkeypatch.delattr(Progress, "record")
    assert_array_equal(fit(**call).interval(ROWS, TIMES), first.interval(ROWS, TIMES))


def test_shards_of_a_study_meet_and_resume(store, bucket, sweep, monkeypatch, capsys):
    assert sweep(bucket, "--shard", "0/2") == 0
    assert not store.glob(f"{bucket}/toy/toy-*/*")
    assert sweep(bucket, "--shard", "1/2") == 0
    assert len(store.glob(f"{bucket}/toy/toy-*/*")) == len(store.find(f"{bucket}/toy/cells")) == 4
    assert f"Results are in {bucket}/toy/" in capsys.readouterr().out
    monkeypatch.delattr(Store, "write")
    assert sweep(bucket) == 0


def test_a_missing_bucket_is_refused_before_any_work(store, sweep, monkeypatch, capsys):
    monkeypatch.delattr(Progress, "record")
    with pytest.raises(qs.InputError, match=r"s3://absent/state.* cannot be written"):
        fit(checkpoint="s3://absent/state")
    with pytest.raises(qs.InputError, match="does not exist"):
        qs.load("s3://absent/model")
    monkeypatch.delattr("experiments.sweep.study.start")
    for out in ("s3://absent/results", "nowhere://bucket/results"):
        assert sweep(out) == 2
        assert f"Error: {out}" in capsys.readouterr().err
    assert not store.exists("absent")
