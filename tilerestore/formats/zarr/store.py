"""Any `Location` as a read-only store for zarr-python."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

import zarr
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from tilerestore.storage.documents import holds, is_absent
from tilerestore.storage.locations import Location

Node = zarr.Array | zarr.Group


class LocationStore(Store):
    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, location: Location) -> None:
        super().__init__(read_only=True)
        self.location = location

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocationStore) and other.location == self.location

    def __repr__(self) -> str:
        return str(self.location)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        try:
            data = await asyncio.to_thread((self.location / key).read, *_span(byte_range))
        except OSError as error:
            if await asyncio.to_thread(is_absent, self.location, error):
                return None
            raise
        if not data:  # zarr would take an empty shard for one that was never written
            raise ValueError(f"its file {key} is empty or cut short")
        return prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, span) for key, span in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self.location / key).is_file)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in (self.location / prefix).children():
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in self.location.walk():
            if key.startswith(prefix):
                yield key

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


def open_node(location: Location) -> Node | None:
    """The array or group in a folder, by its own metadata: a consolidated copy may be stale."""
    store = LocationStore(location)
    if holds(location, "zarr.json"):
        try:
            return zarr.open_array(store, mode="r", zarr_format=3)
        except zarr.errors.NodeTypeValidationError:
            return zarr.open_group(store, mode="r", zarr_format=3, use_consolidated=False)
    if holds(location, ".zarray"):
        return zarr.open_array(store, mode="r", zarr_format=2)
    if holds(location, ".zgroup"):
        return zarr.open_group(store, mode="r", zarr_format=2, use_consolidated=False)
    return None


def member_names(location: Location, group: zarr.Group) -> list[str]:
    """A web server lists no folders, so there only consolidated metadata tells the members."""
    names = [name for name in location.children() if name[0] != "." and name != "zarr.json"]
    if names:
        return names
    whole = zarr.open_group(group.store, mode="r", zarr_format=group.metadata.zarr_format)
    return sorted(whole.keys())


def _span(request: Any) -> tuple[int, int | None]:
    if request is None:
        return 0, None
    if isinstance(request, RangeByteRequest):
        return request.start, request.end - request.start
    return request.offset if isinstance(request, OffsetByteRequest) else -request.suffix, None
