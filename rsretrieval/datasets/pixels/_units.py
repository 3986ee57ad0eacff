"""From stored values to the units of Pixels. One decision holds for all windows of a file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import InputError
from rsretrieval.datasets._sensors import POLARISATIONS, RGB, SPECTRAL_BANDS
from rsretrieval.datasets.pixels._bands import Selection
from rsretrieval.datasets.pixels._header import Header, Units
from rsretrieval.datasets.pixels._read_options import ReadOptions

Floats = NDArray[np.float64]
Sample = Callable[[], Floats]  # some stored values that hold data, as (bands, n); read on demand

REFLECTANCE_ONE = 10_000
_GRID = 512  # scaled values are rounded to 1/512, so that 0.1234 and 1234 come out the same
_BEYOND_REFLECTANCE = 20_000
_LANDSAT_BLACK = 7000  # Collection 2 stores no reflectance below about this
_DECIBELS = {"power": 10, "amplitude": 20}
_FAINTEST_DECIBELS = -50.0  # far below any radar's noise


@dataclass(frozen=True)
class Calibration:
    units: Units
    scales: Floats | None = None  # one a band; None leaves the values as they are
    offsets: Floats | None = None
    rounded: bool = False  # only where the range is known, so that small values are not lost
    radar: str | None = None  # "power" or "amplitude", which become decibels

    def apply(self, values: NDArray[Any]) -> NDArray[np.float32]:
        data = self._scaled(values)
        if self.radar:
            factor = _DECIBELS[self.radar]
            data = factor * np.log10(np.maximum(data, 10 ** (_FAINTEST_DECIBELS / factor)))
        return data

    def _scaled(self, values: NDArray[Any]) -> NDArray[np.float32]:
        if self.scales is None or self.offsets is None:
            return values.astype(np.float32, order="C")
        scaled = values * self.scales[:, None, None] + self.offsets[:, None, None]
        if self.rounded:
            scaled = np.rint(scaled * _GRID) / _GRID
        return np.asarray(scaled, np.float32, order="C")


def calibrate(
    header: Header, selection: Selection, options: ReadOptions, sample: Sample
) -> Calibration:
    explicit = options.scale is not None or options.offset is not None
    told = options.units or (None if explicit else header.units)
    scales, offsets = _stated_scale(header, selection, options)
    stated = explicit or bool((scales != 1).any() or offsets.any())

    def calibration(units: Units, gain: float = 1.0) -> Calibration:
        if (scales * gain == 1).all() and not offsets.any():
            return Calibration(units)
        return Calibration(units, scales * gain, offsets * gain, units != "unknown" or gain != 1)

    if radar := _radar_measure(header, selection, options, told, sample):
        return replace(calibration("unknown"), radar=radar)
    if told == "raw":
        return calibration("unknown")
    if told == "picture":
        return calibration("picture", 1 if stated else 255 / _assumed_white(header, sample))
    if not told and not stated and (white := _evident_white(header, selection, options, sample)):
        return calibration("picture", 255 / white)

    sensor = selection.sensor
    if sensor and sensor.scale != 1 and not stated and _holds_counts(header, options, sample):
        scales, offsets = scales * sensor.scale, offsets + sensor.offset
    spectral = set(selection.names) & set(SPECTRAL_BANDS)
    # Red, green and blue alone may only say how a viewer is to show the bands.
    by_name = spectral and (selection.declared or spectral - set(RGB))
    known = told or explicit or sensor or (spectral and stated)
    units: Units = "unknown"
    if known or (by_name and _may_be_reflectance(selection, options, sample())):
        units = "reflectance"
    elif len(selection.names) < len(RGB):  # heights or radar, whose size says nothing
        return calibration(units)
    if header.dtype.kind == "f":
        fractions = _are_fractions(sample() * scales[:, None] + offsets[:, None])
    else:
        fractions = np.abs(scales).min() < 0.01
    return calibration(units, REFLECTANCE_ONE if fractions else 1)


def _radar_measure(
    header: Header, selection: Selection, options: ReadOptions, told: str | None, sample: Sample
) -> str | None:
    """Providers deliver backscatter on three scales, which are comparable only in decibels."""
    if told is not None or options.rules == 1:
        return told if told in _DECIBELS else None
    explicit = options.scale is not None or options.offset is not None
    if explicit or header.dtype.kind != "f" or not set(selection.names) <= set(POLARISATIONS):
        return None
    values = sample()
    # Noise removal leaves a few powers just below zero; decibels lie far below it.
    return "power" if values.size and -1 < np.percentile(values, 10) < 1 else None


def _stated_scale(
    header: Header, selection: Selection, options: ReadOptions
) -> tuple[Floats, Floats]:
    ones, indexes = np.ones(len(selection.indexes)), list(selection.indexes)
    if options.scale is None and options.offset is None:
        if not header.scales:
            return ones, 0 * ones
        return np.array(header.scales)[indexes], np.array(header.offsets)[indexes]
    offset = options.offset or 0.0
    if options.scale is None and 0 < abs(offset) < 1 and header.dtype.kind != "f":
        raise InputError(
            f"{header.name} holds whole numbers, so --offset {offset:g} needs its --scale too: "
            "values are stored * scale + offset."
        )
    return ones * (options.scale or 1.0), ones * offset


def _evident_white(
    header: Header, selection: Selection, options: ReadOptions, sample: Sample
) -> float | None:
    """The stored value of white, if the values can only be those of a picture."""
    if header.dtype == np.uint8:
        return 255
    colour = selection.names in (RGB, ("band1", "band2", "band3"))
    grey = selection.names == ("band1",) and header.dtype == np.uint16
    if selection.sensor or not (colour or grey):
        return None
    values = sample()
    if not values.any() or values.min() < 0:
        return None
    if header.dtype == np.uint16:
        if not (values % 256).any():
            return 255 * 256
        if not (values % 257).any() or _fills_sixteen_bits(header, options, values):
            return 65535
    if colour and values.max() <= 1 and header.dtype.kind == "f":
        return 1 if _are_whole(values * 255) else None
    # Named whole-number bands this dark are rather clear water in reflectance.
    may_be_water = selection.declared and header.dtype.kind != "f"
    return (
        255 if colour and not may_be_water and values.max() <= 255 and _are_whole(values) else None
    )


def _fills_sixteen_bits(header: Header, options: ReadOptions, values: Floats) -> bool:
    if options.rules == 1:
        return bool(np.percentile(values, 99) > _BEYOND_REFLECTANCE)
    # Clouds lift a satellite's counts as high, so brightness says nothing of a located raster.
    # Nor do counts come near black, as the shadows of a picture do.
    darkest, brightest = np.percentile(values, (1, 99))
    shown = header.is_picture or header.georeference is None
    return bool(shown and brightest > _BEYOND_REFLECTANCE and (header.is_picture or darkest < 4000))


def _assumed_white(header: Header, sample: Sample) -> float:
    if header.dtype == np.uint8:
        return 255
    values = sample()
    if header.dtype.kind == "f":
        return 1 if values.max(initial=0) <= 2 else 255
    if values.max(initial=0) <= 255:
        return 255
    return 65535 if (values % 256).any() else 255 * 256


def _holds_counts(header: Header, options: ReadOptions, sample: Sample) -> bool:
    """Whether a sensor's scale is still to be applied: exports often keep only its band names."""
    if header.dtype == np.uint16 and (options.sensor or header.sensor):
        return True
    values = sample()
    if not values.size:
        return False
    # Under cloud the visible bands are as bright as counts, but not every band is.
    middle = np.median(values) if options.rules == 1 else np.median(values, axis=1).min()
    return bool(middle > _LANDSAT_BLACK)


def _may_be_reflectance(selection: Selection, options: ReadOptions, values: Floats) -> bool:
    if not values.size:
        return True
    # Not even snow or cloud is this bright in the shortwave infrared; unscaled Landsat is.
    unscaled = "swir2" in selection.names and np.percentile(values, 1) > _LANDSAT_BLACK
    share = 75 if options.rules == 1 else 5  # so that clouds cannot tip it
    return not unscaled and bool(np.percentile(values, share) < _BEYOND_REFLECTANCE)


def _are_fractions(values: Floats) -> bool:
    """Whether reflectance runs from 0 to 1. Glints and quality bands may lie far above."""
    sizes = np.abs(values[values != 0])
    if not sizes.size or (sizes.max() > 1 and _are_whole(sizes)):
        return False
    return bool(np.percentile(sizes, 75) <= 2)


def _are_whole(values: Floats) -> bool:
    return bool(np.abs(values - np.rint(values)).max() < 1e-4)
