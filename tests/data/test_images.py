import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms

from rbo_lightning import DataError
from rbo_lightning.data import ImageFolder, Preprocessing
from rbo_lightning.data._files.images import _decode, _Reader, images_among, read_images
from rbo_lightning.data._files.listing import list_files
from tests.data.files import HTML, encoded, flat, write

RAMP = (np.arange(48).reshape(6, 8) * 5).astype(np.uint8)
GREY = Image.fromarray(RAMP)


def read_image(data, name, side=None):
    return _decode(data, name, _Reader(side, lambda: None).read)


def grey(data):
    return np.asarray(read_image(data, "picture").convert("L"), int)


@pytest.mark.parametrize(
    ("image", "format"),
    [
        *[(GREY.convert(mode), "PNG") for mode in ("L", "LA", "RGB", "RGBA", "P")],
        *[(GREY, format) for format in ("BMP", "GIF", "TIFF", "PPM")],
        *[(RAMP.astype(np.uint16) * 257, format) for format in ("PNG", "TIFF")],
        (RAMP.astype(np.int32) * 257, "PPM"),
        ((RAMP.astype(np.uint16) * 257).astype(">u2"), "TIFF"),
        (RAMP.astype(np.float32) / 255, "TIFF"),
        (GREY.convert("CMYK"), "TIFF"),
    ],
    ids=range(15),
)
def test_every_mode_gives_the_same_pixels(image, format):
    np.testing.assert_array_equal(grey(encoded(image, format)), RAMP)


def test_one_bit():
    np.testing.assert_array_equal(grey(encoded(RAMP > 99)), (RAMP > 99) * 255)


@pytest.mark.parametrize(("ink", "expected"), [(0, 255 - RAMP), (255, RAMP)], ids=["black", "white"])
def test_a_drawing_held_in_the_alpha_channel_is_visible(ink, expected):
    np.testing.assert_array_equal(grey(encoded(np.dstack([np.full_like(RAMP, ink)] * 3 + [RAMP]))), expected)


def test_a_transparent_palette_entry_is_paper():
    assert grey(encoded(GREY.convert("P"), transparency=0))[0, :2].tolist() == [255, 5]


@pytest.mark.parametrize("format", ["JPEG", "PNG", "TIFF", "WEBP"])
@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, 1), (8, 3)])
def test_exif_rotation(format, orientation, turns):
    exif = Image.Exif()
    exif[0x0112] = orientation
    options = {} if format == "TIFF" else {"quality": 100}
    data = encoded(np.rot90(RAMP, turns), format, exif=exif, **options)
    np.testing.assert_allclose(grey(data), RAMP, atol=4)


@pytest.mark.parametrize("side", [13_100, 60_000])
def test_too_many_pixels_are_refused_from_the_header(side):
    data = flat(0)
    header = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
    with pytest.raises(DataError, match="limit of 170,000,000 pixels"):
        grey(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:])


def test_floats_of_unknown_range_are_refused():
    with pytest.raises(DataError, match="from 0 to 235"):
        grey(encoded(RAMP.astype(np.float32), "TIFF"))


@given(st.sampled_from(["PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP"]), st.floats(0, 0.999))
def test_a_cut_image_is_refused_or_reads_right(format, share):
    data = encoded(GREY, format)
    try:
        pixels = grey(data[: int(share * len(data))])
    except DataError as error:
        assert "picture" in str(error)
    else:
        np.testing.assert_array_equal(pixels, grey(data))


def test_all_unreadable_images_are_named_at_once(tmp_path):
    heif = b"\0\0\0\x18ftypheic"
    write(
        tmp_path, {"a.png": flat(1), "b.png": encoded(GREY)[:50], "c.jpg": HTML, "d.png": b"", "e.HEIC": heif}
    )
    message = r"(?s)4 images.*b.png is truncated.*c.jpg is an HTML.*d.png is empty.*e.HEIC is a HEIF"
    with pytest.raises(DataError, match=message):
        read_images(list_files(tmp_path), np.asarray)


def test_a_large_jpeg_is_decoded_small_to_the_same_result(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    data = encoded(GREY.resize((1600, 1200)), "JPEG", exif=exif)
    assert read_image(data, "photo", side=28).size == (150, 200)
    prepare = Preprocessing(28, 1, crop=True)
    (pixels,) = read_images(list_files(write(tmp_path, {"photo.jpg": data})), prepare)
    np.testing.assert_allclose(pixels.astype(int), prepare(read_image(data, "photo")), atol=1)


def chunk(content):
    return struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))


def colour_png(pixels):
    """Pillow cannot write 16 bits a colour."""
    height, width, channels = pixels.shape
    header = struct.pack(">IIBBBBB", width, height, 16, {3: 2, 4: 6}[channels], 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels))
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR" + header) + chunk(b"IDAT" + rows) + chunk(b"IEND")


def colour_tiff(pixels, deflate):
    height, width, _ = pixels.shape
    strip = pixels.astype("<u2").tobytes()
    strip = zlib.compress(strip) if deflate else strip
    tags = {256: width, 257: height, 258: 16, 259: 8 if deflate else 1, 262: 2, 273: 122, 277: 3, 278: height}
    entries = [struct.pack("<HHII", tag, 4, 1, value) for tag, value in (tags | {279: len(strip)}).items()]
    return b"II*\0" + struct.pack("<IH", 8, len(entries)) + b"".join(entries) + bytes(4) + strip


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("bits", [8, 10, 12, 16])
@pytest.mark.parametrize(
    "save",
    [
        encoded,
        lambda x: encoded(x, "TIFF"),
        lambda x: colour_png(np.dstack([x] * 3)),
        lambda x: colour_png(np.dstack([x, x, x, np.full_like(x, 65535)])),
        lambda x: colour_tiff(np.dstack([x] * 3), deflate=False),
        lambda x: colour_tiff(np.dstack([x] * 3), deflate=True),
    ],
    ids=range(6),
)
def test_16_bit_files_are_scaled_by_the_depth_of_their_set(tmp_path, bits, save):
    wanted = np.stack([RAMP // 4, RAMP])  # the dark image stays darker
    deep = np.rint(wanted * ((2**bits - 1) / 255)).astype(np.uint16)
    files = list_files(write(tmp_path, {f"{n}.png": save(x) for n, x in enumerate(deep)}))
    np.testing.assert_array_equal(read_images(files, lambda x: np.asarray(x.convert("L"))), wanted)


def test_a_narrow_range_is_stretched_and_a_crushed_image_is_named(tmp_path):
    ramp = np.arange(256, dtype=np.uint16).reshape(16, 16)
    write(tmp_path, {"thermal.png": encoded(29_000 + 2 * ramp)})
    np.testing.assert_array_equal(read_images(list_files(tmp_path), np.asarray)[0], ramp)
    write(tmp_path, {"full.png": encoded(257 * ramp)})
    with pytest.warns(match=r"lose most of their detail[^/]*\S*thermal.png\. "):
        read_images(list_files(tmp_path), np.asarray)


def test_images_are_known_by_content_and_other_files_are_named(tmp_path):
    write(tmp_path, {"a.png": flat(1), "b": flat(2), "c.jpg_large": flat(3, format="JPEG"), "d.dcm": b"DICM"})
    with pytest.warns(match=r"not images, so they are left out: \S*d.dcm\.$"):
        assert [file.name for file in images_among(list_files(tmp_path))] == ["a.png", "b", "c.jpg_large"]


@pytest.mark.parametrize("format", ["TIFF", "GIF"])
def test_later_pages_are_named_also_when_the_cache_answers(tmp_path, format):
    pages = encoded(GREY, format, save_all=True, append_images=[GREY.rotate(180)])
    write(tmp_path, {"a/scan.tif": pages, "b/1.png": flat(1)})
    for _ in range(2):
        with pytest.warns(match=r"first page.*scan.tif"):
            ImageFolder(tmp_path, val_episodes=0, test_episodes=0).setup()


def exif(*entries):
    """A directory of (tag, type, count, value), as in EXIF and TIFF."""
    packed = b"".join(struct.pack("<HHI4s", *entry) for entry in entries)
    return b"II*\0" + struct.pack("<IH", 8, len(entries)) + packed + bytes(4)


def with_segment(jpeg, marker, content):
    return jpeg[:2] + struct.pack(">BBH", 0xFF, marker, len(content) + 2) + content + jpeg[2:]


def with_chunk(png, content, last=False):
    place = len(png) - 12 if last else 33
    return png[:place] + content + png[place:]


TURNED, INCHES = (274, 3, 1, b"\6"), (296, 3, 1, b"\2")


@pytest.mark.parametrize("format", ["JPEG", "PNG", "WEBP"])
@pytest.mark.parametrize(
    "entries",
    [
        [TURNED, (282, 2, 3, b"72")],
        [TURNED, (282, 2, 2, b"7"), INCHES],
        [TURNED, (282, 1, 1, b"7"), INCHES],
        [TURNED, (34665, 4, 1, b"\xff\xff\xff")],
        [(274, 2, 2, b"6")],
    ],
    ids=["text", "letter", "byte", "pointer", "turn as text"],
)
def test_a_turn_is_obeyed_among_malformed_tags(format, entries):
    data = encoded(np.rot90(RAMP), format, exif=b"Exif\0\0" + exif(*entries), quality=100)
    np.testing.assert_allclose(grey(data), RAMP, atol=4)


JPEG, PNG = encoded(RAMP, "JPEG", quality=100), encoded(RAMP)
LONG_TEXT = chunk(b"zTXtnote\0\0" + zlib.compress(bytes(2**21)))


@pytest.mark.parametrize(
    "data",
    [
        with_segment(JPEG, 0xE1, b"Exif\0\0junk"),
        with_segment(JPEG, 0xE0, b"JFIF"),
        with_segment(JPEG, 0xE2, b"ICC_PROFILE\0"),
        with_segment(JPEG, 0xE2, b"ICC_PROFILE\0\1\1junk"),
        with_segment(JPEG, 0xED, b"Photoshop 3.0\08BIM\3\xed"),
        with_chunk(PNG, chunk(b"eXIfjunk")),
        with_chunk(PNG, chunk(b"pHYs1")),
        with_chunk(PNG, chunk(b"tEXta\0b")[:-4] + bytes(4)),
        with_chunk(PNG, LONG_TEXT),
        with_chunk(PNG, LONG_TEXT, last=True),
        encoded(RAMP, "TIFF", tiffinfo={40965: 2**20}),
    ],
    ids=range(11),
)
def test_malformed_metadata_does_not_veto_a_picture(data):
    np.testing.assert_allclose(grey(data), RAMP, atol=2)


def tiff(pixels, tags):
    """One strip, or one for each plane of pixels of the shape (3, height, width)."""
    planes, size = len(pixels) if pixels.ndim == 3 else 1, pixels.itemsize * RAMP.size
    plain = {256: 8, 257: 6, 258: 8 * pixels.itemsize, 262: 1, 273: 212, 277: planes, 279: size}
    tags = plain | tags | ({273: 200} if planes > 1 else {})
    entries = [(tag, 4, planes if tag == 273 else 1, struct.pack("<I", tags[tag])) for tag in sorted(tags)]
    return (
        exif(*entries).ljust(200, b"\0")
        + struct.pack("<3I", 212, 212 + size, 212 + 2 * size)
        + pixels.tobytes()
    )


DEEP = RAMP.astype("<u2") * 257


@pytest.mark.parametrize(
    "data",
    [
        tiff(255 - RAMP, {262: 0}),
        tiff(65535 - DEEP, {262: 0}),
        tiff(1 - RAMP.astype("<f4") / 255, {262: 0, 339: 3}),
        tiff(np.stack([np.rint(RAMP * (4095 / 255)).astype("<u2")] * 3), {262: 2, 284: 2}),
    ],
    ids=["white is zero", "in 16 bits", "in floats", "planes of 12 bits"],
)
def test_tags_that_say_how_pixels_are_stored_are_obeyed(data):
    np.testing.assert_array_equal(grey(data), RAMP)


def test_negative_bytes_are_not_taken_for_bright_ones():
    with pytest.raises(DataError, match="from -126 to 125"):
        grey(tiff(RAMP, {339: 2}))


def test_a_transparent_value_of_16_bits_is_paper():
    assert grey(with_chunk(encoded(DEEP), chunk(b"tRNS" + struct.pack(">H", 5 * 257))))[0, :3].tolist() == [
        0,
        255,
        10,
    ]


@pytest.mark.parametrize("format", ["PNG", "TIFF", "WEBP"])
def test_a_colour_profile_is_obeyed(format):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    blue_first = srgb.replace(b"rXYZ", b"????").replace(b"bXYZ", b"rXYZ").replace(b"????", b"bXYZ")
    colours = np.dstack([RAMP, RAMP // 2, 255 - RAMP])
    for profile, expected in ((srgb, colours), (blue_first, colours[..., ::-1])):
        found = read_image(encoded(colours, format, icc_profile=profile, lossless=True), "picture")
        np.testing.assert_allclose(np.asarray(found, int), expected, atol=1)


@pytest.mark.parametrize(("gamma", "exponent"), [(45455, 1), (100_000, 1 / 2.2)])
def test_a_pngs_gamma_is_obeyed(gamma, exponent):
    data = with_chunk(PNG, chunk(b"gAMA" + struct.pack(">I", gamma)))
    np.testing.assert_allclose(grey(data), 255 * (RAMP / 255) ** exponent, atol=0.5)
