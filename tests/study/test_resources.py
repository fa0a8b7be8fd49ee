"""What a study is predicted to need."""

import pickle

import pytest
from synthetic import Project

from ppgasp_core.geometry import Tiling
from ppgasp_core.progress import Progress
from ppgasp_core.study.resources import needs
from ppgasp_core.study.session import Session
from ppgasp_core.study.study_file import load_study


def test_the_memory_predicted_for_a_richer_form_grows_as_its_model_does(tmp_path):
    project, predicted, held = Project(tmp_path, runs=120), {}, {}
    tiling = Tiling.with_cells(project.values.shape[1:], 140)
    for form in ("product", "two_scales_and_size", "auto"):
        session = Session(load_study(project.write(model={"form": form}).study), Progress())
        predicted[form] = needs(session, tiling, 120, "float32").memory["validate"]
    for form in ("product", "two_scales_and_size"):
        held[form] = len(pickle.dumps(project.emulator(form=form)._model))
    growth = [sizes["two_scales_and_size"] - sizes["product"] for sizes in (predicted, held)]
    assert growth[0] == pytest.approx(growth[1], rel=0.15)
    assert predicted["auto"] == predicted["two_scales_and_size"]
