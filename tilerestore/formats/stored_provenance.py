"""Reading back the provenance that an output was written with."""

import html
import json
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring

from tilerestore.formats.common import records
from tilerestore.formats.common.provenance import PROVENANCE_TAG
from tilerestore.storage.documents import attributes_of
from tilerestore.storage.locations import Location


def read_provenance(output: Location) -> dict[str, Any]:
    """Empty if the zarr store or TIFF is not ours."""
    try:
        if not output.is_file():
            return dict(attributes_of(output)[records.ATTRIBUTE]["provenance"])
        return dict(json.loads(_tiff_item(output)))
    except (KeyError, ValueError, TypeError, ParseError):
        return {}


def _tiff_item(file: Location) -> str:
    from tilerestore.formats.common.tiff_header import GDAL_METADATA, open_header

    with open_header(file) as tiff:
        items = fromstring(tiff.pages.first.tags[GDAL_METADATA].value)
    # GDAL escapes a value before it puts it into the XML, which escapes it again.
    return html.unescape(items.findtext(f"Item[@name='{PROVENANCE_TAG}']", ""))
