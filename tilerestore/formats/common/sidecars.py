"""The files beside a TIFF in which GDAL looks for its georeferencing, nodata and mask."""

from tilerestore.storage.locations import Location

MASK_SUFFIX = ".msk"


def find_sidecars(location: Location) -> list[Location]:
    name = location.name
    stem, dot, extension = name.rpartition(".")
    stem = stem if dot else name
    world_files = (f".{extension[:1]}{extension[-1:]}w", f".{extension}w", ".wld", ".tab")
    endings = [(name, ".aux.xml"), (name, MASK_SUFFIX)]
    endings += [(stem, ending) for ending in (*world_files, ".rpb", "_rpc.txt")]
    found = []
    for start, ending in endings:
        spellings = (location.sibling(start + e) for e in (ending.lower(), ending.upper()))
        if (sidecar := next(filter(_is_there, spellings), None)) is not None:
            found.append(sidecar)
    return found


def _is_there(location: Location) -> bool:
    try:
        return location.is_file()
    except PermissionError:  # how a store that may not be listed says "missing"
        return False
