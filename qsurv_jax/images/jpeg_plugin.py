"""A pydicom decoder for lossless and 12-bit JPEG. The usual one, pylibjpeg-libjpeg, is under the GPL."""

from pydicom import uid
from pydicom.pixels import get_decoder
from pydicom.pixels.decoders.base import DecodeRunner

NAME = "qsurv"
SYNTAXES = (uid.JPEGExtended12Bit, uid.JPEGLossless, uid.JPEGLosslessSV1)


def register() -> None:
    """Add this decoder after pydicom's own, so that other users of pydicom see no change in precedence."""
    for syntax in SYNTAXES:
        decoder = get_decoder(syntax)
        if NAME not in decoder.available_plugins:
            decoder.add_plugin(NAME, (__name__, "decode_frame"))


def is_available(syntax: str) -> bool:
    return syntax in SYNTAXES


def decode_frame(source: bytes, runner: DecodeRunner) -> bytes:
    import imagecodecs

    if b"\xff\xd9" not in source[source.rfind(b"\xff\xda") :]:
        raise ValueError("the pixel data is truncated")
    # Naming one colour space twice turns conversion off: pydicom converts, as the DICOM header says.
    space = "RGB" if runner.samples_per_pixel == 3 else None
    pixels = imagecodecs.jpeg8_decode(source, colorspace=space, outcolorspace=space)
    if space:
        runner.set_option("planar_configuration", 0)
    return pixels.astype(f"<u{runner.bits_allocated // 8}").tobytes()
