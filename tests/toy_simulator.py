"""toy_simulator.py OUTPUT RUN SIZE ANGLE: writes a small grid, and logs each start and finish beside itself.

behaviour.json there says which runs go wrong, and how.
"""

import json
import math
import os
import signal
import subprocess
import sys
import time

HERE = os.path.dirname(os.path.abspath(__file__))


def grid(size, angle):
    east, north = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    return [[max(size - ((x - 4 - east) ** 2 + (y - 2 - north) ** 2) / 6, 0) for x in range(8)] for y in range(6)]


def log(event, run, *more):
    with open(f"{HERE}/events", "a") as events:
        events.write(json.dumps([event, run, *more]) + "\n")


def behaviour(run):
    with open(f"{HERE}/behaviour.json") as stream:
        return json.load(stream).get(run)


def write(path, values):
    with open(path, "w") as stream:
        stream.write("ncols 8\nnrows 6\nxllcorner 500000\nyllcorner 2000000\ncellsize 30\n")
        stream.writelines(" ".join(map(str, row)) + "\n" for row in values)


def hold(output, run, how):
    """With an output that can be read but is not final, a child that ignores SIGTERM, and exit code 0 if stopped."""
    write(output, grid(99, 0))
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    child = subprocess.Popen(["sleep", "900"], start_new_session=how == "hold")
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    log("held", run, os.getpid(), child.pid)
    while behaviour(run) == how:
        time.sleep(0.05)
    child.kill()
    child.wait()


def main(output, run, size, angle):
    log("start", run)
    how, values = behaviour(run), grid(float(size), float(angle))
    if how in ("hold", "hold in one group"):
        hold(output, run, how)
    if how != "silent":
        write(output, values[:3] if how == "cut" else values)
    if how == "fail" or (how == "fail once" and os.path.basename(os.getcwd()) == "1"):
        sys.exit("the solver blew up")
    log("finish", run)


if __name__ == "__main__":
    main(*sys.argv[1:5])
