import shlex

import numpy as np
import pytest
import scenes
import tifffile
from running import cli, read

import tilerestore
from tilerestore import InputError
from tilerestore.options.settings import Settings
from tilerestore.preview.variants import own_variant

SPECS = ["gaussian:1", "gaussian:2"]
KERNELS = [scenes.gaussian(1, 1), scenes.gaussian(2, 2)]
IMAGE = np.stack([scenes.degrade(scenes.textured((48, 48)), psf) for psf in KERNELS])


def restored(image, psf, **options):
    return tilerestore.restore(image, psf, method="wiener", **options)


@pytest.fixture(scope="module")
def expected():
    return np.stack([restored(plane, spec) for plane, spec in zip(IMAGE, SPECS, strict=True)])


@pytest.fixture
def folder(tmp_path):
    tifffile.imwrite(tmp_path / "in.ome.tif", IMAGE, metadata={"axes": "CYX"})
    tifffile.imwrite(tmp_path / "psf.tif", KERNELS[1])
    return tmp_path


@pytest.mark.parametrize("psfs", [SPECS, KERNELS, (KERNELS[0], SPECS[1])])
def test_a_list_gives_each_channel_its_own_psf(psfs, expected):
    np.testing.assert_allclose(restored(IMAGE, psfs, axes="cyx"), expected, atol=0.01)


def test_the_command_that_the_preview_prints_repeats_the_flag(folder, expected):
    settings = Settings.of({"psf": ["gaussian:1", "psf.tif"], "method": "wiener"})
    command = own_variant(settings).command("in.ome.tif", "out.zarr", settings, None)
    assert "--psf gaussian:1 --psf psf.tif" in command
    assert cli(*shlex.split(command)[1:], cwd=folder).returncode == 0
    np.testing.assert_allclose(read(folder / "out.zarr"), expected, atol=0.01)


def test_a_pipeline_finds_listed_files_beside_itself(folder, expected):
    (folder / "p.toml").write_text(
        'input = "*.tif"\noutput = "out/{stem}.zarr"\n[restore]\n'
        'psf = ["gaussian:1", "psf.tif"]\nmethod = "wiener"\n'
    )
    (report,) = tilerestore.Pipeline.from_file(folder / "p.toml").run()
    np.testing.assert_allclose(read(report["output"]), expected, atol=0.01)


def test_a_listed_psf_file_is_not_overwritten(folder):
    psfs = [SPECS[0], folder / "psf.tif"]
    with pytest.raises(InputError, match=r"psf\.tif"):
        tilerestore.restore_file(folder / "in.ome.tif", psfs[1], psfs, overwrite=True)
    np.testing.assert_array_equal(tifffile.imread(psfs[1]), KERNELS[1])


@pytest.mark.parametrize("psfs", [[*SPECS, "delta"], [KERNELS[0]] * 3])
def test_a_wrong_count_is_refused(psfs):
    with pytest.raises(InputError, match="3 PSFs were given, but the image has 2 channels"):
        restored(IMAGE, psfs, axes="cyx")


def test_nested_numbers_rows_and_planes_are_one_kernel():
    expected = restored(IMAGE, scenes.LOPSIDED[:2], axes="cyx")
    for psf in (scenes.LOPSIDED[:2].tolist(), list(scenes.LOPSIDED[:2])):
        np.testing.assert_array_equal(restored(IMAGE, psf, axes="cyx"), expected)
    stack, psf = scenes.textured((6, 20, 20)), scenes.gaussian(0.3, 0.5, 0.5)
    np.testing.assert_array_equal(restored(stack, list(psf)), restored(stack, psf))
