import dask.array as da
import numpy as np
import pytest
from running import WIENER, cli

import tilerestore
from tilerestore import InputError, RestoreWarning
from tilerestore.options.spelling import KEYWORDS, PIPELINE_KEYS, respell


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Add --overwrite to replace it.", "Add overwrite=True to replace it."),
        ("Raise --memory to 9MiB or --save-model.", "Raise `memory` to 9MiB or `save_model`."),
        ("Use --dtype float32, or a --nodata value.", 'Use dtype="float32", or a `nodata` value.'),
        ("As in --axes ZYX, --region y=0:4,x=1:2.", 'As in axes="ZYX", region="y=0:4,x=1:2".'),
        ("Give --background=-2.5.", "Give background=-2.5."),
        ("The image's --tile isn't 'a --tile b'.", "The image's `tile` isn't 'a --tile b'."),
        ("Run `tilerestore psf beads a --size 9`.", None),
        ("Not a/--tile, --tile.tif, a--tile, --tile/a or --tiles.", None),
    ],
)
def test_flags_become_keywords(message, expected):
    assert respell(message, KEYWORDS) == (expected or message)


def test_pipeline_keys_are_toml():
    message = respell("Give --tile 64, --nonnegative or --quiet.", PIPELINE_KEYS, flags={"quiet"})
    assert message == "Give tile = 64, nonnegative = true or --quiet."


def test_a_path_that_holds_a_flag_is_not_rewritten(mosaic, tmp_path):
    output = tmp_path / "with --tile 64" / "and --quiet too.tif"
    output.parent.mkdir()
    output.touch()
    with pytest.raises(InputError) as caught:
        tilerestore.restore_file(mosaic, output, **WIENER)
    assert str(caught.value).startswith(f"{output} exists. Add overwrite=True")
    assert "Add --overwrite" in cli("restore", mosaic, output, "--psf", "delta").stderr


def test_warnings_name_keywords(tmp_path):
    np.save(tmp_path / "in.npy", np.random.default_rng(0).normal(99, 3, (8, 32, 32)))
    with pytest.warns(RestoreWarning, match="give `axes`"):
        tilerestore.restore_file(
            tmp_path / "in.npy", tmp_path / "o.zarr", "gaussian:1,1,1", method="cls", dry_run=True
        )


def test_a_lazy_result_names_keywords_when_it_is_computed(pixels):
    image = pixels.astype("float32")
    image[3, 3] = np.nan
    lazy = tilerestore.restore(da.from_array(image), **WIENER, dtype="uint16")
    with pytest.raises(InputError, match='Use dtype="float32"'):
        lazy.compute()


def test_a_pipeline_file_names_its_keys(tmp_path):
    (tmp_path / "p.toml").write_text(
        'input = "*.tif"\noutput = "{stem}.zarr"\n[restore]\nalpha = 1\n'
    )
    with pytest.raises(InputError, match="no use for `alpha`"):
        tilerestore.Pipeline.from_file(tmp_path / "p.toml")
    assert "no use for `alpha`" in cli("run", tmp_path / "p.toml").stderr
