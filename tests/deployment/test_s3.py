"""Runs and workdirs on a real S3 server, also while it fails."""

import gzip
import hashlib
import http.client
import itertools
import json
import pickle
import re
import signal
import threading
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

import fsspec
import numpy as np
import pytest
import rasterio
import xarray as xr
from distributed.core import error_message
from ppgasp_flows.cli import main
from servers import LOOPBACK, until
from synthetic import CRS, HAZARD, assert_same_results, esri_text, stack

from ppgasp_core import files
from ppgasp_core.errors import ClusterError, InputError
from ppgasp_core.formats.field import Request
from ppgasp_core.formats.readers import open_field
from ppgasp_core.outages import is_outage
from ppgasp_core.progress import Progress
from ppgasp_core.runs import sources
from ppgasp_core.runs.fingerprints import FileDigests, digest
from ppgasp_core.store import lock
from ppgasp_core.store.fields import create_store
from ppgasp_core.study import session
from ppgasp_core.study.runner import open_session
from ppgasp_core.study.stages import ingest
from ppgasp_core.study.study_file import load_study

pytestmark = pytest.mark.slow
MODEL = {"likelihood": "icml", "batch_size": 8}
ONE_MAP = HAZARD | {"years": [1], "thresholds": [1], "levels": [0.5]}


def test_runs_and_workdir_on_s3(project, bucket):
    for name in ("train.csv", *(f"runs/h.{run:03d}" for run in range(24))):
        bucket.put_file(str(project.folder / name), f"study/{name}")
    remote = {"design": "s3://study/train.csv", "files": "s3://study/runs/h.{run:03d}"}
    project.write_full(
        model=MODEL, hazard=ONE_MAP, runs=remote, workdir="s3://study/out", cluster={"kind": "local", "workers": 1}
    )
    first, second = (project.cli("run", "--direct", timeout=400) for _ in range(2))
    assert first.returncode == 0, first.stderr
    assert second.stdout.count("(up to date)") == 7, second.stderr
    assert len(json.loads(bucket.cat_file("study/out/manifest.json"))["stages"]) == 7
    assert bucket.exists("study/out/maps/probability_1y_above_1.tif")
    written = b"".join(bucket.cat(bucket.find("study/out")).values()) + (first.stdout + first.stderr).encode()
    assert b"dummy-" not in written
    project.write_full(model=MODEL, hazard=ONE_MAP)
    for stage in ("predict", "hazard"):
        project.run(stage)
    assert_same_results("s3://study/out", project.out)


def test_the_lease_on_s3_excludes_the_living_and_outlasts_the_dead(bucket, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1.5)
    bucket.pipe_file("study/lock", b"of a dead run")
    order = []

    def second():
        with lock.exclusive("s3://study/lock", lambda: None):
            order.append("second")

    with lock.exclusive("s3://study/lock", lambda: order.append("waited")):
        (thread := threading.Thread(target=second)).start()
        thread.join(4)
        order.append("first")
    thread.join()
    assert order == ["waited", "first", "second"]


@pytest.fixture
def impatient(monkeypatch):
    """The libraries' own retries would take minutes. Ask for this before `bucket`."""
    import s3fs

    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    monkeypatch.setitem(fsspec.config.conf, "s3", {"config_kwargs": {"retries": {"total_max_attempts": 1}}})


def upload(bucket, folder, pattern="**/*"):
    for path in filter(Path.is_file, folder.glob(pattern)):
        bucket.pipe_file(f"study/{path.relative_to(folder)}", path.read_bytes())


def on_s3(project, bucket, runs=6, **tables):
    project.set_runs(runs)
    for run in range(runs):
        upload(bucket, project.folder, f"runs/h.{run:03d}")
    return project.write(runs={"files": "s3://study/runs/h.{run:03d}", "missing": "skip"}, **tables)


def test_a_short_fault_goes_unnoticed(project, bucket, proxy):
    on_s3(project, bucket)
    with proxy.failing(503, "GET", "h.002", times=1) as one, proxy.failing("cut", "GET", "h.003", times=1) as other:
        project.run("ingest")
    assert one.hits == other.hits == 1
    np.testing.assert_array_equal(project.open("runs")["output"], project.values)


@pytest.mark.parametrize("answer", [500, 503, "throttle", "drop", "expired", "denied"])
def test_a_fault_never_leaves_a_run_out(project, impatient, bucket, proxy, answer):
    on_s3(project, bucket)
    # The first request is for the fingerprint, and the next for the values.
    with proxy.failing(answer, "GET", "h.003", when=lambda _: len(proxy.requests("GET", "h.003")) > 1):
        cure = "credentials" if answer in ("expired", "denied") else "Run again to resume"
        with pytest.raises(ClusterError, match=f"s3://study/runs/h.003: the storage .*{cure}"):
            project.run("ingest")
    assert project.run("ingest").summaries["ingest"]["skipped"] == {}
    np.testing.assert_array_equal(project.open("runs")["output"], project.values)


@pytest.mark.parametrize(("method", "key"), [("LIST", "runs/"), ("PUT", "output/c/"), ("PUT", "lock")])
def test_a_fault_ends_the_command_with_a_message(project, impatient, bucket, proxy, capsys, monkeypatch, method, key):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    on_s3(project, bucket, workdir="s3://study/out")
    with proxy.failing(500, method, key):
        assert main(["ingest", str(project.study)]) == 1
    assert re.search("Error: s3://study/.*: the storage failed", capsys.readouterr().err)


def test_a_run_that_an_earlier_release_left_out_for_a_fault_is_tried_again(project, bucket, monkeypatch):
    on_s3(project, bucket)
    real = sources.open_field

    def blaming(path, request):
        if path.endswith("h.003"):
            raise InputError(f"{path}: it is cut off, damaged or in an unknown format (Service Unavailable).")
        return real(path, request)

    with monkeypatch.context() as patch:
        patch.setattr(sources, "open_field", blaming)
        project.run("ingest")
    assert project.run("ingest").built == []
    record = json.loads((path := project.out / ".ppgasp/stages/ingest.json").read_text())
    del record["summary"]["outages_told"]
    path.write_text(json.dumps(record))
    assert project.run("ingest").summaries["ingest"]["headline"] == "6 runs of 140 cells; 1 read"


def test_a_run_that_loses_its_lock_publishes_nothing(project, bucket, monkeypatch):
    def taken_over(*arguments):
        bucket.pipe_file("study/out/.ppgasp/lock", b"of another run")
        create_store(*arguments)

    on_s3(project, bucket, workdir="s3://study/out")
    monkeypatch.setattr(ingest, "create_store", taken_over)
    with pytest.raises(ClusterError, match="lost its lock"):
        project.run("ingest")
    assert not bucket.exists("study/out/runs.zarr/zarr.json")


def test_a_fault_is_not_an_absence(impatient, bucket, proxy):
    """Also from a web server, where fsspec has one answer for both."""
    bucket.pipe_file("study/folder/file", b"1", ACL="public-read")
    web = f"http://{LOOPBACK}:{proxy.server_port}/study/folder/file"
    assert files.exists(web) and not files.exists(f"{web}.prj")
    assert FileDigests(None).of([web]) == FileDigests(None).of(["s3://study/folder/file"])
    asks = (files.exists, files.is_folder, files.children, files.read_json, lambda url: FileDigests(None).of([url]))
    with proxy.failing(503):
        for ask, url in itertools.product(asks, (web, "s3://study/folder")):
            with pytest.raises(ClusterError, match="the storage failed"):
                ask(url)


def geotiff_with_sidecars(folder):
    """Its place, scale and blank cells are all in other files."""
    options = {"driver": "GTiff", "width": 3, "height": 2, "count": 1, "dtype": "int16", "PROFILE": "BASELINE"}
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK="NO"), rasterio.open(folder / "h.tif", "w", **options) as file:
        file.write(np.full((1, 2, 3), 150))
        file.write_mask(np.array([[True, True, False]] * 2))
    band = '<PAMRasterBand band="1"><Scale>0.01</Scale></PAMRasterBand>'
    (folder / "h.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    (folder / "h.tfw").write_text("30\n0\n0\n-20\n500015\n2000010\n")
    return "h.tif", "h.tif.aux.xml"


def esri_with_projection(folder):
    (folder / "h.asc.gz").write_bytes(gzip.compress(esri_text(np.full((10, 14), 1.5)).encode()))
    (folder / "h.prj").write_text(rasterio.CRS.from_string(CRS).to_wkt())
    return "h.asc.gz", "h.prj"


def adcirc_below_its_mesh(folder):
    (folder / "fort.14").write_text("bay\n1 3\n1 0 0 1\n2 9 0 1\n3 0 9 1\n1 3 1 2 3\n")
    (folder / "run").mkdir()
    (folder / "run/maxele.63").write_text(" run\n 1 3 0.1E+001 1 1 FileFmtVersion: 1\n 0.9E+001 7\n1 1.5\n2 1\n3 1\n")
    return "run/maxele.63", "fort.14"


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("write", [geotiff_with_sidecars, esri_with_projection, adcirc_below_its_mesh])
def test_a_file_is_the_same_on_s3_as_on_disk(tmp_path, bucket, write):
    (name, sidecar), digests = write(tmp_path), FileDigests(None)
    upload(bucket, tmp_path)
    local, remote = str(tmp_path / name), f"s3://study/{name}"
    with open_field(local, Request()) as one, open_field(remote, Request()) as other:
        assert other.values().flat[0] == pytest.approx(1.5)
        np.testing.assert_array_equal(other.values(), one.values())
        assert other.geometry.position_names and other.geometry.crs == one.geometry.crs
        xr.testing.assert_equal(*(xr.Dataset(coords=each.geometry.coords) for each in (one, other)))
    assert digests.of([remote]) == digests.of([local])
    bucket.pipe_file(f"study/{sidecar}", (tmp_path / sidecar).read_bytes() + b"\n")
    assert digests.changed([local, remote]) == [remote]


def test_a_crowded_folder_is_not_listed_for_each_run(bucket, proxy):
    """All of h.000, h.001 and so on would have h.prj as their sidecar, so no prefix narrows the search."""
    grid = esri_text(np.ones((10, 14))).encode()
    crowd = {f"study/h.{run:03d}": grid for run in range(250)} | {f"study/h.{run}/log": b"" for run in range(300, 350)}
    bucket.pipe(crowd | {"study/h.prj": rasterio.CRS.from_string(CRS).to_wkt().encode()})
    bucket.ls("study")
    whole = proxy.log[-1].size
    proxy.log.clear()
    with open_field("s3://study/h.007", Request()) as field:
        assert field.geometry.crs == CRS
    assert len(proxy.log) <= 6 and sum(each.size for each in proxy.requests("LIST")) < whole / 2


def test_fingerprints_of_an_earlier_release_stand(bucket, proxy):
    bucket.pipe({"study/h.asc": b"1", "study/h.zarr/zarr.json": b"2", "study/h.zarr/c/0": b"3"})
    contents = {"s3://study/h.asc": b"1", "s3://study/h.zarr": b"/c/03/zarr.json2"}
    expected = [hashlib.sha256(content).hexdigest() for content in contents.values()]
    assert FileDigests(None).of(contents) == expected
    stamps = [bucket.ukey("study/h.asc")], [bucket.ukey(f"study/h.zarr/{name}") for name in ("c/0", "zarr.json")]
    digests = FileDigests(None)
    digests.known = {path: [digest(stamp), old] for path, stamp, old in zip(contents, stamps, expected, strict=True)}
    proxy.log.clear()
    assert digests.of(contents) == expected and not proxy.requests("GET")


def test_workers_fingerprint_and_only_when_there_is_need(project, bucket, proxy, monkeypatch, capsys):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    # S3 is told this name by processes that start from here on: the workers, and not this one.
    monkeypatch.setenv("AWS_SDK_UA_APP_ID", "worker")
    on_s3(project, bucket, runs=24, cluster={"kind": "local", "workers": 1})
    project.run("ingest")
    here = Counter(each.key for each in proxy.requests("GET", "runs/") if "worker" not in each.headers["user-agent"])
    assert here == {"runs/h.000": 1}, "the client reads only the first run, for its grid"

    monkeypatch.setattr(session, "open_pool", lambda *_: pytest.fail("a cluster was started"))
    proxy.log.clear()
    assert project.run("ingest").built == []
    assert {each.method for each in proxy.log} == {"LIST"} and len(proxy.log) <= 6
    (project.out / ".ppgasp/files.json").unlink()
    assert main(["status", str(project.study)]) == main(["check", str(project.study)]) == 0
    assert re.search("ingest +done", capsys.readouterr().out)


def test_a_file_that_was_sent_again_is_read_once(project, bucket, proxy):
    on_s3(project, bucket).run("ingest")
    with bucket.open("study/runs/h.002", "wb") as stream:
        # In parts, so that the same content gets another tag.
        stream.autocommit = False
        stream.write(project.file(2).read_bytes())
    stream.commit()
    for reads in (1, 0):
        proxy.log.clear()
        assert project.run("ingest").built == []
        assert len(proxy.requests("GET", "runs/")) == reads


@pytest.mark.parametrize("version", [2, 3])
def test_opening_a_zarr_stack_does_not_walk_it(project, bucket, proxy, version):
    runs = stack(project.train[:6])
    runs.to_zarr(
        project.folder / "h.zarr", zarr_format=version, consolidated=False, encoding={"height": {"chunks": (1, 5, 7)}}
    )
    upload(bucket, project.folder, "h.zarr/**/*")
    proxy.log.clear()
    with open_field("s3://study/h.zarr", Request(stacked=True)) as field:
        opening = list(proxy.log)
        np.testing.assert_array_equal(field.values(), runs)
    assert not any(re.search(b"height/[0c]", each.body) for each in opening)
    assert sum(each.key == "h.zarr/" for each in opening) == 1
    assert max(Counter(each.key for each in opening if each.method == "GET" and "height" in each.key).values()) == 1

    name = f"study/h.zarr/x/{'.zarray' if version == 2 else 'zarr.json'}"
    codec = {"filters": [{"id": "pickle"}]} if version == 2 else {"codecs": [{"name": "numcodecs.pickle"}]}
    bucket.pipe_file(name, json.dumps(json.loads(bucket.cat_file(name)) | codec).encode())
    with pytest.raises(InputError, match="x/.* can run code"), open_field("s3://study/h.zarr", Request(stacked=True)):
        pass


LOCK = "s3://study/lock"


def test_the_lease_survives_lost_connections(impatient, bucket, proxy, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1.5)
    with lock.exclusive(LOCK, pytest.fail):
        for answer in ("drop", "lose", 500):
            # More than once, as aiohttp hides the first loss of a connection that it had kept.
            with proxy.failing(answer, "PUT", times=3) as fault:
                until(lambda: fault.hits == 3, 20, 0.05)
            until(lambda count=len(proxy.requests("PUT")): len(proxy.requests("PUT")) > count, 20, 0.05)  # noqa: B008
        lock.check_held()
    assert not bucket.exists(LOCK)


@pytest.mark.parametrize("conditions", [True, False])
def test_a_lost_lease_is_left_to_its_new_holder(impatient, bucket, proxy, conditions):
    with proxy.failing("unknown", when=lambda request: not conditions and "if-match" in request.headers):
        with lock.exclusive(LOCK, pytest.fail):
            bucket.pipe_file(LOCK, b"of another run")
        assert bucket.cat_file(LOCK) == b"of another run"
        bucket.rm_file(LOCK)
        with lock.exclusive(LOCK, pytest.fail):
            lock.check_held()
        assert not bucket.exists(LOCK)


@pytest.mark.parametrize("method", ["PUT", "DELETE"])
def test_a_takeover_between_look_and_write_is_not_undone(bucket, proxy, method):
    def take_over(request):
        with closing(http.client.HTTPConnection(LOOPBACK, proxy.upstream)) as connection:
            signed = {"Authorization": request.headers["authorization"]}
            connection.request("PUT", "/study/lock", b"of another run", signed)
            connection.getresponse().read()

    with ExitStack() as outer, lock.exclusive(LOCK, pytest.fail):
        outer.enter_context(proxy.failing(None, method, "lock", when=take_over))
        if method == "PUT":
            with pytest.raises(ClusterError, match="lost its lock"):
                lock.check_held()
    assert bucket.cat_file(LOCK) == b"of another run"


def test_a_run_that_lost_its_lease_writes_no_manifest(project, bucket):
    study = load_study(project.write(workdir="s3://study/out").study)
    with pytest.raises(ClusterError, match="lost its lock"), open_session(study, [], Progress()):
        bucket.pipe_file("study/out/.ppgasp/lock", b"of another run")
    assert not bucket.exists("study/out/manifest.json")


@pytest.mark.parametrize("answer", [500, "drop", "expired"])
def test_a_fault_is_still_known_after_its_way_from_a_worker(impatient, bucket, proxy, answer):
    web = f"http://{LOOPBACK}:{proxy.server_port}/study/file"
    asks = (
        lambda: files.read_bytes("s3://study/file"),
        lambda: files.read_bytes(web),
        lambda: bucket.pipe_file("study/file", b""),
    )
    for ask in asks:
        with proxy.failing(answer), pytest.raises(Exception) as raised:
            ask()
        arrived = pickle.loads(error_message(raised.value)["exception"].data)
        assert isinstance(arrived, ClusterError) or is_outage(arrived), repr(arrived)
