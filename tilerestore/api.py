"""The public functions."""

import os
from typing import TYPE_CHECKING, Any

from tilerestore.core.report import Report
from tilerestore.options.settings import Settings
from tilerestore.options.table import OPTIONS

if TYPE_CHECKING:
    import xarray

PathLike = str | os.PathLike[str]

_FOR_FILES_ONLY = {
    "series", "levels", "compression", "zarr_version", "report", "overwrite", "scheduler",
    "dry_run", "quiet",
}  # fmt: skip


def restore(
    image: Any,
    psf: Any = None,
    *,
    method: str | None = None,
    tile: int | tuple[int, ...] | None = None,
    axes: str | None = None,
    **options: Any,
) -> Any:
    """Restore an array, and return the same kind of array with the same shape and units.

    Parameters
    ----------
    image
        A NumPy, masked, Dask or xarray array. The model is fitted at once, on a bounded sample;
        the result of a lazy array is lazy. NaN and masked pixels are left as they are.
    psf
        A 2-D or 3-D array with its origin at index ``n // 2``, a file, or a spec such as
        ``"gaussian:2"``. It may be left out with ``model=``.
    method
        ``"auto"`` (the default), ``"wiener"``, ``"sar"``, ``"richardson-lucy"``, ...
    tile
        The side of the kept part of a tile. By default it is planned.
    axes
        A letter of ``TCZYX`` for each axis. By default the last axes are the spatial ones.
    **options
        Any flag of ``tilerestore restore`` that is not about files, such as ``strength=2``; and
        ``channels={name_or_index: {option: value}}`` for what differs between channels.

    Returns
    -------
    float32, or float64 for float64, unless ``dtype`` says otherwise.
    """
    from tilerestore.jobs.array import restore_array

    given = {"psf": psf, "method": method, "tile": tile, "axes": axes, **options}
    return restore_array(image, Settings.of(given, OPTIONS.keys() - _FOR_FILES_ONLY))


def restore_file(
    source: PathLike,
    output: PathLike,
    psf: Any = None,
    *,
    method: str | None = None,
    **options: Any,
) -> Report:
    """Restore an image file of any size in flat memory, as ``tilerestore restore`` does.

    Tiles run on threads, or on the active ``distributed.Client`` if there is one. The output
    appears only when it is whole, and the same call resumes an unfinished one.

    Parameters
    ----------
    source
        A path, or an ``s3://`` or ``http(s)://`` URL.
    output
        Its name gives the format: ``.zarr``, ``.ome.tif`` or ``.tif``.
    psf, method
        As for `restore`.
    **options
        Any flag of ``tilerestore restore``, such as ``region="y=0:4096,x=0:4096"`` or
        ``dry_run=True``, and ``channels`` as for `restore`. ``quiet=False`` shows progress.
    """
    from tilerestore.jobs.file import run_job

    return run_job(source, output, Settings.of({"psf": psf, "method": method, **options}))


def open(
    path: PathLike, *, series: int | str | None = None, axes: str | None = None
) -> "xarray.DataArray":
    """An image file as a lazy DataArray, with named axes and physical coordinates."""
    from tilerestore.formats.registry import open_source
    from tilerestore.formats.xarray_view import to_dataarray

    return to_dataarray(open_source(path, series=series, axes=axes))
