"""Products as sources: several files read as one raster, with what their metadata say."""

import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError
from rsretrieval.datasets._products import DRONE, Product, ProductKind, kind_of
from rsretrieval.datasets._sensors import (
    NOT_SURFACE,
    POLARISATIONS,
    USUAL_SIGMA_NOUGHT,
    Sensor,
    band_code,
    band_name,
    surface_bands,
)
from rsretrieval.datasets._stac import Band, Item, document_of
from rsretrieval.datasets.pixels._header import (
    WITH_OFFSET,
    Block,
    CameraPosition,
    Header,
    Rectangle,
    Source,
)
from rsretrieval.datasets.pixels._read_options import ReadOptions

# With the offset still in them, values below this would be a reflectance under -0.02.
_LEAST_SHIFTED, _MOST_BELOW = 800, 0.1
_TELLING_BANDS = ("red", "swir2")  # both are dark over water and vegetation
_PATCH = 128
_POLARISATION = re.compile(rf"(?<![a-z0-9])({'|'.join(POLARISATIONS)})(?![a-z0-9])")


class Layer(NamedTuple):
    """One band of a stack, and where it is stored. What is None is left to its file."""

    source: Source
    place: int  # among the bands of that file
    label: str
    scale: tuple[float, float] | None = None
    nodata: float | None = None

    def stated(self) -> tuple[float, float, float | None]:
        header, place = self.source.header, self.place
        own = (header.scales[place], header.offsets[place]) if header.scales else (1.0, 0.0)
        fill = header.nodata[place] if header.nodata else None
        return *(self.scale or own), self.nodata if fill is None else fill


def stack_product(
    path: str, product: Product, options: ReadOptions, open_file: Callable[[str], Source]
) -> Source:
    """Open a scene of one file a band."""
    sensor, kind = product.sensor(options.rules), product.kind
    stated = product.metadata if options.rules > 1 else None
    with ExitStack() as opened:
        layers = []
        for band, name in surface_bands(product.bands, sensor).items():
            source = open_file(product.bands[band])
            opened.callback(source.close)
            if source.header.count != 1:
                raise InputError(
                    f"{source.header.name} is named like one band of a scene, but has "
                    f"{source.header.count} bands. Rename it, or leave it out with --exclude."
                )
            # Whether a code has a leading zero helps to tell the sensor.
            padded = f"b0{band[1:]}"
            label = padded if name == band and padded in source.header.name.lower() else name
            layers.append(Layer(source, 0, label, stated.scales.get(band) if stated else None))
        stack = BandStack(path, layers, sensor)
        units = kind.units if kind else None
        if stated is None:
            is_level_1 = sensor and "landsat" in sensor.name and "_L1" in product.identity[1]
            units = "raw" if is_level_1 else None
        elif stated.scales and units == "raw":
            units = None
        elif kind is DRONE or isinstance(stack.header.georeference, CameraPosition):
            units = units or _camera_units(stack.header)
        used = (*product.bands.values(), *(stated.files if stated else ()))
        stack.header = replace(stack.header, units=units, files=used)
        if stated and stated.unsure:
            stack.check_offset(options)
        if stated and kind:
            stack.header = _with_radar(stack.header, kind, bool(stated.scales))
        stack.header = _with_family(stack.header, kind.family if kind else None)
        opened.pop_all()
    return stack


def stack_item(item: Item, options: ReadOptions, open_file: Callable[[str], Source]) -> Source:
    """Open the imagery of a STAC item."""
    kind = kind_of(item.id)
    sensor = kind.sensor if kind and not kind.one_file else None
    if len(item.assets) == 1 and not item.assets[0].bands:
        source = open_file(item.assets[0].path)
        source.header = describe_product(source.header, Product.of_file(item.assets[0].path))
        return source
    # Microsoft's items leave the offset in the values, and state only the baseline.
    baseline = str(item.properties.get("s2:processing_baseline", ""))
    shifted = re.fullmatch(r"0[4-9]\.\d\d", baseline) and options.rules > 1
    removed = any(
        k.endswith(":boa_offset_applied") and v is True for k, v in item.properties.items()
    )
    with ExitStack() as opened:
        layers = []
        for asset in item.assets:
            if len(item.assets) > 1 and _label(asset.bands[0], asset.key, sensor) in NOT_SURFACE:
                continue
            source = open_file(asset.path)
            opened.callback(source.close)
            if len(asset.bands) > source.header.count:
                raise InputError(
                    f"{item.path} lists {len(asset.bands)} bands in its asset {asset.key}, which "
                    f"has {source.header.count}. Correct the item."
                )
            for place, band in enumerate(asset.bands):
                label = _label(band, asset.key if len(item.assets) > 1 else "", sensor)
                scale = (1.0, -1000.0) if shifted and not any(source.header.offsets) else None
                if band.scale or band.offset is not None:
                    scale = band.scale or 1.0, band.offset or 0.0
                if scale and removed:
                    scale = scale[0], 0.0
                layers.append(Layer(source, place, label, scale, band.nodata))
        if len(item.assets) == 1:
            header = _with_layers(source.header, layers)
            source.header = describe_product(header, Product.of_file(item.assets[0].path))
            opened.pop_all()
            return source
        if not layers:
            raise InputError(f"{item.path} has only panchromatic and thermal bands.")
        stack = BandStack(item.path, layers, sensor)
        # A Level-1 item's scale gives radiance, if it has any.
        units = kind.units if kind and min(stack.header.scales) >= 0.01 else None
        stack.header = replace(
            stack.header, units=units, files=(document_of(item.path), *stack.header.files)
        )
        stack.check_offset(options)
        if kind:
            stack.header = _with_radar(stack.header, kind, False)
        has_scale = any(layer.scale for layer in layers)
        family = "STAC item" if has_scale else kind.family if kind else None
        stack.header = _with_family(stack.header, family)
        opened.pop_all()
    return stack


def describe_product(header: Header, product: Product) -> Header:
    """A single file's header, with what its name and its product's metadata add."""
    kind, sensor = product.kind, product.sensor(rules=2)
    if kind is None or header.indexed:
        return header
    if sensor is None:
        band = _POLARISATION.search(product.name.lower())
        if not (band and kind.family and header.count == 1):
            return header
        scale, offset = product.metadata.scales.get(band[1], (1.0, 0.0))
        header = replace(header, descriptions=(band[1],), units=header.units or kind.units)
        return _with_radar(replace(header, scales=(scale,), offsets=(offset,)), kind, scale != 1)
    if not kind.one_file:
        has_codes = any(map(band_code, header.descriptions))
        return replace(header, likely_sensor=sensor) if has_codes else header
    order = next((s.split() for s in sensor.stacks if len(s.split()) == header.count), None)
    # NAIP has 8 bits and Planet 16. A file of another depth was made from theirs.
    if order is None or (header.dtype == np.uint8) != (sensor.nodata is None) or header.units:
        return header
    header, stated = replace(header, sensor=sensor, units=kind.units), product.metadata
    if set(order) <= set(stated.scales):
        scales = tuple(stated.scales[code][0] for code in order)
        header = replace(header, scales=scales, units=None, files=(*header.files, *stated.files))
    return header if header.dtype == np.uint8 else replace(header, family=kind.title)


def _label(band: Band, key: str, sensor: Sensor | None) -> str:
    """Several bands can share a common name, as the three red edges do, so that comes last."""
    own = [text for text in (band.name, key) if text]
    codes = [code for text in own if (code := band_code(re.sub(r"^[A-Z]+_(?=B)", "", text)))]
    if sensor and codes and codes[0] in sensor.codes:
        return sensor.codes[codes[0]]
    if band.common_name == "rededge" and codes and codes[0] in ("b5", "b6", "b7"):
        return f"rededge{int(codes[0][1]) - 4}"
    names = map(band_name, (*own, band.common_name or ""))
    return next(filter(None, names), band.name or band.common_name or key)


def _with_layers(header: Header, layers: Sequence[Layer]) -> Header:
    """A file's header with what an item says of its first bands."""
    labels = [*header.descriptions] or [""] * header.count
    rest = (Layer(layers[0].source, place, "") for place in range(len(layers), header.count))
    scales, offsets, nodata = zip(*(layer.stated() for layer in (*layers, *rest)), strict=True)
    for layer in layers:
        labels[layer.place] = layer.label or labels[layer.place]
    return replace(
        header, descriptions=tuple(labels), scales=scales, offsets=offsets, nodata=nodata
    )


def _camera_units(header: Header) -> str | None:
    """A camera's counts depend on its exposure, and are no reflectance however small they are."""
    return "raw" if header.dtype == np.uint16 else None


def _with_radar(header: Header, kind: ProductKind, has_table: bool) -> Header:
    if kind.units != "amplitude" or "GRD" not in kind.title:
        return header
    if header.dtype.kind == "f":  # Someone has calibrated it already.
        return replace(header, units=None, scales=(1.0,) * header.count)
    scales = header.scales if has_table else (1 / USUAL_SIGMA_NOUGHT,) * header.count
    return replace(header, scales=scales, nodata=(0,) * header.count)


def _with_family(header: Header, family: str | None) -> Header:
    if family in ("Sentinel-2", "STAC item") and any(header.offsets):
        family += WITH_OFFSET
    return replace(header, family=family or None)


class BandStack:
    """Reads on the finest grid. Coarser pixels are repeated, so no fill leaks into a neighbour."""

    def __init__(self, path: str, layers: Sequence[Layer], sensor: Sensor | None) -> None:
        self._bands = [layer.source for layer in layers]
        headers = [band.header for band in self._bands]
        finest = max(headers, key=lambda header: header.width)
        for header in headers:
            if not _same_ground(header, finest):
                raise InputError(
                    f"{header.name} does not cover the same ground as {finest.name}. "
                    "Cut the bands of a scene to one extent, with gdalwarp for one."
                )
        scales, offsets, nodata = zip(*(layer.stated() for layer in layers), strict=True)
        self.header = replace(
            finest,
            name=path,
            count=len(headers),
            dtype=np.result_type(*(header.dtype for header in headers)),
            colours=(),
            descriptions=tuple(layer.label for layer in layers),
            nodata=nodata,
            scales=scales,
            offsets=offsets,
            sensor=sensor,
            held_bytes=sum(header.held_bytes for header in headers),
            files=tuple(header.name for header in headers),
        )

    def check_offset(self, options: ReadOptions) -> None:
        """Drop Sentinel-2's offset if the values show that a provider has applied it already."""
        header = self.header
        pairs = zip(header.scales, header.offsets, strict=True)
        if options.offset is not None or any(round(o / s) != -1000 for s, o in pairs if s):
            return
        names = header.descriptions
        for index in [i for i, name in enumerate(names) if name in _TELLING_BANDS] or [0]:
            values = np.concatenate([patch.ravel() for patch in _patches(self._bands[index])])
            values = values[values > 0]
            if values.size and np.mean(values < _LEAST_SHIFTED) > _MOST_BELOW:
                self.header = replace(header, offsets=(0.0,) * header.count)
                options.warn_once(
                    "offset",
                    f"The offset that is stated for {header.name} would make much of it negative, "
                    "so its provider has applied it already. It is not applied twice, here or in "
                    "scenes like it. Give --scale and --offset to decide for yourself.",
                )
                return

    def read(self, window: Rectangle, indexes: tuple[int, ...]) -> Block:
        blocks = [self._read_band(self._bands[index], window) for index in indexes]
        masks = [block.valid for block in blocks if block.valid is not None]
        values = np.concatenate([block.values for block in blocks], dtype=self.header.dtype)
        return Block(values, np.logical_and.reduce(masks) if masks else None)

    def close(self) -> None:
        for band in self._bands:
            band.close()

    def _read_band(self, band: Source, window: Rectangle) -> Block:
        if (band.header.width, band.header.height) == (self.header.width, self.header.height):
            return band.read(window, (0,))
        column, row, width, height = window
        columns = _under(column, width, band.header.width / self.header.width)
        rows = _under(row, height, band.header.height / self.header.height)
        left, top = int(columns[0]), int(rows[0])
        part = (left, top, int(columns[-1]) - left + 1, int(rows[-1]) - top + 1)
        values, valid = band.read(part, (0,))

        def enlarge(array: NDArray[Any]) -> NDArray[Any]:
            return array.take(columns - left, axis=-1).take(rows - top, axis=-2)

        return Block(enlarge(values), None if valid is None else enlarge(valid))


def _under(start: int, length: int, ratio: float) -> NDArray[np.intp]:
    """The coarse pixel under the centre of each fine one."""
    return ((np.arange(start, start + length) + 0.5) * ratio).astype(np.intp)


def _patches(band: Source) -> list[NDArray[Any]]:
    """Three pieces along the diagonal: each may cost a request, or the decoding of a block."""
    width, height = band.header.width, band.header.height
    if max(width, height) <= 4 * _PATCH:
        return [band.read((0, 0, width, height), (0,)).values]
    across, down = min(_PATCH, width), min(_PATCH, height)
    corners = ((int(at * (width - across)), int(at * (height - down))) for at in (0.1, 0.5, 0.9))
    return [band.read((*corner, across, down), (0,)).values for corner in corners]


def _same_ground(band: Header, finest: Header) -> bool:
    ours: Any = band.georeference
    theirs: Any = finest.georeference
    if getattr(ours, "transform", None) is None or getattr(theirs, "transform", None) is None:
        return abs(band.height - finest.height * band.width / finest.width) <= 1

    def corners(header: Header, transform: Any) -> NDArray[np.float64]:
        return np.reshape(transform[:6], (2, 3)) @ [[0, header.width], [0, header.height], [1, 1]]

    apart = np.abs(corners(band, ours.transform) - corners(finest, theirs.transform)).max()
    return bool(ours.crs == theirs.crs and apart < abs(ours.transform.determinant) ** 0.5)
