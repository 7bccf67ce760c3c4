"""Google's and Azure's stores. What all locations do is tested in `test_locations`."""

import numpy as np
import pytest
from cloud_mocks import SAS, az, cloud, gs  # noqa: F401
from tiff_files import everything

import tilerestore
from tilerestore import InputError
from tilerestore.storage import azure, google
from tilerestore.storage.remote import no_credentials
from tilerestore.storage.urls import locate

# ruff: noqa: F811


@pytest.mark.parametrize("suffix", [".zarr", ".ome.tif"])
@pytest.mark.parametrize("scheme", ["gs", "az"])
def test_a_pipeline_from_a_bucket_to_a_bucket(request, cloud, mosaic, pixels, scheme, suffix):
    root = request.getfixturevalue(scheme)
    cloud.objects["raw/a.tif"] = mosaic.read_bytes()
    options = {"psf": "delta", "method": "pseudoinverse"}
    pipeline = tilerestore.Pipeline(f"{root}/raw/*.tif", f"{root}/out/{{stem}}{suffix}", options)
    assert [len(pipeline.run(overwrite=again)) for again in (False, False, True)] == [1, 0, 1]
    np.testing.assert_array_equal(everything(f"{root}/out/a{suffix}")[0, 0, 0], pixels)
    assert not [key for key in cloud.objects if ".partial" in key]


@pytest.mark.parametrize("scheme", ["gs", "az"])
def test_a_public_bucket_needs_no_credentials(cloud, scheme):
    cloud.objects["a/b"], cloud.is_public = b"data", True
    assert (locate(f"{scheme}://box/a/b").read(), locate(f"{scheme}://box").children()) == (
        b"data",
        ["a"],
    )


def test_no_store_is_left_to_find_credentials_of_its_own(cloud):
    partial = {"AZURE_CLIENT_ID": "a", "AZURE_CREDENTIAL_TYPE": "auto"}
    found = google.identities({"GOOGLE_CLOUD_PROJECT": "a"})
    found += azure.identities({"AZURE_STORAGE_ACCOUNT": "a"} | partial)
    assert [(f["skip_signature"], f["credential_provider"]) for f in found] == [
        (True, no_credentials)
    ] * 2


def test_an_expired_token_is_not_taken_for_a_missing_file(az, cloud, monkeypatch):
    cloud.objects["a"] = b"data"
    monkeypatch.setenv("AZURE_STORAGE_SAS_TOKEN", "sv=1&sig=hush")
    with pytest.raises(PermissionError) as caught:
        locate("az://box/a").read()
    assert "hush" not in str(caught.value)


def test_a_connection_string(cloud, monkeypatch):
    cloud.objects["a"] = b"data"
    for name in ("AZURE_STORAGE_ACCOUNT_NAME", "AZURE_STORAGE_ENDPOINT"):
        monkeypatch.delenv(name)
    with pytest.raises(InputError, match="AZURE_STORAGE_ACCOUNT_NAME"):
        locate("az://box/a").read()
    text = f"AccountName=account;BlobEndpoint={cloud.url}/account;SharedAccessSignature={SAS};"
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", text)
    assert locate("az://box/a").read() == b"data"
