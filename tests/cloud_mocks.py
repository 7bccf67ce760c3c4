"""Enough of Google's and Azure's stores, on loopback: `from cloud_mocks import az, cloud, gs`."""

import http.server
import os
import re
import threading
import zlib
from dataclasses import dataclass, field
from html import escape
from urllib.parse import parse_qsl, unquote, urlsplit

import pytest
from servers import isolate

TOKEN, SAS = "dummy-token", "sv=2024-01-01&sig=dummy-signature"
_DATE = "Mon, 01 Jan 2024 00:00:00 GMT"


@dataclass
class Cloud:
    url: str = ""
    objects: dict[str, bytes] = field(default_factory=dict)
    """By key, in the one bucket `box`."""
    is_public: bool = False


class _Handler(http.server.BaseHTTPRequestHandler):
    """Azure's paths begin with the account's name."""

    def serve(self):
        cloud, url = self.server.cloud, urlsplit(self.path)
        self.objects, self.query = cloud.objects, dict(parse_qsl(url.query))
        self.is_azure, self.key = url.path.startswith("/account"), _key(url.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        signed = self.headers.get("Authorization") == f"Bearer {TOKEN}"
        signed |= self.query.get("sig") == "dummy-signature"
        if not (signed or (cloud.is_public and self.command in ("GET", "HEAD"))):
            is_anonymous = self.is_azure and "sig" not in self.query
            return self.answer(404 if is_anonymous else 403)
        if self.command == "PUT":
            source = self.headers.get("x-goog-copy-source")
            self.objects[self.key] = self.objects[_key(f"/{source}")] if source else body
            return self.answer(201 if self.is_azure else 200, headers={"ETag": '"0"'})
        if self.command == "POST":
            return self.delete_batch(body.decode())
        if self.command == "DELETE":
            return self.answer(404 if self.objects.pop(self.key, None) is None else 204)
        return self.get() if self.key else self.list()

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def get(self):
        if (data := self.objects.get(self.key)) is None:
            return self.answer(404)
        headers = {"ETag": f'"{zlib.crc32(data)}"', "Last-Modified": _DATE}
        if not (asked := re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))):
            return self.answer(200, data, headers)
        start = int(asked[1]) if asked[1] else max(0, len(data) - int(asked[2]))
        stop = min(int(asked[2]) + 1, len(data)) if asked[1] and asked[2] else len(data)
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(data)}"
        return self.answer(206 if start < len(data) else 416, data[start:stop], headers)

    def list(self):
        prefix, files, folders = self.query.get("prefix", ""), [], set()
        for key, data in sorted(self.objects.items()):
            name, slash, _ = key.removeprefix(prefix).partition("/")
            if key.startswith(prefix) and slash and "delimiter" in self.query:
                folders.add(escape(f"{prefix}{name}/"))
            elif key.startswith(prefix):
                files.append((escape(key), len(data)))
        file, folder, whole = _AZURE_LIST if self.is_azure else _GOOGLE_LIST
        entries = [*(file.format(*entry) for entry in files), *map(folder.format, folders)]
        self.answer(200, whole.format("".join(entries)).encode())

    def delete_batch(self, body):
        reply = ""
        for number, path in enumerate(re.findall(r"DELETE ([^?\s]+)", body)):
            status = "404 Missing" if self.objects.pop(_key(path), None) is None else "202 Accepted"
            reply += f"--b\r\nContent-Type: application/http\r\nContent-ID: {number}\r\n\r\n"
            reply += f"HTTP/1.1 {status}\r\n\r\n"
        headers = {"Content-Type": "multipart/mixed; boundary=b"}
        self.answer(202, f"{reply}--b--\r\n".encode(), headers)

    def answer(self, status, body=b"", headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body)

    def log_message(self, *_):
        """Keep the tests' output clean."""


_GOOGLE_LIST = (
    "<Contents><Key>{}</Key><Size>{}</Size><LastModified>2024-01-01T00:00:00Z</LastModified>"
    "</Contents>",
    "<CommonPrefixes><Prefix>{}</Prefix></CommonPrefixes>",
    "<ListBucketResult>{}</ListBucketResult>",
)
_AZURE_LIST = (
    "<Blob><Name>{}</Name><Properties><Content-Length>{}</Content-Length><Content-Type/>"
    f"<Last-Modified>{_DATE}</Last-Modified></Properties></Blob>",
    "<BlobPrefix><Name>{}</Name></BlobPrefix>",
    "<EnumerationResults><Blobs>{}</Blobs></EnumerationResults>",
)


def _key(path):
    return unquote(path).partition("/box")[2].lstrip("/")


class _Server(http.server.ThreadingHTTPServer):
    request_queue_size = 64


@pytest.fixture
def cloud(monkeypatch, tmp_path):
    """Both endpoints are set, and no credential is: not the machine's, and no dummy."""
    isolate(monkeypatch, tmp_path)
    for name in list(os.environ):
        if name.startswith(("GOOGLE_", "GCE_", "AZURE_", "STORAGE_EMULATOR", "IDENTITY_")):
            monkeypatch.delenv(name)
    for name in ("HOME", "APPDATA"):
        monkeypatch.setenv(name, str(tmp_path))
    with _Server(("127.0.0.1", 0), _Handler) as server:
        server.cloud = Cloud(f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("GOOGLE_BASE_URL", server.cloud.url)
        monkeypatch.setenv("AZURE_STORAGE_ENDPOINT", f"{server.cloud.url}/account")
        monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_NAME", "account")
        # Should a client ever look for the machine's identity, it finds only this server.
        monkeypatch.setenv("AZURE_MSI_ENDPOINT", f"{server.cloud.url}/identity")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server.cloud
        server.shutdown()


@pytest.fixture
def gs(cloud, monkeypatch):
    monkeypatch.setenv("GOOGLE_BEARER_TOKEN", TOKEN)
    return "gs://box"


@pytest.fixture
def az(cloud, monkeypatch):
    monkeypatch.setenv("AZURE_STORAGE_SAS_TOKEN", SAS)
    return "az://box"
