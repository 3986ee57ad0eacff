"""Miniature products with the names and metadata of real downloads, all of the same ground."""

import numpy as np
import rasterio
from PIL import ExifTags, Image

from support.pixel_files import as_image, noise, write_picture, write_raster

SIDE = 24
MSI = {
    "B01": "coastal",
    "B02": "blue",
    "B03": "green",
    "B04": "red",
    "B05": "rededge1",
    "B08": "nir",
    "B8A": "nir_narrow",
    "B11": "swir1",
    "B12": "swir2",
}
OLI = dict(enumerate(("coastal", "blue", "green", "red", "nir_narrow", "swir1", "swir2"), 1))
TM = {1: "blue", 2: "green", 3: "red", 4: "nir", 5: "swir1", 7: "swir2"}


def ground(band, place=0):
    """One band's reflectance x 10,000, as (1, height, width)."""
    seed = [place, *band.encode()]
    return noise(1, SIDE, SIDE, 100, 1500 + 900 * place, "uint16", seed)


def assert_ground(pixels, bands, place=0, atol=0):
    assert (sorted(pixels.bands), pixels.units) == (sorted(bands), "reflectance")
    expected = np.concatenate([ground(band, place) for band in pixels.bands])
    np.testing.assert_allclose(pixels.data, expected, atol=atol)


def located(path, values, metres=10, **profile):
    grid = rasterio.Affine(metres, 0, 500_000, 0, -metres, 5_000_000)
    if path.suffix == ".jp2":
        profile |= {"driver": "JP2OpenJPEG", "reversible": "YES", "quality": 100}
    return write_raster(path, values, crs="EPSG:32633", transform=grid, **profile)


def stack(bands, place=0):
    return np.concatenate([ground(band, place) for band in bands])


def classes(path):
    return located(path, noise(1, SIDE, SIDE, high=9))


def colours(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    write = located if path.suffix in (".tif", ".jp2") else write_picture
    return write(path, noise(3, SIDE, SIDE))


def sentinel2_xml(day, offset, level="2A"):
    kind = "BOA" if level == "2A" else "RADIO"
    full = "BOA_QUANTIFICATION_VALUE" if level == "2A" else "QUANTIFICATION_VALUE"
    listed = (f'<{kind}_ADD_OFFSET band_id="{n}">{offset}</{kind}_ADD_OFFSET>' for n in range(13))
    return (
        f'<n1:Product xmlns:n1="urn:product"><PRODUCT_START_TIME>{day}T10:15:59Z'
        f"</PRODUCT_START_TIME><{full}>10000</{full}>{''.join(listed) if offset else ''}"
        "<n1:Quality><Cloud_Coverage_Assessment>12.5</Cloud_Coverage_Assessment></n1:Quality>"
        "</n1:Product>"
    )


def sentinel2(folder, day="2023-06-01", offset=-1000, level="2A", place=0):
    time = f"{day.replace('-', '')}T101559"
    safe = folder / f"S2B_MSIL{level}_{time}_N0{509 if offset else 300}_R065_T33TWK_{time}.SAFE"
    granule = safe / f"GRANULE/L{level}_T33TWK_A032000_{time}"
    pattern = "R10m/T33TWK_{}_{}_10m.jp2" if level == "2A" else "T33TWK_{}_{}.jp2"
    for code, band in MSI.items():
        located(granule / "IMG_DATA" / pattern.format(time, code), ground(band, place) + -offset)
    colours(granule / "IMG_DATA" / pattern.format(time, "TCI"))
    classes(granule / "QI_DATA/MSK_DETFOO_B02.jp2")
    (safe / f"MTD_MSIL{level}.xml").write_text(sentinel2_xml(day, offset, level))
    return safe


def mtl_groups(numbers, level):
    def factors(scale, offset):
        terms = (("MULT", scale), ("ADD", offset))
        return {f"REFLECTANCE_{term}_BAND_{n}": value for n in numbers for term, value in terms}

    stated = {"DATE_ACQUIRED": "2023-06-02", "CLOUD_COVER": "3.25", "SUN_ELEVATION": "30.0"}
    surface = {"LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": factors("2.75e-05", "-0.2")}
    top = {"LEVEL1_RADIOMETRIC_RESCALING": factors("2.0000E-05", "-0.100000")}
    return {"IMAGE_ATTRIBUTES": stated} | (surface if level == 2 else {}) | top


def mtl_text(groups):
    lines = ["GROUP = LANDSAT_METADATA_FILE"]
    for name, values in groups.items():
        lines += [f" GROUP = {name}", *(f"  {k} = {v}" for k, v in values.items())]
        lines += [f" END_GROUP = {name}"]
    return "\n".join([*lines, "END_GROUP = LANDSAT_METADATA_FILE", "END"])


def landsat(folder, satellite="LC09", bands=OLI, level=2, place=0):
    name = f"{satellite}_{'L2SP' if level == 2 else 'L1TP'}_190026_20230602_20230604_02_T1"
    for number, band in bands.items():
        values = ground(band, place)
        # At Level 1 the sun stands at 30 degrees, and so gives half of its light.
        counts = (values + 2000) / 0.275 if level == 2 else (values / 2 + 1000) / 0.2
        file = f"{name}_{'SR_' * (level == 2)}B{number}.TIF"
        located(folder / file, np.rint(counts).astype("uint16"))
    classes(folder / f"{name}_QA_PIXEL.TIF")
    colours(folder / f"{name}_thumb_small.jpeg")
    (folder / f"{name}_MTL.txt").write_text(mtl_text(mtl_groups(bands, level)))
    return folder / name


def hls(folder, sensor="S30", day=152, place=0):
    name = f"HLS.{sensor}.T33TWK.2023{day}T101559.v2.0"
    codes = MSI if sensor == "S30" else {f"B0{number}": band for number, band in OLI.items()}
    for code, band in codes.items():
        path = folder / f"{name}.{code}.tif"
        located(path, ground(band, place).astype("int16"), nodata=-9999, scales=[0.0001])
        with rasterio.open(path, "r+") as file:
            file.update_tags(cloud_coverage="7")
    classes(folder / f"{name}.Fmask.tif")
    classes(folder / f"{name}.SZA.tif")
    colours(folder / f"{name}.jpg")
    return folder / name


def photo(path, values=None, gps=("S", (33.0, 51.0, 36.0), "W", (70.0, 30.0, 0.0))):
    tags = Image.Exif()
    tags[ExifTags.IFD.Exif] = {ExifTags.Base.DateTimeOriginal: "2022:03:04 09:10:11"}
    tags[ExifTags.IFD.GPSInfo] = dict(enumerate(gps, 1))
    path.parent.mkdir(parents=True, exist_ok=True)
    as_image(noise() if values is None else values).save(path, exif=tags.tobytes())
    return path
