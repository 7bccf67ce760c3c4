"""The TIFFs of Micro-Manager and of slide scanners, and codings that need care."""

import json
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from servers import web  # noqa: F401
from tiff_files import everything, noise, write_geo

from tilerestore import InputError, RestoreWarning
from tilerestore.cli.facts import info_rows
from tilerestore.formats.registry import open_source

PLANES = noise((2, 2, 2, 3, 10, 12))
"""Position, time, channel, z, y and x."""
CHANNELS = ("GFP", "DAPI")


def write_ndtiff(folder, count=24):
    """Each time point has a file of its own, as when the first has reached 4 GiB."""
    folder.mkdir()
    index = b""
    for t in range(2):
        name = f"run_NDTiffStack{'_1' * t}.tif"
        with tifffile.TiffWriter(folder / name) as file:
            file.filehandle.write(struct.pack("<5I", 483729, 3, 2, 2355492, 2) + b"{}")
            file.write(PLANES[0, 0, 0, 0], metadata=None)
        with (folder / name).open("ab") as file:
            for p, c, z in list(np.ndindex(2, 2, 3))[: count - 12 * t]:
                place = json.dumps({"position": p, "channel": CHANNELS[c], "z": z - 1, "time": t})
                notes = {"PixelSizeUm": 0.2, "ZPosition_um_Intended": 7 + z / 2}
                start, text = file.tell(), json.dumps(notes).encode()
                file.write(PLANES[p, t, c, z].tobytes() + text)
                index += b"".join(struct.pack("<I", len(s)) + s.encode() for s in (place, name))
                index += struct.pack("<8I", start, 12, 10, 1, 0, start + 240, len(text), 0)
    (folder / "NDTiff.index").write_bytes(index + bytes(50))
    looks = {"DAPI": {"Color": -16763905, "Min": 4, "Max": 90}}
    (folder / "display_settings.txt").write_text(json.dumps(looks))
    return folder


def test_ndtiff_from_its_folder_a_member_or_a_server(web):  # noqa: F811
    folder = write_ndtiff(web.folder / "run")
    for path in (folder, folder / "run_NDTiffStack_1.tif", f"{web.url}/run/run_NDTiffStack.tif"):
        np.testing.assert_array_equal(everything(path, series="position 1"), PLANES[1])
    info = open_source(folder, series=0).info
    assert [info.scale(axis).step for axis in "zyx"] == [0.5, 0.2, 0.2]
    assert [(c.name, c.colour, c.display_range) for c in info.channels] == [
        ("GFP", None, None),
        ("DAPI", "0033FF", (4, 90)),
    ]


def test_an_ndtiff_that_was_stopped_early_or_copied_in_part(tmp_path):
    folder = write_ndtiff(tmp_path / "run", 22)
    with pytest.warns(RestoreWarning, match="stopped early"):
        np.testing.assert_array_equal(everything(folder, series=1), PLANES[1, :1])
    member = folder / "run_NDTiffStack_1.tif"
    member.write_bytes(member.read_bytes()[:1000])
    with pytest.raises(InputError, match="1,000 bytes"):
        open_source(folder, series=0)
    member.unlink()
    with pytest.raises(InputError, match=member.name):
        open_source(folder, series=0)


def test_ndpi_gives_its_power_channel_and_focus_step(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for focus in (-1200, 0, 1200):
            tags = [(271, "s", 0, "Hamamatsu"), (65420, "I", 1, 1), (65421, "f", 1, 40.0)]
            tags += [(65424, "i", 1, focus), (65434, "s", 0, "TxRed"), (65441, "I", 1, 0)]
            file.write(noise((16, 16), "u1"), extratags=tags, metadata=None)
    info = open_source(tmp_path / "a.tif").info
    assert (info.objective.magnification, info.channel(0).name) == (40, "TxRed")
    assert info.scale("z").step == 1.2


def test_qptiff_names_its_channels_by_their_markers(tmp_path):
    root = "PerkinElmer-QPI-ImageDescription"
    with tifffile.TiffWriter(tmp_path / "a.qptiff") as file:
        for name, marker in (("DAPI", ""), ("Opal 520", "<Biomarker>CD8</Biomarker>")):
            notes = f"<Name>{name}</Name>{marker}<Color>0,255,16</Color><Objective>20x</Objective>"
            description = f"<{root}>{notes}</{root}>"
            file.write(
                noise((16, 16)), description=description, software="PerkinElmer-QPI", metadata=None
            )
    info = open_source(tmp_path / "a.qptiff").info
    assert [(c.name, c.colour) for c in info.channels] == [("DAPI", "00FF10"), ("CD8", "00FF10")]
    assert info.objective.magnification == 20


@pytest.mark.parametrize(("dtype", "bits"), [("u1", 8), ("u2", 12)])
def test_planar_colour_jpeg_in_an_ome_tiff_of_two_images(tmp_path, dtype, bits):
    truth = noise((3, 32, 48), dtype) * (1 + 20 * (bits > 8))
    planes = [imagecodecs.jpeg8_encode(plane, 95, bitspersample=bits) for plane in truth]
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for _ in range(2):
            file.write(
                iter(planes), shape=truth.shape, dtype=dtype, photometric="rgb",
                planarconfig="separate", compression="jpeg", rowsperstrip=32,
                metadata={"PhysicalSizeX": 0.3},
            )  # fmt: skip
    source = open_source(tmp_path / "a.ome.tif", series=1)
    assert (len(source.series), source.info.scale("x").step) == (2, 0.3)
    expected = [imagecodecs.jpeg8_decode(plane) for plane in planes]
    np.testing.assert_array_equal(everything(tmp_path / "a.ome.tif", series=1)[0, :, 0], expected)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_planar_jpeg_as_gdal_writes_it(tmp_path):
    truth = np.broadcast_to(np.uint8([200, 90, 30])[:, None, None], (3, 50, 40))
    path = write_geo(tmp_path / "a.tif", truth, compress="jpeg", interleave="band", blockysize=16)
    np.testing.assert_allclose(everything(path)[0, :, 0], truth, atol=1)


@pytest.mark.parametrize(
    ("crs", "ending"),
    [("EPSG:32633", "33N (EPSG:32633)"), ("+proj=laea +lat_0=12 +lon_0=7 +datum=WGS84", "unknown")],
)
def test_info_gives_a_crs_code_only_if_there_is_one(tmp_path, crs, ending):
    path = write_geo(tmp_path / "a.tif", noise((1, 4, 4)), crs=crs, transform=(2, 0, 0, 0, -2, 9))
    assert dict(info_rows(open_source(path)))["CRS"].endswith(ending)
