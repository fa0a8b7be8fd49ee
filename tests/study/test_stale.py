"""No result that is old, damaged or another study's passes for the current one."""

import os
import shutil
import warnings

import numpy as np
import pytest
import rasterio
from ppgasp_flows.cli import main
from synthetic import HAZARD

import ppgasp_core as pp

SMALL = HAZARD | {"years": [1], "thresholds": [1], "levels": [], "uncertainty": False, "samples": 64}
MAP = "maps/probability_1y_above_1.tif"


def said(study, stage, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pp.run_study(study, stage, **options)
    return "\n".join(str(each.message) for each in caught)


@pytest.fixture
def mapped(project):
    project.write(hazard=SMALL).run("hazard")
    return project


@pytest.mark.parametrize("option", ["TIFF_USE_OVR", "USE_RRD"])
def test_gdal_sees_nothing_of_a_replaced_or_removed_map(mapped, option):
    path = mapped.out / MAP
    original = path.read_bytes()
    with rasterio.Env(**{option: True}, GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as opened:
        opened.build_overviews([2])
        opened.write_mask(False)
    path.write_bytes(original)
    with rasterio.open(path) as opened:
        opened.stats(indexes=1)
        assert len(opened.files) >= 3
    (style := path.with_suffix(".qml")).write_text("mine")
    mapped.write(hazard=SMALL | {"rate": 0.001}).run("hazard")
    with rasterio.open(path) as opened:
        assert opened.files == [str(path)]
        assert 0 < np.nanmax(opened.read(1, out_shape=(5, 7))) <= 0.001
        opened.stats(indexes=1)
    mapped.write(hazard=SMALL | {"years": [2]}).run("hazard")
    assert list(path.parent.glob("probability_1y*")) == [style]


@pytest.mark.parametrize("harm", ["cut", "edit", "delete"])
@pytest.mark.slow
def test_every_harmed_file_is_named_and_written_again(mapped, capsys, harm):
    for name in (MAP, "maps/contours.geojson", "hazard.json", "model.json"):
        path = mapped.out / name
        whole, before = path.read_bytes(), path.stat()
        harmed = whole[:100] if harm == "cut" else whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:]
        path.write_bytes(harmed)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        if harm == "delete":
            path.unlink()
        assert main(["status", str(mapped.study)]) == 2
        assert f"damaged   {name}" in capsys.readouterr().out
        words = said(mapped.study, "hazard")
        assert path.read_bytes() == whole or (name == "model.json" and mapped.json("model")["ranges"])
        assert harm == "delete" or (name in words and (mapped.out / ".ppgasp/changed" / name).read_bytes() == harmed)
    assert main(["status", str(mapped.study), "--verify"]) == 0
    (mapped.out / "manifest.json").write_text("{")
    assert main(["status", str(mapped.study), "--verify"]) == 2


@pytest.mark.slow
def test_a_single_stage_names_what_it_leaves_behind(project):
    project.write(hazard=SMALL).run()
    assert "Out of date" not in said(project.study, "hazard")
    assert "report.html" in said(project.study, "sensitivity")
    project.write(hazard=SMALL | {"rate": 0.001})
    assert "report.html" in (words := said(project.study, "hazard")) and "maps/" not in words
    project.set_runs(26)
    assert "report.html" in (words := said(project.study, "ingest")) and "maps/" in words
    (project.out / "hazard.json").unlink()
    assert "not current: hazard.zarr, maps/" in said(project.write().study, "fit")


def copy_of(project, name, old="", new=""):
    (path := project.folder / name).write_text(project.study.read_text().replace(old, new))
    return path


@pytest.mark.parametrize("sent", [False, True])
def test_a_second_study_file_cannot_replace_the_results(project, sent):
    out = project.folder / "elsewhere" if sent else project.out
    options = {"workdir": out} if sent else {}
    project.write(hazard=SMALL).run("hazard", **options)
    before, low = (out / MAP).read_bytes(), copy_of(project, "low.toml", '"rate" = 2', '"rate" = 0.001')
    with pytest.raises(pp.InputError, match="another study file, .*study.toml"):
        pp.run_study(low, "hazard", **options)
    assert main(["check", str(low), "--workdir", str(out)]) == 2
    assert (out / MAP).read_bytes() == before
    assert "study.toml" in said(low, "hazard", force=True, **options)
    with pytest.raises(pp.InputError, match="low.toml"):
        project.run("hazard", **options)


def test_one_study_in_another_place_is_no_rival(mapped, tmp_path_factory):
    def runs_quietly(study, rate):
        study.write_text(study.read_text().replace('"rate" = 2', f'"rate" = 2{rate}'))
        assert "study file" not in said(study, "hazard")

    copied = shutil.copytree(mapped.folder, tmp_path_factory.mktemp("copy") / "study")
    assert pp.run_study(copied, "hazard").built == []
    runs_quietly(copied / "study.toml", 1)
    moved = copied.rename(copied.with_name("moved"))
    runs_quietly((moved / "study.toml").rename(moved / "new.toml"), 2)
    (link := moved.with_name("link")).symlink_to(moved)
    runs_quietly(link / "new.toml", 3)
    assert pp.run_study(mapped.out / "manifest.json", "hazard").built == []
    # The old name now belongs to a study with its own results.
    renamed = copy_of(mapped, "renamed.toml")
    mapped.write(workdir="other")
    runs_quietly(renamed, 4)


def test_files_that_differ_only_in_their_cluster_share_a_workdir(mapped):
    twin = copy_of(mapped, "twin.toml", '"inline"', '"inline", "workers" = 1')
    assert pp.run_study(twin, "hazard").built == []
    twin.write_text(twin.read_text().replace('"rate" = 2', '"rate" = 3'))
    with pytest.raises(pp.InputError, match="another study file"):
        pp.run_study(twin, "hazard")
