"""Prefect's settings, which must be in place before it is imported. Importing this module sets them."""

import os

LOOPBACK = "127.0.0.1"
SERVED_STUDIES = "PPGASP_STUDIES"
"""If this variable is set, flows run only the study files that it lists, one to a line."""

_DEFAULTS = {
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "DO_NOT_TRACK": "1",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    "PREFECT_SERVER_ALLOW_EPHEMERAL_MODE": "true",
    # Creating its database takes the embedded server longer than Prefect's own limit of 20 s.
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "180",
}

for _name, _value in _DEFAULTS.items():
    os.environ.setdefault(_name, _value)


def prefect_home() -> str:
    return os.path.expanduser(os.environ.get("PREFECT_HOME", "~/.prefect"))


# Otherwise the server copies its UI into site-packages, which may be read-only.
os.environ.setdefault("PREFECT_SERVER_UI_STATIC_DIRECTORY", os.path.join(prefect_home(), "ui"))
