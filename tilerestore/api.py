"""The public functions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tilerestore.core.report import Report
from tilerestore.options.keywords import (
    ArrayOptions,
    FileOptions,
    PathLike,
    PsfLike,
    Region,
    with_keywords,
)
from tilerestore.options.settings import Settings
from tilerestore.options.spelling import KEYWORDS, spelled_as
from tilerestore.options.table import OPTIONS

if TYPE_CHECKING:
    import dask.array
    import xarray

    from tilerestore.prepare.psf_grid import PSFGrid
    from tilerestore.prepare.psf_result import PsfResult

VoxelSize: TypeAlias = str | float | Sequence[str | float]


@overload
def restore(
    image: np.ma.MaskedArray[Any, Any], psf: PsfLike | None = None, **options: Unpack[ArrayOptions]
) -> np.ma.MaskedArray[Any, Any]: ...
@overload
def restore(
    image: NDArray[Any] | Sequence[Any], psf: PsfLike | None = None, **options: Unpack[ArrayOptions]
) -> NDArray[Any]: ...
@overload
def restore(
    image: "xarray.DataArray", psf: PsfLike | None = None, **options: Unpack[ArrayOptions]
) -> "xarray.DataArray": ...
@overload
def restore(
    image: "dask.array.Array", psf: PsfLike | None = None, **options: Unpack[ArrayOptions]
) -> "dask.array.Array": ...
@overload
def restore(
    image: ArrayLike, psf: PsfLike | None = None, **options: Unpack[ArrayOptions]
) -> Any: ...
@with_keywords
def restore(image: Any, psf: PsfLike | None = None, **options: Unpack[ArrayOptions]) -> Any:
    """Restore an array, and return the same kind of array with the same shape and units.

    Parameters
    ----------
    image
        A NumPy, masked, Dask or xarray array. NaN and masked pixels are left as they are. Unless
        `axes` or xarray names them, the last axes are taken for the spatial ones.
    psf
        A spec such as ``"gaussian:2"``, a file, a `PsfResult`, a `PSFGrid`, or a 2-D or 3-D array
        with its origin at index ``n // 2``. A list of these gives one for each channel, in order.
        Default: ``"auto"``, which estimates it from the image.
    {options}

    Returns
    -------
    array
        Of the same kind as `image`. The model is fitted at once, on a sample, but the result of a
        lazy array is lazy. Such an array takes no `progress`: use Dask's own progress bar.

    Raises
    ------
    InputError
        If the array, the PSF or an option cannot be used. The message says what to change.
    TileError
        If a tile cannot be restored.

    Examples
    --------
    >>> image = np.random.default_rng(0).normal(100, 5, (64, 64))
    >>> restored = tilerestore.restore(image, "gaussian:1", method="wiener")
    >>> restored.shape, round(restored.mean())
    ((64, 64), 100)
    """
    from tilerestore.jobs.array import restore_array

    allowed = [name for name in OPTIONS if name == "psf" or name in ArrayOptions.__annotations__]
    with spelled_as(KEYWORDS, psf, options):
        return restore_array(image, Settings.of({"psf": psf, **options}, allowed))


@with_keywords
def restore_file(
    source: PathLike, output: PathLike, psf: PsfLike | None = None, **options: Unpack[FileOptions]
) -> Report:
    """Restore an image file of any size in bounded memory, as ``tilerestore restore`` does.

    Tiles run on threads, or on the active ``distributed.Client`` if there is one. The output
    appears only when it is complete, and the same call resumes an unfinished one.

    Parameters
    ----------
    source
        A path, or an ``s3://``, ``gs://``, ``az://`` or ``http(s)://`` URL.
    output
        Its name gives the format: ``.zarr``, ``.ome.tif`` or ``.tif``. With ``series="all"``,
        one ``.zarr`` for the whole plate or file, or any name with ``{series}`` in it.
    psf
        As for `restore`.
    {options}

    Returns
    -------
    Report
        What was fitted, planned and written.

    Raises
    ------
    InputError
        If the input, the output, the PSF or an option cannot be used.
    TileError
        If a tile cannot be restored, read or written. Finished tiles are kept for the next call.

    Examples
    --------
    >>> np.save("in.npy", np.random.default_rng(0).poisson(100, (64, 64)).astype("uint16"))
    >>> report = tilerestore.restore_file(
    ...     "in.npy", "out.zarr", "gaussian:1", method="wiener", progress=print
    ... )
    restoring 0 1
    restoring 1 1
    >>> report.shape, report.dtype
    ([64, 64], 'uint16')
    """
    from tilerestore.jobs.dispatch import run_file

    with spelled_as(KEYWORDS, source, output, psf, options):
        return run_file(source, output, Settings.of({"psf": psf, **options}))


def open(
    path: PathLike, *, series: int | str | None = None, axes: str | None = None
) -> "xarray.DataArray":
    """Open an image file as a lazy array.

    Parameters
    ----------
    path
        A path, or an ``s3://``, ``gs://``, ``az://`` or ``http(s)://`` URL.
    series
        Which of the file's images to open, by index or name. Default: the first.
    axes
        A letter of ``TCZYX`` for each axis, in stored order. Default: what the file says.

    Returns
    -------
    xarray.DataArray
        Backed by Dask, with named axes and physical coordinates.

    Raises
    ------
    InputError
        If the file is missing, damaged or in a format that is not supported.

    Examples
    --------
    >>> np.save("stack.npy", np.zeros((5, 32, 48)))
    >>> tilerestore.open("stack.npy", axes="ZYX").dims
    ('z', 'y', 'x')
    """
    from tilerestore.formats.registry import open_source
    from tilerestore.formats.watched import WatchedSource
    from tilerestore.formats.xarray_view import to_dataarray

    with spelled_as(KEYWORDS, path, series, axes):
        return to_dataarray(WatchedSource(open_source(path, series=series, axes=axes)))


def estimate_psf(
    image: PathLike | ArrayLike,
    *,
    voxel_size: VoxelSize | None = None,
    channel: int | str | None = None,
    axes: str | None = None,
    series: int | str | None = None,
    psf_grid: str | int | Sequence[int] | None = None,
    psf_period: int | str | Sequence[int | None] | None = None,
) -> "PsfResult | PSFGrid":
    """Estimate the PSF from any blurred image, as `restore` does when it is given none.

    Parameters
    ----------
    image
        A file, or a NumPy, masked, Dask or xarray array. A named z axis gives a 3-D PSF.
    voxel_size, channel, axes, series
        As for `psf_from_beads`.
    psf_grid, psf_period
        As for `restore`. The result is then a `PSFGrid`, unless one PSF is kept.

    Returns
    -------
    PsfResult or PSFGrid
        The kernel, with its FWHM, its voxel size and the uncertainty of its width. It is a single
        point if the image is already sharp, or has too little structure to show its blur.

    Raises
    ------
    InputError
        If the image cannot be read.

    Examples
    --------
    >>> from scipy import ndimage
    >>> from skimage import data
    >>> blurred = ndimage.gaussian_filter(data.camera().astype(float), 2)
    >>> psf = tilerestore.estimate_psf(np.random.default_rng(0).normal(blurred, 1))
    >>> round(psf.fwhm[1] / 2.355)
    2
    """
    from tilerestore.jobs.psf import from_image

    with spelled_as(KEYWORDS, image, channel, series):
        return from_image(
            image,
            psf_grid,
            psf_period,
            voxel_size=voxel_size,
            channel=channel,
            axes=axes,
            series=series,
        )


def psf_model(
    spec: str,
    *,
    like: PathLike | ArrayLike | None = None,
    voxel_size: VoxelSize | None = None,
    channel: int | str | None = None,
    axes: str | None = None,
    series: int | str | None = None,
) -> "PsfResult | PSFGrid":
    """Compute a model PSF, as ``tilerestore psf model`` does.

    Parameters
    ----------
    spec
        A model and its arguments, such as ``"airy:4"`` or ``"widefield:na=1.4,wavelength=520nm"``.
    like
        An image file or array from which to take the voxel size, the depth and the optics.
    voxel_size
        Along x, (y, x) or (z, y, x): micrometres, or text with units such as ``"130nm"``.
        Default: the image's.
    channel, axes, series
        Select from `like`, as in `psf_from_beads`.

    Returns
    -------
    PsfResult or PSFGrid
        The kernel, with its FWHM and voxel size. A grid if the spec has ``depth=follow``.

    Raises
    ------
    InputError
        If the spec is not understood, or needs a value that neither it nor the image gives.

    Examples
    --------
    >>> tilerestore.psf_model("gaussian:300nm", voxel_size=0.15).kernel.shape
    (17, 17)
    """
    from tilerestore.jobs.psf import from_model

    with spelled_as(KEYWORDS, spec, like, channel, series):
        return from_model(spec, like, voxel_size, channel=channel, axes=axes, series=series)


def psf_from_beads(
    image: PathLike | ArrayLike,
    *,
    size: int | Sequence[int] | None = None,
    voxel_size: VoxelSize | None = None,
    region: Region | None = None,
    channel: int | str | None = None,
    axes: str | None = None,
    series: int | str | None = None,
    psf_grid: str | int | Sequence[int] | None = None,
    psf_period: int | str | Sequence[int | None] | None = None,
) -> "PsfResult | PSFGrid":
    """Measure the PSF by averaging the beads in an image, as ``tilerestore psf beads`` does.

    Parameters
    ----------
    image
        A file, or a NumPy, masked, Dask or xarray array. A stack gives a 3-D PSF.
    size
        The largest size of the kernel in pixels: one side, or one per axis. Default: chosen from
        the beads' width.
    voxel_size
        Along x, (y, x) or (z, y, x): micrometres, or text with units such as ``"130nm"``.
        Default: the image's.
    region
        Where to look, such as ``"y=0:512,x=0:512"`` or ``{"y": (0, 512)}``. Default: everywhere.
    channel
        The channel to measure, by index or name. Default: the first.
    axes, series
        As for `open`.
    psf_grid
        Rows and columns of cells, such as ``(3, 3)``, or (z, y, x) in a stack. Each gets a PSF of
        its own, and the result is a `PSFGrid`. Default: one PSF.
    psf_period
        The grid's `period`, if it is for a mosaic of fields like this one. Default: none.

    Returns
    -------
    PsfResult or PSFGrid
        The kernel, with its FWHM, its voxel size and the number of beads used.

    Raises
    ------
    InputError
        If the image cannot be read, or holds no usable bead.

    Examples
    --------
    >>> y, x = np.mgrid[:96, :96] % 48 - 24
    >>> beads = np.random.default_rng(0).poisson(10 + 5000 * np.exp(-(y**2 + x**2) / 4.5))
    >>> psf = tilerestore.psf_from_beads(beads)
    >>> psf.measurements["beads_used"], round(psf.fwhm[0], 1)
    (4, 3.5)
    """
    from tilerestore.jobs.psf import from_beads

    with spelled_as(KEYWORDS, image, channel, series):
        return from_beads(
            image, size, psf_grid, psf_period, voxel_size=voxel_size, region=region,
            channel=channel, axes=axes, series=series,
        )  # fmt: skip


def psf_from_edge(
    image: PathLike | ArrayLike,
    *,
    voxel_size: VoxelSize | None = None,
    region: Region | None = None,
    channel: int | str | None = None,
    axes: str | None = None,
    series: int | str | None = None,
) -> "PsfResult":
    """Measure a round 2-D PSF on a slanted edge, as ``tilerestore psf edge`` does.

    Parameters
    ----------
    image
        A file or an array that shows a straight, sharp edge between two uniform areas.
    voxel_size, region, channel, axes, series
        As for `psf_from_beads`. In a stack, `region` must select one plane.

    Returns
    -------
    PsfResult
        The kernel, with its FWHM, its voxel size and the measured MTF.

    Raises
    ------
    InputError
        If the image cannot be read, or holds no usable edge.

    Examples
    --------
    >>> y, x = np.mgrid[-64:64, -64:64]
    >>> edge = np.random.default_rng(0).normal(500 + 400 * np.tanh((x + 0.1 * y) / 2), 1)
    >>> round(tilerestore.psf_from_edge(edge).measurements["angle"])
    84
    """
    from tilerestore.jobs.psf import from_edge

    with spelled_as(KEYWORDS, image, channel, series):
        return from_edge(
            image, voxel_size=voxel_size, region=region, channel=channel, axes=axes, series=series
        )
