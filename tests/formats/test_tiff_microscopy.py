import warnings

import numpy as np
import pytest
import tifffile
from tiff_files import everything, noise

from tilerestore.errors import InputError, RestoreWarning
from tilerestore.formats.common.metadata import Channel, Objective, Scale
from tilerestore.formats.registry import open_source

UM = "micrometer"


def ome(body, uuid="set"):
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="urn:uuid:{uuid}">{body}</OME>'


def image(inner, z=1, name="", head="", attributes=""):
    return (
        f'<Image ID="Image:0" Name="{name}">{head}<Pixels DimensionOrder="XYZCT" Type="uint16" '
        f'SizeX="9" SizeY="8" SizeZ="{z}" SizeC="1" SizeT="1" {attributes}>{inner}</Pixels></Image>'
    )


def in_file(n, z=0):
    uuid = f'<UUID FileName="{n}.ome.tif">urn:uuid:{n}</UUID>'
    return f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">{uuid}</TiffData>'


def write(path, pixels, xml):
    tifffile.imwrite(path, pixels, description=xml, metadata=None, photometric="minisblack")
    return path


@pytest.mark.parametrize("axes", ["TCZYX", "ZTCYX", "CZTYX"])
def test_ome_in_any_order(tmp_path, axes):
    truth = noise((2, 3, 5, 8, 9))
    stored = truth.transpose(["TCZYX".index(a) for a in axes])
    tifffile.imwrite(tmp_path / "a.ome.tif", stored, photometric=1, metadata={"axes": axes})
    np.testing.assert_array_equal(everything(tmp_path / "a.ome.tif"), truth)


def test_channels_of_rgb_merge(tmp_path):
    truth = noise((2, 8, 9, 3), "u1")
    notes = {"axes": "CYXS", "Channel": {"Name": ["a", "b"]}}
    tifffile.imwrite(tmp_path / "a.ome.tif", truth, photometric="rgb", metadata=notes)
    info = open_source(tmp_path / "a.ome.tif").info
    assert (info.samples, [c.name for c in info.channels]) == (3, list("aaabbb"))
    np.testing.assert_array_equal(everything(tmp_path / "a.ome.tif")[0, 4, 0], truth[1, ..., 1])


def test_ome_optics_and_position(tmp_path):
    lenses = (
        '<Instrument><Objective ID="O:0" LensNA="0.3"/>'
        '<Objective ID="O:1" LensNA="1.4" Immersion="Oil" NominalMagnification="63"/></Instrument>'
    )
    inner = (
        '<Channel Name="R&D" Color="65535" EmissionWavelength="0.461" PinholeSize="50" '
        'EmissionWavelengthUnit="&#181;m"/><TiffData/>'
        '<Plane TheZ="0" TheC="0" TheT="0" PositionX="2" PositionXUnit="mm"/>'
    )
    sizes = 'PhysicalSizeX="0.1" PhysicalSizeY="100" PhysicalSizeYUnit="nm"'
    xml = ome(lenses + image(inner, head='<ObjectiveSettings ID="O:1"/>', attributes=sizes))
    info = open_source(write(tmp_path / "a.tif", noise((8, 9)), xml)).info
    assert info.scales == {"x": Scale(0.1, 2000, UM), "y": Scale(100, 0, "nanometer")}
    assert info.channels == (Channel("R&D", "0000FF", emission_nm=461, pinhole_um=50),)
    assert info.objective == Objective(1.4, 1.518, None, 63)


@pytest.mark.parametrize("index", ["0.ome.tif", "set.companion.ome"])
def test_a_set_of_files_opens_from_any_member(tmp_path, index):
    truth, body = noise((3, 8, 9)), image("".join(in_file(z, z) for z in range(3)), z=3)
    (tmp_path / "set.companion.ome").write_text(ome(body))
    for z, plane in enumerate(truth):
        own = body if f"{z}.ome.tif" == index else f'<BinaryOnly MetadataFile="{index}"/>'
        write(tmp_path / f"{z}.ome.tif", plane, ome(own, z))
    for z in range(3):
        np.testing.assert_array_equal(everything(tmp_path / f"{z}.ome.tif")[0, 0], truth)
    before = open_source(tmp_path / "1.ome.tif").fingerprint()
    tifffile.imwrite(tmp_path / "2.ome.tif", truth[0])
    assert open_source(tmp_path / "1.ome.tif").fingerprint() != before
    (tmp_path / "2.ome.tif").unlink()
    with pytest.raises(InputError, match=r"2\.ome\.tif is missing"):
        open_source(tmp_path / "1.ome.tif")


def test_a_renamed_file_still_finds_itself(tmp_path):
    path = write(tmp_path / "new.tif", noise((8, 9)), ome(image(in_file("old")), "old"))
    np.testing.assert_array_equal(everything(path).squeeze(), noise((8, 9)))


def test_a_file_of_one_position_gives_that_position(tmp_path):
    for n in range(2):
        write(
            tmp_path / f"{n}.ome.tif",
            noise((8, 9), seed=n),
            ome(image(in_file(0)) + image(in_file(1)), n),
        )
    with pytest.warns(RestoreWarning, match="using number 1"):
        pixels = everything(tmp_path / "1.ome.tif")
    np.testing.assert_array_equal(pixels.squeeze(), noise((8, 9), seed=1))


def scenes_file(path, names, head=""):
    body = "".join(image(f'<TiffData IFD="{n}"/>', name=name) for n, name in enumerate(names))
    return write(path, noise((len(names), 8, 9)), ome(head + body))


def test_scenes_are_listed_and_picked(tmp_path):
    path = scenes_file(tmp_path / "a.tif", ["label image", "left", "right"])
    with pytest.warns(RestoreWarning, match=r"0 \(left\), 1 \(right\)"):
        assert open_source(path).info.name == "left"
    for series in (1, "1", "right"):
        np.testing.assert_array_equal(
            everything(path, series=series).squeeze(), noise((3, 8, 9))[2]
        )
    with pytest.raises(InputError, match=r"no series 2.*right"):
        open_source(path, series=2)


def test_a_plate_is_refused_with_its_list(tmp_path):
    path = scenes_file(tmp_path / "a.tif", ["A1", "A2"], '<Plate ID="Plate:0"/>')
    with pytest.raises(InputError, match=r"plate.*--series.*A2"):
        open_source(path)
    assert open_source(path, series="A2").info.name == "A2"


def test_positions_along_an_axis_are_scenes(tmp_path):
    truth = noise((2, 5, 8, 9))
    tifffile.imwrite(tmp_path / "a.tif", truth, metadata={"axes": "PZYX"})
    np.testing.assert_array_equal(everything(tmp_path / "a.tif", series=1)[0, 0], truth[1])


@pytest.mark.parametrize("one_directory", [False, True])
def test_imagej_hyperstack(tmp_path, one_directory):
    truth = noise((2, 5, 2, 8, 9))
    green = np.arange(256, dtype="u1") * np.uint8([[0], [1], [0]])
    notes = {"axes": "TZCYX", "unit": "\\u00B5m", "spacing": 0.5, "finterval": 3, "xorigin": -8}
    notes |= {"LUTs": [green, green[[1, 0, 0]]], "Labels": ["GFP", "RFP"] * 10}
    tifffile.imwrite(
        tmp_path / "a.tif", truth, imagej=True, byteorder=">", truncate=one_directory,
        resolution=(4, 4), metadata=notes,
    )  # fmt: skip
    np.testing.assert_array_equal(everything(tmp_path / "a.tif"), truth.swapaxes(1, 2))
    info = open_source(tmp_path / "a.tif").info
    assert info.channels == (Channel("GFP", "00FF00"), Channel("RFP", "FF0000"))
    assert info.scales == {
        "t": Scale(3, 0, "second"),
        "z": Scale(0.5, 0, UM),
        "y": Scale(0.25, 0, UM),
        "x": Scale(0.25, 2, UM),
    }


def test_an_imagej_colour_table_is_for_display(tmp_path):
    table = np.arange(256, dtype="u2") * np.uint16([[256], [0], [256]])
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 9), "u1"), imagej=True, colormap=table)
    assert open_source(tmp_path / "a.tif").info.channel(0).colour == "FF00FF"


@pytest.mark.parametrize("note", ['{"shape": [4, 8, 9]}', "ImageJ=1.53\nimages=4\nslices=4\n"])
def test_a_plane_saved_with_the_note_of_its_stack(tmp_path, note):
    with pytest.warns(RestoreWarning, match="one plane"):
        pixels = everything(write(tmp_path / "a.tif", noise((8, 9)), note))
    np.testing.assert_array_equal(pixels.squeeze(), noise((8, 9)))


def test_a_slide_is_one_scene_with_a_pixel_size(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.svs") as file:
        for shape, note, tile in (
            ((64, 64, 3), "64x64|AppMag = 20|MPP = 0.499", (32, 32)),
            ((16, 16, 3), "64x64 -> 16x16", None),
            ((10, 20, 3), "label 20x10", None),
        ):
            description = f"Aperio Image Library\n{note}"
            kind = int("label" in note)
            file.write(
                noise(shape, "u1"),
                description=description,
                metadata=None,
                tile=tile,
                subfiletype=kind,
            )
    with warnings.catch_warnings(action="error", category=RestoreWarning):
        info = open_source(tmp_path / "a.svs").info
    assert (info.scale("x"), info.objective.magnification) == (Scale(0.499, 0, UM), 20)
    assert info.is_rgb


@pytest.mark.parametrize(
    ("count", "unit", "step"),
    [(72, "inch", None), (28.34, "centimeter", None), (5, "none", None), (2e4, "centimeter", 0.5)],
)
def test_resolution_is_a_pixel_size_unless_it_is_for_print(tmp_path, count, unit, step):
    tifffile.imwrite(
        tmp_path / "a.tif", noise((8, 9)), resolution=(count, count), resolutionunit=unit
    )
    assert open_source(tmp_path / "a.tif").info.scales.get("x") == (step and Scale(step, 0, UM))
