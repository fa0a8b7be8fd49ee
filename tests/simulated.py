"""A folder with only a study file and toy_simulator.py."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import toy_simulator
from servers import until
from synthetic import CRS, Project

from ppgasp_core.progress import Progress
from ppgasp_core.study.campaign import open_campaign
from ppgasp_core.study.simulation import simulate_study
from ppgasp_core.study.study_file import load_study

TOY = [sys.executable, "-S", "toy.py", "{output}", "{run}", "{size}", "{angle}"]


class Told(Progress):
    def __init__(self):
        self.warnings = []

    def warn(self, text):
        self.warnings.append(text)


class Simulated(Project):
    def __init__(self, folder, runs=3, **tables):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)
        self.study, self.out, self.design = self.folder / "study.toml", self.folder / "out", self.folder / "train.csv"
        self.count, self.told = runs, Told()
        shutil.copy(toy_simulator.__file__, self.folder / "toy.py")
        self.behave({})
        self.write(**tables)

    def write(self, simulator=None, files=None, **tables):
        usual = {
            "runs": {"files": "runs/{run}.asc", "crs": CRS} | (files or {}),
            "inputs": {"size": {"low": 1, "high": 3}, "angle": {"period": 360, "low": 0, "high": 360}},
            "design": {"runs": self.count},
            "simulator": {"command": TOY} | (simulator or {}),
        }
        return super().write(**usual | tables)

    def file(self, run):
        return self.folder / "runs" / f"{run}.asc"

    def behave(self, ways):
        (self.folder / "behaviour.tmp").write_text(json.dumps(ways))
        (self.folder / "behaviour.tmp").replace(self.folder / "behaviour.json")

    def simulate(self):
        self.told = Told()
        return simulate_study(load_study(self.study), str(self.study), self.told).ran

    def campaign(self):
        return open_campaign(load_study(self.study), str(self.study), self.told)

    def _log(self):
        path = self.folder / "events"
        return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []

    def events(self, kind):
        return sorted(run for event, run, *_ in self._log() if event == kind)

    def await_held(self, run, times=1):
        """The simulator and its child."""
        until(lambda: self.events("held").count(str(run)) >= times, pause=0.05)
        pids = [pids for event, own, *pids in self._log() if (event, own) == ("held", str(run))]
        return list(map(psutil.Process, pids[times - 1]))

    def assert_each_finished_once(self):
        table = pd.read_csv(self.design)
        assert self.events("finish") == sorted(map(str, table["run"]))
        assert len(list((self.folder / "runs").iterdir())) == len(table)
        for row in table.itertuples():
            np.testing.assert_allclose(
                np.loadtxt(self.file(row.run), skiprows=5), toy_simulator.grid(row.size, row.angle)
            )
