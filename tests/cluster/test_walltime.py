"""Walltimes are read as each queue reads them."""

from math import inf

import pytest

from ppgasp_core.cluster.walltime import walltime_seconds


@pytest.mark.parametrize(
    ("kind", "text", "seconds"),
    [
        ("slurm", "30", 1800),
        ("slurm", "30:15", 1815),
        ("slurm", "02:00:01", 7201),
        ("slurm", "1-12", 129_600),
        ("slurm", "1-00:30", 88_200),
        ("slurm", "2-00:00:05", 172_805),
        ("slurm", "0", inf),
        ("slurm", "UNLIMITED", inf),
        ("pbs", "30", 30),
        ("pbs", "48:00:00", 172_800),
    ],
)
def test_walltime(kind, text, seconds):
    assert walltime_seconds(text, kind) == seconds
