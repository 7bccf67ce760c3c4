"""Files of microscopes and other programs: pixels, metadata, and what is refused."""

import pickle
import sys

import h5py
import hdf5plugin
import imagecodecs
import liffile
import mrcfile
import numpy as np
import pytest
import tifffile
import xarray as xr
from instrument_files import write_czi, write_deltavision, write_imaris, write_lif, write_nd2
from PIL import Image
from servers import web  # noqa: F401
from tiff_files import everything, noise

import tilerestore
from tilerestore import InputError, RestoreWarning
from tilerestore.core.windows import whole
from tilerestore.formats.common.metadata import Objective, Scale
from tilerestore.formats.registry import open_source
from tilerestore.tiling.staging import needs_staging

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

STACK = noise((1, 2, 3, 20, 30))
CZI_XML = """<Information><Image><Dimensions><Channels>
  <Channel Name="GFP"><AcquisitionMode>LaserScanningConfocalMicroscopy</AcquisitionMode>
    <EmissionWavelength>500</EmissionWavelength><PinholeSizeAiry>2</PinholeSizeAiry></Channel>
  <Channel Name="T-PMT"><AcquisitionMode>LaserScanningConfocalMicroscopy</AcquisitionMode>
    <IlluminationType>Transmitted</IlluminationType></Channel>
</Channels></Dimensions></Image><Instrument><Objectives><Objective><LensNA>1.22</LensNA>
  <Immersion>Water</Immersion><NominalMagnification>40</NominalMagnification>
</Objective></Objectives></Instrument></Information>
<Scaling><Items><Distance Id="X"><Value>1e-7</Value></Distance></Items></Scaling>
<DisplaySetting><Channels><Channel><Color>#FF00FF5B</Color><High>1</High></Channel></Channels>
</DisplaySetting>"""
LIF_XML = """<Attachment Name="HardwareSetting">
<ATLConfocalSettingDefinition NumericalAperture="1.4" Magnification="63" Immersion="OIL"
    PinholeAiry="1">
  <DetectorList><Detector Channel="1" IsActive="0"/><Detector Channel="2" IsActive="1"/>
    <Detector Channel="100" IsActive="1" Name="PMT Trans"/></DetectorList>
  <AotfList><Aotf><LaserLineSetting LaserLine="488" IntensityDev="3"/>
    <LaserLineSetting LaserLine="514" IntensityDev="0"/></Aotf></AotfList>
  <Spectro><MultiBand Channel="2" LeftWorld="500" RightWorld="550" DyeName="Leica/EGFP"/></Spectro>
</ATLConfocalSettingDefinition></Attachment>"""


def czi_stack(path):
    tiles = [(STACK[0, c, z], (-7, 40), {"C": c, "Z": z}, 0) for c, z in np.ndindex(2, 3)]
    return write_czi(path, tiles, CZI_XML, "zstd1:ExplicitLevel=1")


def nd2_stack(path, **options):
    return write_nd2(path, np.moveaxis(STACK, 1, -1)[None], **options)


def mrc_stack(path):
    mrcfile.write(path, STACK[:, 0, :, ::-1][0], voxel_size=(2.5, 2.5, 10))
    return path


def hdf5_stack(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("scan/data", data=STACK[0].astype(">u2"), compression="gzip")
    return path


def netcdf_stack(path):
    coordinates = {
        "time": ("time", [0, 6], {"units": "hours since 2020-01-01"}),
        "lat": ("lat", 50 - np.arange(20) / 4, {"units": "degrees_north"}),
        "lon": ("lon", np.arange(30) / 4, {"units": "degrees_east"}),
    }
    heat = xr.DataArray(STACK[0].astype("f4"), coordinates, ("time", "depth", "lat", "lon"))
    heat.assign_attrs(units="K").to_dataset(name="heat").to_netcdf(path, engine="scipy")
    return path


def netcdf4(path):
    axes = {"time": [0, 6], "depth": [0, 1, 2], "lat": -np.arange(20.0), "lon": np.arange(30.0)}
    with h5py.File(path, "w") as file:
        file.attrs["_NCProperties"] = np.bytes_("version=2")
        heat = file.create_dataset("heat", data=STACK[0], compression="gzip")
        for dimension, (name, values) in zip(heat.dims, axes.items(), strict=True):
            file[name] = values
            file[name].make_scale(name)
            dimension.attach_scale(file[name])
    return path


def png(path):
    path.write_bytes(imagecodecs.png_encode(STACK[0, 0, 0]))
    return path


FILES = {
    "czi": (czi_stack, STACK),
    "nd2": (nd2_stack, STACK),
    "zip.nd2": (lambda path: nd2_stack(path, compressed=True), STACK),
    "lif": (
        lambda p: write_lif(p, [("a", "ZCYX", STACK[0].swapaxes(0, 1).copy())], LIF_XML),
        STACK,
    ),
    "dv": (lambda p: write_deltavision(p, STACK[0].swapaxes(0, 1)[..., ::-1, :], ">"), STACK),
    "mrc": (mrc_stack, STACK[:, :1]),
    "ims": (lambda path: write_imaris(path, STACK, **hdf5plugin.LZ4()), STACK),
    "h5": (hdf5_stack, STACK),
    "nc": (netcdf_stack, STACK.swapaxes(0, 1)),
    "4.nc": (netcdf4, STACK.swapaxes(0, 1)),
    "png": (png, STACK[:, :1, :1]),
}


def made(kind, folder):
    return FILES[kind][0](folder / f"image.{kind}")


@pytest.mark.parametrize("kind", FILES)
def test_windows_are_right_in_a_copy_and_after_closing(kind, tmp_path):
    path, expected = made(kind, tmp_path).rename(tmp_path / "no-suffix"), FILES[kind][1]
    source = open_source(path)
    assert np.array_equal(source.read(whole(source.info.shape)), expected)
    window = tuple(slice(n // 2, n - n // 7) for n in expected.shape)
    copy = pickle.loads(pickle.dumps(source))
    source.close()
    assert np.array_equal(copy.read(window), expected[window])
    assert np.array_equal(source.read(window), expected[window])
    assert copy.fingerprint() == source.fingerprint()


@pytest.mark.parametrize("kind", FILES)
def test_a_file_on_a_server(kind, web):  # noqa: F811
    name = made(kind, web.folder).name
    assert np.array_equal(everything(f"{web.url}/{name}"), FILES[kind][1])


@pytest.mark.parametrize("share", [0.2, 0.6, 0.95])
@pytest.mark.parametrize("kind", FILES)
def test_a_truncated_file_is_refused(kind, share, tmp_path):
    path = made(kind, tmp_path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated or damaged"):
        everything(path)


def test_a_pipeline_of_every_kind_runs_on_a_cluster(tmp_path):
    from distributed import Client, LocalCluster

    files = [made(kind, tmp_path) for kind in FILES]
    copy = {"psf": "delta", "method": "pseudoinverse"}
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with LocalCluster(n_workers=1, processes=False, **loopback) as cluster, Client(cluster):
        reports = tilerestore.Pipeline(files, tmp_path / "out/{name}.zarr", copy).run()
    for report, (_, expected) in zip(reports, FILES.values(), strict=True):
        assert report.cluster
        np.testing.assert_allclose(everything(report.output), expected, atol=0.01)


def test_a_missing_library_names_the_install_command(tmp_path, monkeypatch):
    path = made("nd2", tmp_path)
    monkeypatch.delitem(sys.modules, "tilerestore.formats.instruments.nd2", raising=False)
    monkeypatch.setitem(sys.modules, "nd2", None)
    with pytest.raises(InputError, match=r'pip install "tilerestore\[formats\]"'):
        open_source(path)


def test_the_optics_of_a_czi(tmp_path):
    info = open_source(made("czi", tmp_path)).info
    light, transmitted = info.channels
    assert info.objective == Objective(1.22, 1.333, magnification=40)
    assert info.scale("x") == Scale(0.1, unit="micrometer")
    assert (light.name, light.colour, light.modality) == ("GFP", "00FF5B", "confocal")
    assert light.pinhole_um == pytest.approx(40 * 2 * 0.5)  # an Airy unit is 0.5 µm here
    assert (light.display_range, transmitted.modality) == ((0, 65535), "brightfield")


def test_a_czi_mosaic_has_a_mask_where_no_tile_was_taken(tmp_path):
    bgr = noise((40, 60, 3), "u1")
    tiles = [(bgr[y : y + 22, x : x + 33], (x, y), {}, 0) for y, x in [(0, 0), (0, 27), (18, 0)]]
    tiles += [(bgr[:, :35], (500, 0), {}, 1), (bgr[:, 30:], (530, 0), {}, 1)]
    path, rgb = write_czi(tmp_path / "a.czi", tiles), np.moveaxis(bgr[..., ::-1], -1, 0)
    holed, full = (tilerestore.open(path, series=name) for name in (0, "scene 1"))
    taken = np.ones((40, 60), bool)
    taken[22:, 33:] = False
    assert np.array_equal(holed["valid"], taken) and np.array_equal(holed, rgb * taken)
    assert np.array_equal(holed["valid"][15:30, 31:], taken[15:30, 31:])
    assert "valid" not in full.coords and np.array_equal(full, rgb)
    assert open_source(path, series=1).info.is_rgb


def test_each_position_of_an_nd2_is_a_series(tmp_path):
    pixels = noise((2, 3, 4, 6, 8, 2))
    source = open_source(write_nd2(tmp_path / "a.nd2", pixels), series="well2")
    info = source.info
    assert np.array_equal(source.read(whole(info.shape)), np.moveaxis(pixels[:, 2], -1, 1))
    assert [info.scale(axis).step for axis in "tzx"] == [2, 0.4, 0.11]
    assert info.scale("x").origin == pytest.approx(200 - 3.5 * 0.11)
    assert info.objective == Objective(1.4, 1.515, magnification=60)
    light = info.channel(1)
    assert (light.name, light.colour, light.emission_nm) == ("dye1", "FF8000", 520)
    assert light.modality == "spinning-disk"


def test_the_colours_of_an_nd2_are_put_in_order(tmp_path):
    bgr = noise((1, 1, 1, 6, 8, 3))
    source = open_source(write_nd2(tmp_path / "a.nd2", bgr, 0x2, samples=3))
    assert source.info.is_rgb and source.info.channel(0).modality == "brightfield"
    assert np.array_equal(source.read(whole(source.info.shape))[0, 0], bgr[0, 0, ..., 2])


def test_an_nd2_that_was_stopped_early_gives_its_whole_time_points(tmp_path):
    pixels = noise((5, 1, 4, 6, 8, 1))
    with pytest.warns(RestoreWarning, match="2 of 5"):
        found = everything(write_nd2(tmp_path / "a.nd2", pixels, frames=11))
    assert np.array_equal(found, pixels[:2, ..., 0])


def test_lif_images_agree_with_liffile(tmp_path):
    images = [("tiles", "MCYX", noise((2, 3, 6, 8))), ("photo", "YXS", noise((6, 8, 3), "u1"))]
    path = write_lif(tmp_path / "a.lif", images)
    with liffile.LifFile(path) as file:
        tiles, photo = (image.asarray() for image in file.images)
    assert open_source(path, series=0).series == ("tiles tile 0", "tiles tile 1", "photo")
    assert np.array_equal(everything(path, series=1)[0, :, 0], tiles[1])
    assert np.array_equal(everything(path, series="photo")[0, :, 0], np.moveaxis(photo, -1, 0))


def test_lif_images_of_one_name_are_both_listed(tmp_path):
    path = write_lif(tmp_path / "a.lif", [("a", "YX", plane) for plane in STACK[0, 0, :2]])
    assert np.array_equal(everything(path, series=0)[0, 0], STACK[0, 0, :1])
    assert np.array_equal(everything(path, series=1)[0, 0], STACK[0, 0, 1:2])


def test_the_optics_of_a_lif(tmp_path):
    info = open_source(made("lif", tmp_path)).info
    light, transmitted = info.channels
    assert info.objective == Objective(1.4, 1.518, magnification=63)
    assert info.scale("z") == Scale(0.2, unit="micrometer")
    assert (light.name, light.excitation_nm, light.emission_nm) == ("EGFP", 488, 525)
    assert (light.modality, transmitted.modality) == ("confocal", "brightfield")


def test_the_metadata_of_deltavision_mrc_and_imaris(tmp_path):
    dv, mrc, ims = (open_source(made(kind, tmp_path)).info for kind in ("dv", "mrc", "ims"))
    assert dv.objective == Objective(1.42, 1.518, magnification=60)
    assert (dv.channel(1).emission_nm, dv.channel(1).modality) == (617, "widefield")
    assert (dv.scale("x").step, mrc.scale("x").step, mrc.scale("z").step) == (0.08, 25e-5, 1e-3)
    assert ims.scale("y") == Scale(0.25, 0.125, "micrometer") and ims.objective.na == 1.2
    light = ims.channel(1)
    assert (light.name, light.colour, light.display_range) == ("α1", "FF0080", (3, 90))
    assert light.modality == "spinning-disk"


def test_hdf5_axes_come_from_labels_or_the_user(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["labels"], file["raw"], file["times"] = STACK[0, 1], STACK[0, 0], np.arange(3)
        file["raw"].attrs["element_size_um"] = [2, 0.5, 0.5]
        file["labels"].dims[0].label = "time"
    with pytest.warns(RestoreWarning, match="2 images"):
        info = open_source(tmp_path / "a.h5").info
    assert (info.name, info.axes, info.guessed, info.scale("z").step) == ("raw", "zyx", "", 2)
    renamed = open_source(tmp_path / "a.h5", series="raw", axes="CYX").info
    assert renamed.shape == (1, 3, 1, 20, 30) and set(renamed.scales) == {"y", "x"}
    assert open_source(tmp_path / "a.h5", series="labels").info.axes == "tyx"


def test_netcdf_keeps_its_place_time_and_unit(tmp_path):
    info = open_source(made("nc", tmp_path)).info
    assert info.georeference.transform == (0.25, 0, -0.125, 0, -0.25, 50.125)
    assert (info.scale("t"), info.channel(0).unit) == (Scale(6, 0, "hour"), "K")


def test_a_jpeg_keeps_its_profile_and_orientation(tmp_path):
    exif = Image.Exif()
    exif[274] = 6
    smooth = np.dstack([np.add.outer(np.arange(40), np.arange(50)) + 50 * c for c in range(3)])
    Image.fromarray(smooth.astype("u1")).save(tmp_path / "a.jpg", exif=exif, icc_profile=b"profile")
    tilerestore.restore_file(
        tmp_path / "a.jpg", tmp_path / "b.tif", "delta", method="pseudoinverse"
    )
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert np.abs(file.asarray() - smooth).max() < 6
        assert (file.pages[0].iccprofile, file.pages[0].tags[274].value) == (b"profile", 6)


def test_a_large_png_is_copied_into_chunks_first(tmp_path):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.zeros((2100, 2100), "u1"), 1))
    assert needs_staging(open_source(tmp_path / "a.png"))


def test_optics_reach_an_ome_tiff(tmp_path):
    source, output = made("czi", tmp_path), tmp_path / "b.ome.tif"
    tilerestore.restore_file(source, output, "delta", method="pseudoinverse")
    with tifffile.TiffFile(output) as file:
        assert 'AcquisitionMode="LaserScanningConfocalMicroscopy"' in file.ome_metadata
        assert np.array_equal(file.asarray(), STACK[0])
    assert open_source(output).info.channels == open_source(source).info.channels
