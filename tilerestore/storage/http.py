"""GET requests that send a URL exactly as it was given, with errors that do not quote it."""

import contextlib
import errno
import functools
import logging
import os
import ssl
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

import certifi
import httpx

from tilerestore.storage.remote import failure

T = TypeVar("T")

RETRY_PAUSES = (0.1, 0.2, 0.4)
"""Few, so that a wrong address fails quickly. The engine retries whole tiles besides."""
TIMEOUT = httpx.Timeout(120, connect=10)
"""In seconds of silence, so a long download does not time out."""

_ours: ContextVar[bool] = ContextVar("ours", default=False)
# httpx logs each URL with its query, which may be a signature.
logging.getLogger("httpx").addFilter(lambda _: not _ours.get())


def get(
    url: str, login: str, span: str | None, use: Callable[[httpx.Response], T], subject: object
) -> T:
    """Pass the reply to `use` before its body is read. 416 (past the end) is a reply too."""
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={span}"} if span else {})
    user, _, password = login.partition(":")
    auth = (user, password) if login else None
    with contextlib.ExitStack() as stack:
        stack.callback(_ours.reset, _ours.set(True))
        client = _client(os.getpid())
        for pause in (*RETRY_PAUSES, None):
            try:
                with client.stream("GET", url, headers=headers, auth=auth) as reply:
                    if reply.is_success or reply.status_code == 416:
                        return use(reply)
                    problem = failure(subject, reply.status_code)
            except httpx.TimeoutException:
                problem = failure(subject, timed_out=True)
            except (httpx.HTTPError, httpx.InvalidURL):
                problem = failure(subject)
            if pause is None or problem.errno != errno.EIO:
                break
            time.sleep(pause)
    raise problem  # outside the handlers, so that no traceback shows the original


@functools.cache
def _client(_process: int) -> httpx.Client:
    trusted = ssl.create_default_context()
    trusted.load_verify_locations(certifi.where())  # Python on macOS finds none of its own.
    try:
        return httpx.Client(verify=trusted, timeout=TIMEOUT, follow_redirects=True)
    except (ImportError, ValueError, httpx.InvalidURL):
        message = "the proxy cannot be used; give an http:// one in HTTPS_PROXY and ALL_PROXY"
        raise OSError(errno.EINVAL, message) from None
