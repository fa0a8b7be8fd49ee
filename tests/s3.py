"""A real S3 server (moto) on loopback, behind a proxy that logs requests and fails on demand.

`bucket` is the file system with the empty bucket "study". This process and its children reach it through `proxy`.
"""

import http.client
import os
import re
import socket
import sys
import threading
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

import pytest
from servers import LOOPBACK, free_port, running, until

from ppgasp_core import files

_ERRORS = {
    500: (500, "InternalError"),
    503: (503, "ServiceUnavailable"),
    "throttle": (503, "SlowDown"),
    "expired": (400, "ExpiredToken"),
    "denied": (403, "AccessDenied"),
    "unknown": (501, "NotImplemented"),
}


@dataclass
class Request:
    method: str
    """As in HTTP, but LIST for a listing."""
    key: str
    """Without the bucket. For a listing, its prefix."""
    range: str | None
    copy_source: str | None
    headers: dict
    """With names in lower case."""
    size: int = 0
    """Of the answer's body."""


@dataclass
class Fault:
    answer: object
    method: str
    key: str
    times: float
    when: object
    hits: int = 0

    def matches(self, request):
        named = re.fullmatch(self.method, request.method) and re.search(self.key, request.key)
        return self.hits < self.times and named and self.when(request)


class Proxy(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, upstream):
        super().__init__((LOOPBACK, 0), _Handler)
        self.upstream, self.log, self.faults, self.lock = upstream, [], [], threading.Lock()

    def requests(self, method=".*", key=""):
        """Those logged so far. Both are regular expressions; `key` may match anywhere."""
        return [each for each in self.log if re.fullmatch(method, each.method) and re.search(key, each.key)]

    @contextmanager
    def failing(self, answer, method=".*", key="", times=float("inf"), when=lambda request: True):
        """`answer` is a key of _ERRORS, "drop" (the connection), "cut" (half the body) or "lose" (only the answer)."""
        self.faults.append(fault := Fault(answer, method, key, times, when))
        try:
            yield fault
        finally:
            self.faults = [each for each in self.faults if each is not fault]

    def answer_for(self, request):
        with self.lock:
            self.log.append(request)
            for fault in self.faults:
                if fault.matches(request):
                    fault.hits += 1
                    return fault.answer
        return None


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def log_message(self, *_):
        pass

    def relay(self):
        body, request = self.rfile.read(int(self.headers.get("Content-Length", 0))), self.described()
        answer = self.server.answer_for(request)
        if answer in _ERRORS:
            status, code = _ERRORS[answer]
            content = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
            headers = [("Content-Length", len(content))]
        elif answer != "drop":
            status, headers, content = self.forwarded(body)
        self.close_connection = answer in ("drop", "lose", "cut")
        if answer in ("drop", "lose"):
            return
        request.size = len(content)
        self.send_response_only(status)
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content[: len(content) // 2] if answer == "cut" else content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def described(self):
        url, headers = urlsplit(self.path), {name.lower(): value for name, value in self.headers.items()}
        query, source = dict(parse_qsl(url.query)), headers.get("x-amz-copy-source")
        method, key = self.command, unquote(url.path).lstrip("/").partition("/")[2]
        if "list-type" in query:
            method, key = "LIST", query.get("prefix", "")
        return Request(method, key, headers.get("range"), source and unquote(source), headers)

    def forwarded(self, body):
        headers = {name: value for name, value in self.headers.items() if name.lower() != "expect"}
        with closing(http.client.HTTPConnection(LOOPBACK, self.server.upstream, timeout=120)) as connection:
            connection.request(self.command, self.path, body, headers)
            response = connection.getresponse()
            content = response.read()
        dropped = ("connection", "transfer-encoding", "content-length")
        kept = [(name, value) for name, value in response.getheaders() if name.lower() not in dropped]
        length = response.getheader("Content-Length", 0) if self.command == "HEAD" else len(content)
        return response.status, [*kept, ("Content-Length", length)], content


@pytest.fixture(scope="session")
def moto(tmp_path_factory):
    """The server's port."""
    port, log = free_port(), tmp_path_factory.mktemp("moto") / "s3.log"
    with running([sys.executable, "-m", "moto.server", "-H", LOOPBACK, "-p", port], log):
        until(lambda: socket.create_connection((LOOPBACK, port)).close() is None)
        yield port


@pytest.fixture
def proxy(moto):
    with Proxy(moto) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def bucket(proxy, monkeypatch):
    import s3fs

    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    dummies = {"ACCESS_KEY_ID": "dummy-key-id", "SECRET_ACCESS_KEY": "dummy-secret", "DEFAULT_REGION": "us-east-1"}
    place = {"ENDPOINT_URL": f"http://{LOOPBACK}:{proxy.server_port}", "EC2_METADATA_DISABLED": "true"}
    for name, value in (dummies | place).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    with closing(http.client.HTTPConnection(LOOPBACK, proxy.upstream, timeout=120)) as connection:
        connection.request("POST", "/moto-api/reset")
        connection.getresponse().read()
    s3fs.S3FileSystem.clear_instance_cache()
    fs = files.filesystem("s3://study")[0]
    fs.mkdir("study")
    proxy.log.clear()
    return fs
