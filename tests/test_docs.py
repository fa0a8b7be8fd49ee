"""The manual's commands and examples work as they are printed."""

import dataclasses
import inspect
import math
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
import typing
from pathlib import Path

import pandas as pd
import ppgasp_flows
import pytest
import rasterio
from ppgasp_flows.cli import parser
from synthetic import HAZARD

import ppgasp_core as pp
from ppgasp_core.settings import Settings
from ppgasp_core.study.schema import Study

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


def test_the_study_file_page_is_that_of_the_schema():
    assert runpy.run_path(ROOT / "docs/study_file.py")["page"]() == (ROOT / "docs/study-file.md").read_text()


def test_the_study_file_page_has_every_table_of_the_schema():
    def tables(kind):
        if isinstance(kind, type) and issubclass(kind, Settings):
            return {kind}.union(*(tables(field.annotation) for field in kind.model_fields.values()))
        return set().union(*map(tables, typing.get_args(kind)))

    assert {kind for _, kind, _ in runpy.run_path(ROOT / "docs/study_file.py")["TABLES"]} == tables(Study)


def listed(title):
    """The names in the first column of a section of the Python reference. `(…)` repeats the arguments before it."""
    section = (ROOT / "docs/python.md").read_text().partition(f"\n### {title}\n")[2].partition("\n#")[0]
    found = []
    for name in re.findall(r"`(.+?)`", " ".join(re.findall(r"^\| (`.+?) \|", section, re.MULTILINE))):
        found.append(name.replace("(…)", "(" + found[-1].partition("(")[2]) if "(…)" in name else name)
    return sorted(found)


def spelled(name, thing):
    """A name as the reference must give it: with its arguments and their defaults, if users call it."""
    thing = getattr(thing, "fn", thing)  # A Prefect flow's function.
    if not (inspect.isfunction(thing) or thing is pp.PPGaSPRegressor):
        return name
    given = [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]
    text = str(inspect.Signature([each.replace(annotation=each.empty) for each in given]))
    return name + text.replace("'", '"')


def members(kind, prefix=""):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    # scikit-learn adds set_predict_request to the class, and users make no result themselves.
    own = [name for name in vars(kind) if not name.startswith(("_", "set_")) and name != "of"]
    return [spelled(prefix + name, getattr(kind, name, None)) for name in {*fields, *own}]


def test_the_python_reference_has_each_public_name_and_argument_and_no_other():
    for package in (pp, ppgasp_flows):
        assert listed(package.__name__) == sorted(spelled(name, getattr(package, name)) for name in package.__all__)
    for kind in (pp.Emulator, pp.PPGaSPRegressor):
        assert listed(kind.__name__) == sorted(members(kind))
    makers = pp.Emulator.validate, pp.suggest, pp.calibrate, pp.run_study
    results = [inspect.signature(maker).return_annotation for maker in makers]
    assert listed("Results") == sorted(name for kind in results for name in members(kind, f"{kind.__name__}."))


@pages_with("python")
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})


@pages_with("toml")
def test_study_examples_are_valid(page):
    for block in blocks(page, "toml"):
        tables = tomllib.loads(block)
        usual = {key: HAZARD[key] for key in ("years", "thresholds")} if "sources" in block else HAZARD
        tables |= {"hazard": usual | tables["hazard"]} if "hazard" in tables else {}
        runs = None if "load" in tables.get("model", {}) else {"design": "c", "files": "{run}"}
        Study.model_validate({"name": "a", "workdir": "b", "runs": runs} | tables)


def test_commands_parse():
    lines = [
        line
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("ppgasp ")
    ]
    assert len(lines) > 10
    for line in lines:
        parser().parse_args(shlex.split(line, comments=True)[1:])


def test_links_lead_somewhere():
    for page in PAGES:
        for link in map("".join, re.findall(r'\]\(([^)]+)\)|src="([^"]+)"', page.read_text())):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            assert target.exists(), (page.name, link)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], link


@pytest.mark.slow
def test_the_tutorial_word_for_word_in_a_new_environment(tmp_path):
    shutil.copytree(
        ROOT,
        tmp_path / "checkout",
        ignore=shutil.ignore_patterns(".*", "*.egg-info", "__pycache__", "ppgasp-demo", "build"),
    )
    (folder := tmp_path / "empty").mkdir()
    environment = os.environ | {
        "PPGASP": str(tmp_path / "checkout"),
        "PATH": f"{Path(sys.base_prefix, 'bin')}:{os.environ['PATH']}",
    }
    script = "\n".join(blocks(ROOT / "docs/tutorial.md", "sh"))
    result = subprocess.run(["bash", "-e"], input=script, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]
    assert "poor" not in result.stderr
    with rasterio.open(folder / "slide/slide.out/maps/probability_50y_above_1.tif") as tiff:
        near, far = (value[0] for value in tiff.sample([(400_030, 5_200_350), (400_790, 5_200_590)]))
    assert near > 0.9 > 0.01 > far
    with rasterio.open(folder / "slide/slide.out/maps/return_level_475y.tif") as tiff:
        (depth,) = next(tiff.sample([(400_030, 5_200_350)]))
    # That close to the source the depth is the log volume less 3. One slide in 47.5 is larger.
    assert depth == pytest.approx(1 - math.log10(1 / 47.5 * (1 - 10**-1.2) + 10**-1.2) / 0.6, abs=0.05)
    chances = pd.read_csv(folder / "slide/slide.out/exposure/homes.csv", index_col="name")["probability_50y_above_0.5"]
    assert chances["Upper farm"] > chances["Mill"] > chances["Lower street"] > chances["Chapel hill"] == 0
