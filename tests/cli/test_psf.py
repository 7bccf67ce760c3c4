import re
import shlex

import numpy as np
import psf_targets as targets
import pytest
import scenes
import tifffile
from click.testing import CliRunner

from tilerestore.cli.psf import psf
from tilerestore.errors import InputError, RestoreWarning
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.registry import open_source
from tilerestore.prepare.psf_files import load_psf, voxel_of

PLAIN = ImageInfo((1, 1, 9, 64, 64), np.dtype("u2"), "zyx")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return CliRunner().invoke(psf, shlex.split(line), catch_exceptions=False).output


def save_beads(name="bëads &amp; <co>.ome.tif"):
    channels = [targets.beads(targets.gaussian(s, s), (128, 128), 6, 2000) for s in (1, 2)]
    metadata = {"axes": "CYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    metadata["Channel"] = {"Name": ["DAPI", "GFP"], "EmissionWavelength": [461, 520]}
    tifffile.imwrite(name, np.stack(channels), metadata=metadata)
    return shlex.quote(name)


def test_a_model_is_written_for_imagej_with_its_voxel_size():
    run("model gaussian:600nm,0.2um,2 psf.tif --voxel-size 300nm,0.1,0.125")
    with tifffile.TiffFile("psf.tif") as file:
        np.testing.assert_allclose(file.asarray(), scenes.gaussian(2, 2, 2), rtol=1e-6)
        assert file.series[0].axes == "ZYX"
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (0.3, "um")
        assert file.pages[0].resolution == pytest.approx((8, 10))


@pytest.mark.parametrize("name", ["psf.tif", "psf.ome.tif"])
@pytest.mark.parametrize(("text", "size"), [("22nm", 0.022), ("30m", 3e7)])
def test_the_voxel_size_is_read_back(name, text, size):
    run(f"model mtf:0.25 {name} --voxel-size {text}")
    assert voxel_of(open_source(name).info)[1:] == pytest.approx((size, size))


def test_a_model_takes_its_optics_from_an_image():
    output = run(f"model widefield:na=1.2,ni=1.33 psf.tif --like {save_beads()} --channel GFP")
    assert "wavelength=520nm" in output
    assert "dxy=100nm" in output


def test_beads_report_the_width_of_the_chosen_channel():
    output = run(f"beads {save_beads()} psf.ome.tif --channel GFP")
    assert float(re.search(r"x ([\d.]+) px \(4\d\dnm\)", output)[1]) == pytest.approx(4.71, abs=0.1)
    with tifffile.TiffFile("psf.ome.tif") as file:
        image = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
    assert image["Pixels"]["PhysicalSizeX"] == 0.1
    assert "bëads &amp; <co>.ome.tif" in image["Description"]
    with pytest.warns(RestoreWarning, match="--channel"):
        assert "7 x 7 pixels" in run(f"beads {save_beads()} first.tif --size 7")


@pytest.mark.filterwarnings("ignore:Took the unnamed axis")
@pytest.mark.parametrize("name", ["raw psf.tif", "raw.npy"])
def test_one_raw_bead_is_enough(name):
    function = targets.gaussian(2, 1.5, 1.5)
    raw = targets.photograph(targets.draw(function, (25, 41, 41), [(10.3, 27.5, 14.2)], 5000))
    (np.save if name.endswith("npy") else tifffile.imwrite)(name, raw)
    run(f"beads '{name}' clean-psf.tif")
    clean = load_psf("clean-psf.tif", PLAIN, 0).kernel
    true = targets.sampled(function, *(n // 2 for n in clean.shape))
    assert np.abs(clean - true).max() < 0.03 * true.max()


def test_an_edge_is_measured_in_a_region_and_its_mtf_reported():
    stack = np.zeros((2, 200, 200), "f4")
    stack[1, 50:178, 60:188] = targets.edge(scenes.gaussian(1, 1), 85, 2)
    tifffile.imwrite("scene.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    with pytest.raises(InputError, match="--region z=1"):
        run("edge scene.tif psf.tif")
    output = run("edge scene.tif psf.tif --region z=1,y=90:130,x=100:150 --voxel-size 0.5m")
    assert "degrees in y=90:130,x=100:150" in output
    half = np.sqrt(np.log(2) / 2 / (1 + 1 / 12)) / np.pi
    assert float(re.search(r"MTF50: ([\d.]+)", output)[1]) == pytest.approx(half, rel=0.03)
    assert voxel_of(open_source("psf.tif").info)[2] == pytest.approx(5e5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("beads flat.tif psf.tif", "flat.tif: Found no usable beads"),
        ("edge flat.tif psf.tif", "flat.tif: Found no straight"),
        ("beads flat.tif flat.tif --overwrite", "is the input"),
        ("beads flat.tif link.tif --overwrite", "is the input"),
        ("model delta flat.tif", "--overwrite"),
        ("model delta folder.tif --overwrite", "is a folder"),
        ("model delta psf.png", r"ends in \.tif"),
        ("model delta flat.tif/psf.tif", "Cannot write"),
        ("model delta psf.tif --channel 1", "--like"),
        ("model delta psf.tif --voxel-size 0", "--voxel-size"),
        ("beads flat.tif psf.tif --channel 2", "Unknown channel"),
        ("beads flat.tif psf.tif --size 9,9,9", "--size"),
        ("edge missing.tif psf.tif", "does not exist"),
    ],
)
@pytest.mark.usefixtures("links")
def test_a_refusal_changes_nothing(tmp_path, line, message):
    tifffile.imwrite("flat.tif", np.ones((64, 64), "u2"))
    (tmp_path / "link.tif").symlink_to("flat.tif")
    (tmp_path / "folder.tif").mkdir()
    before = (tmp_path / "flat.tif").read_bytes()
    with pytest.raises(InputError, match=message):
        run(line)
    assert sorted(p.name for p in tmp_path.iterdir()) == ["flat.tif", "folder.tif", "link.tif"]
    assert (tmp_path / "flat.tif").read_bytes() == before


def test_overwrite_replaces_the_output():
    run("model delta psf.tif")
    run("model motion:5 psf.tif --overwrite")
    assert tifffile.imread("psf.tif").shape == (1, 5)
