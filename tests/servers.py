"""An S3 mock and a web server on loopback, as fixtures: `from servers import s3, web`."""

import base64
import http.server
import os
import re
import subprocess
import sys
import threading
import urllib.request
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

ACCESS_KEY, SECRET_KEY = "DUMMYACCESSKEY", "dummy-secret-key"

# Its own process, which ends with ours because its input closes.
_MOTO = """
import sys
from moto.server import ThreadedMotoServer
server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
server.start()
print(server.get_host_and_port()[1], flush=True)
sys.stdin.read()
"""
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def isolate(patch, folder):
    """Take away the machine's AWS settings and proxies, so that only loopback can be reached."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            patch.delenv(name)
    patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    patch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(folder / "no-credentials"))
    patch.setenv("AWS_CONFIG_FILE", str(folder / "no-config"))


_moto = []


def moto_endpoint():
    """One server for all test files, started by the first that needs it."""
    if not _moto:
        process = subprocess.Popen(
            [sys.executable, "-c", _MOTO],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        _moto.extend((process, f"http://127.0.0.1:{int(process.stdout.readline())}"))
    return _moto[1]


def moto_put(key, data=b"", headers=None):
    """Make a bucket, or an object, without the code under test."""
    headers = {"Content-Type": "application/octet-stream", **(headers or {})}
    request = urllib.request.Request(f"{moto_endpoint()}/{key}", data, headers, method="PUT")
    _DIRECT.open(request).close()


@pytest.fixture
def s3(monkeypatch, tmp_path):
    """The URL of a new, empty bucket. The environment holds its endpoint and dummy keys."""
    isolate(monkeypatch, tmp_path)
    monkeypatch.setenv("AWS_ENDPOINT_URL", moto_endpoint())
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", ACCESS_KEY)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET_KEY)
    monkeypatch.setenv("AWS_REGION", "us-east-1")
    bucket = f"bucket-{uuid.uuid4().hex[:12]}"
    moto_put(bucket)
    return f"s3://{bucket}"


@dataclass
class Web:
    folder: Path
    """What is served."""
    url: str = ""
    ranges: bool = True
    query: str | None = None
    """If set, a request without it is refused, as with a signed URL."""
    login: str | None = None
    """If set, the user:password that a request needs."""
    failure: int | None = None
    """If set, the status of every answer."""
    missing: int = 404
    """The status for a file that is not there."""
    lengths: bool = True
    """Whether answers have a Content-Length."""
    dates: str | None = None
    """Last-Modified is that of the "file", or "now". With one, there is no ETag."""
    asked: list[str] = field(default_factory=list)
    """The path and query of each request, as they were sent."""
    sent: list[int] = field(default_factory=list)
    """The size of each answer's body."""


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        web, url = self.server.web, urlsplit(self.path)
        web.asked.append(self.path)
        file = web.folder / unquote(url.path).lstrip("/")
        login = base64.b64decode(self.headers.get("Authorization", "Basic ")[6:]).decode()
        if web.failure or web.query not in (None, url.query) or web.login not in (None, login):
            return self.answer(web.failure or 403, f"Refused {self.path} to {login}".encode())
        if not file.is_file():
            return self.answer(web.missing, f"No {self.path}".encode())
        data, headers = file.read_bytes(), {"ETag": f'"{file.stat().st_mtime_ns}"'}
        if web.dates:
            moment = file.stat().st_mtime if web.dates == "file" else None
            headers = {"Last-Modified": self.date_time_string(moment)}
        asked = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        if not (asked and web.ranges):
            return self.answer(200, data, headers)
        start = int(asked[1]) if asked[1] else max(0, len(data) - int(asked[2]))
        stop = min(int(asked[2]) + 1, len(data)) if asked[1] and asked[2] else len(data)
        if start >= len(data):
            return self.answer(416, b"")
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(data)}"
        return self.answer(206, data[start:stop], headers)

    def answer(self, status, body, headers=None):
        self.server.web.sent.append(len(body))
        self.send_response(status)
        length = {"Content-Length": len(body)} if self.server.web.lengths else {}
        for name, value in (length | (headers or {})).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        """Keep the tests' output clean."""


class _Server(http.server.ThreadingHTTPServer):
    request_queue_size = 64

    def handle_error(self, request, client_address):
        """A client that wanted a range hangs up on a whole file."""
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, client_address)


@pytest.fixture
def web(monkeypatch, tmp_path):
    """A `Web`, whose fields may be changed while it serves. It answers GET alone."""
    isolate(monkeypatch, tmp_path)
    (tmp_path / "served").mkdir()
    with _Server(("127.0.0.1", 0), _Handler) as server:
        server.web = Web(tmp_path / "served", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server.web
        server.shutdown()
