"""The ppgasp command. Each command imports what it needs, so that --help answers at once."""

import argparse
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

from ppgasp_core import __version__
from ppgasp_core.errors import ClusterError, InputError, StudyWarning

STAGE_HELP = {
    "ingest": "read the runs into runs.zarr",
    "fit": "estimate the emulator",
    "validate": "score the emulator",
    "predict": "predict the fields at the inputs of [predict], or map one scenario with --at",
    "hazard": "make the hazard maps",
    "calibrate": "find the inputs that fit the measurements of [calibrate]",
    "sensitivity": "map how much of the variance each input causes",
    "suggest": "choose the next runs, and draw a learning curve",
    "compare": "score the rival emulators on these runs",
    "report": "write report.html",
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "study": {"metavar": "STUDY", "help": "a study file, or the manifest.json of an earlier run"},
    "--workdir": {"metavar": "DIR", "help": "use this in place of the study's workdir"},
    "--direct": {"action": "store_true", "help": "run without Prefect"},
    "--force": {"action": "store_true", "help": "also redo the stages that are up to date"},
    "dem": {"metavar": "DEM", "help": "an elevation model on an even grid, in any format that is read"},
    "--variable": {"metavar": "NAME", "help": "the variable or band of the heights, if the file has several"},
    "--crs": {"help": "the coordinate system, such as EPSG:32613, in place of the file's"},
    "--nodata": {"metavar": "VALUE", "type": float, "help": "a no-data value that the file does not declare"},
}
_DEM_OPTIONS = ("dem", "--variable", "--crs", "--nodata")


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="ppgasp", description="Emulate a simulator from its runs, and map the hazard.")
    top.add_argument("--version", action="version", version=f"ppgasp {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def add(name: str, text: str, *options: str, action: str | None = None, to: Any = commands) -> Callable[..., Any]:
        command = to.add_parser(name, help=text, description=text[0].upper() + text[1:] + ".")
        command.set_defaults(action=action or name)
        for option in options:
            command.add_argument(option, **_OPTIONS[option])
        return command.add_argument

    option = add("demo", "run a bundled study, start to finish", "--direct")
    about = "volcanic flows on a grid (the default), or a tsunami on a mesh with its terrain"
    option("name", nargs="?", choices=["colima", "tsunami"], default="colima", help=about)
    option("--out", metavar="DIR", help="the folder for the study and its results: ppgasp-demo or ppgasp-demo-tsunami")
    option = add("init", "look at a folder of runs and write a commented study.toml")
    option("path", metavar="PATH", help="the folder")
    option("--out", metavar="FILE", help="write the study file here, in place of PATH/study.toml")
    option = add("design", "write the design table of a study that has no runs yet", "study")
    option("--runs", type=int, help="how many, in place of design.runs")
    option("--method", choices=["maximin", "sobol", "hazard"], help="in place of design.method")
    add("simulate", "run the simulator for each row of the design that has no output", "study", "--direct", "--workdir")
    add("check", "check everything cheap; print the sizes, memory and disk needed", "study", "--workdir")
    add("run", "run every stale stage, as a Prefect flow", "study", "--direct", "--force", "--workdir")
    for stage, text in STAGE_HELP.items():
        option = add(stage, text, "study", "--force", "--workdir", action="stage")
        if stage == "predict":
            many: dict[str, Any] = {"nargs": "+", "action": "extend"}
            option("--at", metavar="NAME=VALUE", help="a value for each input; the maps go under scenarios/", **many)
            about = "with --at: map the chance of exceeding these, in place of the study's thresholds"
            option("--thresholds", metavar="VALUE", type=float, help=about, **many)
        if stage == "suggest":
            option("--runs", type=int, help="how many, in place of suggest.runs")
    option = add("status", "say what is done, stale or missing", "study", "--workdir")
    option("--verify", action="store_true", help="also read every chunk and file, and check its checksum")
    option = add("reproduce", "run a study again from its manifest, and say whether the results are the same")
    option("manifest", metavar="MANIFEST", help="the manifest.json of the earlier run")
    option("--out", metavar="DIR", default="reproduced.out", help="the workdir of the new run")
    option("--data", metavar="DIR", help="where the folder of the design table is now, if it has moved")
    option("--against", metavar="OTHER", help="run nothing, and compare with this other run's manifest")
    option = add("serve", "start a Prefect server with its UI, to run each study and its scenarios")
    option("studies", metavar="STUDY", nargs="+", help="study files")
    option("--cron", metavar="EXPR", help='run on a schedule, such as "0 2 * * *" (UTC)')
    option("--interval", metavar="SECONDS", type=float, help="run this often")
    option(
        "--host",
        default="127.0.0.1",
        help="the address to serve on; any but loopback needs PREFECT_SERVER_API_AUTH_STRING",
    )
    option("--port", type=int, default=4200, help="the port to serve on")
    about = "work on an elevation model"
    terrain = commands.add_parser("terrain", help=about).add_subparsers(metavar="COMMAND", required=True)
    about = "find the stream lines, and the valley contours above them"
    option = add("valleys", about, *_DEM_OPTIONS, action="terrain_valleys", to=terrain)
    about = "the contours' heights above their streams, in the units of the DEM's heights"
    option("--heights", metavar="H", type=float, nargs="+", action="extend", required=True, help=about)
    option("--out", metavar="FILE", required=True, help="the GeoJSON file to write")
    about = "the km² that a stream drains at its source; by default 1/200 of the DEM, or more on a small one"
    option("--catchment", metavar="KM2", type=float, help=about)
    about = "draw terrains whose features are displaced sideways"
    option = add("warp", about, *_DEM_OPTIONS, action="terrain_warp", to=terrain)
    option("--count", metavar="N", type=int, required=True, help="how many; they are numbered from 0, as runs are")
    metres: dict[str, Any] = {"metavar": "METRES", "type": float}
    option("--shift", required=True, help="the displacement's root mean square, away from the fixed edge", **metres)
    option("--spacing", required=True, help="the length of the lattice's springs", **metres)
    option("--out", metavar="DIR", required=True, help="the folder for terrain-000.tif and the rest")
    option("--seed", type=int, default=0, help="another seed gives other terrains")
    about = "add an error with this standard deviation, in the units of the heights"
    option("--error", metavar="HEIGHT", type=float, default=0.0, help=about)
    option("--error-range", help="the distance at which its correlation is 1/e; by default --spacing", **metres)
    return top


def _stop(number: int, frame: object) -> None:
    raise KeyboardInterrupt


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    commands = import_module(".commands", __package__)
    if threading.current_thread() is threading.main_thread():
        # A queue's time limit arrives as SIGTERM; workers and their jobs should be closed then too.
        signal.signal(signal.SIGTERM, _stop)
    if hasattr(sys.stdout, "reconfigure"):
        # A name that the terminal cannot show must not lose the summary.
        sys.stdout.reconfigure(errors="backslashreplace")
    progress = commands.TerminalProgress()
    with warnings.catch_warnings():
        usual = warnings.showwarning
        warnings.showwarning = lambda text, kind, *rest, **named: (  # type: ignore[assignment]
            progress.warn(str(text)) if kind is StudyWarning else usual(text, kind, *rest, **named)
        )
        try:
            return int(getattr(commands, options.action)(options, progress) or 0)
        except (InputError, ClusterError) as error:
            print(f"Error: {commands.printable(str(error))}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
        except MemoryError:
            print("Error: out of memory. `ppgasp check` says what the study needs; give it more.", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("Stopped. The next run resumes where this one ended.", file=sys.stderr)
            return 1
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
