"""Objects in S3, Google Cloud Storage and Azure Blob Storage."""

import contextlib
import errno
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import obstore
from obstore.store import AzureStore, GCSStore, S3Store

from tilerestore.storage import aws, azure, google
from tilerestore.storage.locations import Location
from tilerestore.storage.remote import PIECE_BYTES, RETRIES, TIMEOUTS, Remote, T, size_and_stamp

_MOST_PARTS, _DELETE_BATCH, _LARGEST_COPY = 9000, 1000, 5 * 10**9
"""Within S3's limits for an upload, for one delete request and for a copy on the server."""
_DELETING_THREADS = 16


class _Provider(NamedTuple):
    store: Any
    environment: Callable[[], dict[str, str]]
    identities: Callable[[dict[str, str]], list[dict[str, Any]]]


_PROVIDERS = {
    "s3": _Provider(S3Store, aws.environment, aws.identities),
    "gs": _Provider(GCSStore, google.environment, google.identities),
    "az": _Provider(AzureStore, azure.environment, azure.identities),
}


@dataclass(frozen=True, repr=False)
class BucketObject(Remote):
    """It holds no credential: each process takes its own from its environment."""

    @property
    def _scheme(self) -> str:
        return self.root.partition(":")[0]

    def exists(self) -> bool:
        return self.is_file() or next(self.walk(), None) is not None

    def stat(self) -> tuple[int, str]:
        return size_and_stamp(self._on_file(lambda store: obstore.head(store, self.key)))

    def read(self, start: int = 0, length: int | None = None) -> bytes:
        if start < 0 and self._scheme == "az":  # Azure serves no range that counts from the end
            start = max(0, self.stat()[0] + start)
        return self._on_file(lambda store: self._get(store, start, length))

    def write(self, data: bytes) -> None:
        self._on_file(lambda store: obstore.put(store, self.key, data, use_multipart=False))

    def upload(self, file: Path) -> None:
        """Upload in parts. The object appears only when all have arrived."""
        size = file.stat().st_size
        parts: Any = {"chunk_size": max(PIECE_BYTES, size // _MOST_PARTS), "max_concurrency": 2}
        self._on_file(lambda store: obstore.put(store, self.key, file, **parts))

    def copy_to(self, target: Location) -> None:
        same_bucket = isinstance(target, BucketObject) and target.root == self.root
        # Azure may go on copying after it has answered, by when we would have deleted the source.
        if same_bucket and self._scheme != "az" and self.stat()[0] <= _LARGEST_COPY:
            key = str(target).removeprefix(f"{self.root}/")
            self._on_file(lambda store: obstore.copy(store, self.key, key))
        else:
            super().copy_to(target)

    def walk(self) -> Iterator[str]:
        def begin(store: Any) -> tuple[Any, Any]:
            pages = iter(obstore.list(store, self.key or None))
            return pages, next(pages, None)

        pages, page = self._request(begin)
        while page:
            keys = (entry["path"].removeprefix(self.key).lstrip("/") for entry in page)
            yield from filter(None, keys)
            page = self._guarded(lambda: next(pages, None))

    def children(self) -> list[str]:
        found = self._request(lambda store: obstore.list_with_delimiter(store, self.key or None))
        paths = [*found["common_prefixes"], *(entry["path"] for entry in found["objects"])]
        return sorted({path.rpartition("/")[2] for path in paths if path != self.key})

    def remove(self) -> None:
        if not self.key:
            raise PermissionError(errno.EACCES, f"{self} is a whole bucket, and is not deleted")
        keys = itertools.chain((f"{self.key}/{key}" for key in self.walk()), [self.key])
        while batch := list(itertools.islice(keys, _DELETE_BATCH)):
            if self._scheme == "s3":
                self._request(functools.partial(obstore.delete, paths=batch))
            else:  # The others would stop a batch at an object that is missing.
                with ThreadPoolExecutor(_DELETING_THREADS) as pool:
                    list(pool.map(self._delete, batch))

    def _delete(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._request(lambda store: obstore.delete(store, key))

    def _on_file(self, request: Callable[[Any], T]) -> T:
        if not self.key:
            raise IsADirectoryError(errno.EISDIR, f"{self} is a bucket, not a file")
        return self._request(request)

    def _request(self, request: Callable[[Any], T]) -> T:
        """If access is refused, try the next credentials. Those that work are tried first later."""
        environment = tuple(sorted(_PROVIDERS[self._scheme].environment().items()))
        stores = self._guarded(lambda: _stores(self.root, environment, os.getpid()))
        first, *others = stores
        try:
            return self._guarded(lambda: request(first))
        except PermissionError as refusal:
            if not others:
                raise
            try:
                result = self._guarded(lambda: request(others[0]))
            except FileNotFoundError:
                raise
            except OSError:
                raise refusal from None
        stores[:] = [*others, first]
        return result


@functools.lru_cache(maxsize=16)
def _stores(root: str, environment: tuple[tuple[str, str], ...], _process: int) -> list[Any]:
    scheme, bucket = root.split("://")
    stores = []
    for arguments in _PROVIDERS[scheme].identities(dict(environment)):
        endpoint = arguments.get("endpoint") or arguments.get("base_url", "")
        client = TIMEOUTS | {"allow_http": endpoint.lower().startswith("http://")}
        store = _PROVIDERS[scheme].store
        stores.append(store(bucket, client_options=client, retry_config=RETRIES, **arguments))
    return stores
