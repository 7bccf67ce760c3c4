"""Small CZI, ND2, LIF, DeltaVision and Imaris files."""

import struct
import zlib

import h5py
import numpy as np
from pylibCZIrw import czi


def write_czi(path, tiles, xml=None, compression=None):
    """`tiles` are (pixels, (x, y), plane, scene)."""
    with czi.create_czi(str(path), compression_options=compression) as file:
        for pixels, corner, plane, scene in tiles:
            file.write(pixels, corner, plane, scene=scene)
    if xml:
        with czi.edit_czi(str(path)) as file, file.edit_session() as metadata:
            metadata.set_xml(f"<ImageDocument><Metadata>{xml}</Metadata></ImageDocument>")
    return path


def _variant(name, value):
    """One named value in the binary form of ND2's metadata."""
    kind = {bool: 1, int: 3, float: 6, str: 8, dict: 11}[type(value)]
    head = bytes([kind, len(name) + 1]) + (name + "\0").encode("utf-16-le")
    if kind == 8:
        return head + (value + "\0").encode("utf-16-le")
    if kind != 11:
        return head + struct.pack({1: "?", 3: "<I", 6: "<d"}[kind], value)
    body = b"".join(_variant(*item) for item in value.items())
    sizes = struct.pack("<IQ", len(value), len(head) + 12 + len(body))
    return head + sizes + body + bytes(8 * len(value))


def write_nd2(path, pixels, modality=0x401, samples=1, compressed=False, frames=None):
    """`pixels` are uint16, with the axes time, position, z, y, x and component."""
    times, places, depth, height, width, components = pixels.shape
    stored = pixels.reshape(-1, height, width, components)[:frames]
    points = {
        f"i{n}": {"dPosX": 100.0 * n, "dPosY": 5.0, "dPosName": f"well{n}"} for n in range(places)
    }
    loops = [
        (1, times, {"dStart": 0.0, "dPeriod": 2000.0, "dDuration": 0.0}),
        (2, places, {"Points": points}),
        (4, depth, {"dZStep": 0.4}),
    ]
    experiment = {}
    for kind, count, parameters in reversed(loops):
        if count > 1:
            inner = {"ppNextLevelEx": {"i0": experiment}} if experiment else {}
            experiment = {"eType": kind, "uLoopPars": {"uiCount": count, **parameters}, **inner}
    light = {"pPoint": {"Point0": {"dTValue": 1.0, "dWavelength": 520.0}}}
    planes = {
        f"a{c}": {
            "sDescription": f"dye{c}", "uiColor": 0x0080FF, "uiCompCount": samples,
            "uiModalityMask": modality,
            "pFluorescentProbe": {"m_EmissionSpectrum": light},
        }
        for c in range(components // samples)
    }  # fmt: skip
    picture = {
        "bCalibrated": True, "dCalibration": 0.11, "dObjectiveMag": 60.0, "dObjectiveNA": 1.4,
        "dRefractIndex1": 1.515, "dTimeAbsolute": 0.0, "dTimeMSec": 0.0,
        "dXPos": 0.0, "dYPos": 0.0, "dZPos": 0.0,
        "sPicturePlanes": {"uiCount": len(planes), "sPlaneNew": planes},
    }  # fmt: skip
    attributes = {
        "uiWidth": width, "uiHeight": height, "uiComp": components, "uiSequenceCount": len(stored),
        "uiWidthBytes": 2 * width * components, "uiBpcInMemory": 16, "uiBpcSignificant": 12,
        "eCompression": 0 if compressed else 2,
    }  # fmt: skip
    chunks = {
        b"ImageAttributesLV!": _variant("SLxImageAttributes", attributes),
        b"ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
    }
    if experiment:
        chunks[b"ImageMetadataLV!"] = _variant("SLxExperiment", experiment)
    for number, frame in enumerate(stored):
        data = zlib.compress(frame.tobytes()) if compressed else frame.tobytes()
        chunks[b"ImageDataSeq|%d!" % number] = bytes(8) + data

    def chunk(name, data, room):
        return struct.pack("<IIQ", 0x0ABECEDA, room, len(data)) + name.ljust(room, b"\0") + data

    file, index = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32), b""
    for name, data in chunks.items():
        index += name + struct.pack("<QQ", len(file), len(data))
        file += chunk(name, data, 4072)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(file))
    path.write_bytes(file + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", index, 32))
    return path


def write_lif(path, images, attachments=""):
    """`images` are (name, axes, pixels). The axes are from M, T, Z, C, Y, X, and S for BGR."""
    elements, blocks = "", b""
    for number, (name, axes, pixels) in enumerate(images):
        channels, dimensions = [(0, 0)], ""
        for axis, size, stride in zip(axes, pixels.shape, pixels.strides, strict=True):
            if axis in "CS":
                channels = [((3 - c) * (axis == "S"), c * stride) for c in range(size)]
                continue
            dimensions += (
                f'<DimensionDescription DimID="{10 if axis == "M" else "XYZT".index(axis) + 1}"'
                f' NumberOfElements="{size}" Origin="0" Length="{(size - 1) * 2e-7}" Unit="m"'
                f' BytesInc="{stride}" BitInc="0"/>'
            )
        described = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="{tag}" BytesInc="{start}" BitInc="0"'
            f' Resolution="{8 * pixels.itemsize}" NameOfMeasuredQuantity="" Min="0" Max="255"'
            ' Unit="" LUTName="Green" IsLUTInverted="0"/>'
            for tag, start in channels
        )
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{described}'
            f"</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>{attachments}"
            f'</Image></Data><Memory Size="{pixels.nbytes}" MemoryBlockID="M{number}"/></Element>'
        )
        label = f"M{number}".encode("utf-16-le")
        blocks += struct.pack("<IIBQBI", 0x70, 0, 0x2A, pixels.nbytes, 0x2A, len(label) // 2)
        blocks += label + pixels.tobytes()
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project">'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    ).encode("utf-16-le")
    path.write_bytes(struct.pack("<IIBI", 0x70, len(xml) + 5, 0x2A, len(xml) // 2) + xml + blocks)
    return path


def write_deltavision(path, pixels, order="<"):
    """`pixels` are uint16, with the axes z, c, y and x."""
    depth, count, height, width = pixels.shape
    header = bytearray(1024)
    for offset, form, *values in [
        (0, "4i", width, height, depth * count, 6),
        (40, "3f", 0.08, 0.08, 0.2),
        (96, "h", -16224),
        (162, "h", 10612),  # a 60x/1.42 oil lens
        (180, "2h", 1, 1),  # one time point; the channel changes fastest
        (196, "3h", count, 528, 617),
    ]:
        struct.pack_into(order + form, header, offset, *values)
    path.write_bytes(header + pixels.astype(order + "u2").tobytes())
    return path


def write_imaris(path, pixels, **options):
    """`pixels` are t-c-z-y-x, and are stored padded."""
    times, count, *sides = pixels.shape
    notes = {
        "Image": dict(zip("ZYX", sides, strict=True))
        | {"Unit": "nm", "NumericalAperture": 1.2, "MicroscopeMode": "SpinningDiskConfocal"}
        | {f"ExtMin{i}": 0 for i in range(3)}
        | {f"ExtMax{i}": 250 * n for i, n in enumerate(sides[::-1])},
        "TimeInfo": {f"TimePoint{t + 1}": f"2020-01-01 00:00:{3 * t:02}.000" for t in range(times)},
    }
    for c in range(count):
        notes[f"Channel {c}"] = {"Name": f"α{c}", "Color": "1 0 0.5", "ColorRange": "3 90"}
    with h5py.File(path, "w") as file:
        for t, c in np.ndindex(times, count):
            name = f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel {c}/Data"
            file.create_dataset(
                name, data=np.pad(pixels[t, c], (0, 5)), chunks=(2, 8, 8), **options
            )
        for name, values in notes.items():
            group = file.create_group(f"DataSetInfo/{name}")
            for key, value in values.items():
                group.attrs[key] = np.frombuffer(str(value).encode(), "S1")
    return path
