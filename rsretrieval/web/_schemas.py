"""What the routes take and give. The OpenAPI description is made from these."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

_MOST_VALUES = 100


def numbers(text: str) -> tuple[float, ...]:
    return tuple(map(float, text.split(",")))


def _spelled(names: str) -> AfterValidator:
    def check(text: str) -> str:
        try:
            if len(numbers(text)) == len(names.split(",")):
                return text
        except ValueError:
            pass
        raise ValueError(f"{text!r} is not {names}: numbers with commas between them")

    return AfterValidator(check)


def _several(description: str) -> Any:
    return Field([], max_length=_MOST_VALUES, description=f"{description} Can be repeated.")


BoxText = Annotated[str, _spelled("W,S,E,N")]
Box = Annotated[
    list[float] | None,
    Field(description="West, south, east and north in WGS84. West above east crosses 180."),
]


class Parameters(BaseModel):
    # A misspelt filter must not pass as no filter.
    model_config = ConfigDict(extra="forbid")


class Conditions(Parameters):
    label: list[str] = _several("Only scenes with one of these labels.")
    since: str | None = Field(None, description="Only scenes from this day, month or year on.")
    until: str | None = Field(None, description="Only scenes up to the end of this one.")
    where: list[str] = _several("A condition on a column, as in country=Spain or cloud<10.")

    def filters(self) -> dict[str, Any]:
        """As `Catalog.search` takes them."""
        return self.model_dump(include={"since", "until", "where"}) | {"label": self.label or None}


class Filters(Conditions):
    bbox: BoxText | None = Field(None, description="Only scenes that touch W,S,E,N, in degrees.")

    def filters(self) -> dict[str, Any]:
        return super().filters() | {"bbox": self.bbox and numbers(self.bbox)}


class SampleParameters(Filters):
    count: int = Field(24, ge=1, le=1000, description="The most scenes to give.")
    seed: int | None = Field(None, ge=0, description="The same seed gives the same scenes.")


class SearchParameters(Filters):
    k: int = Field(10, ge=1, le=1000, description="The number of hits.")
    like: list[str] = _several("The id of a further scene to be near.")
    unlike: list[str] = _several("The id of a scene to be far from.")
    exclude_source: bool = Field(False, description="Leave out tiles of the query's own image.")
    exclude_overlap: bool = Field(
        False, description="Leave out tiles that overlap the query or a better hit."
    )
    format: Literal["json", "csv", "geojson"] = Field("json", description="How to give the hits.")


class SceneSearchParameters(SearchParameters):
    id: str | None = Field(None, description="The scene to search by.")
    at: Annotated[str, _spelled("LON,LAT")] | None = Field(
        None, description="Or the scene at LON,LAT."
    )


class UploadSearchParameters(SearchParameters):
    sensor: str | None = Field(None, description="The image's sensor, if not the index's.")
    bands: str | None = Field(None, description="The image's bands, as in red,green,blue.")


class SuggestParameters(Filters):
    k: int = Field(20, ge=1, le=1000, description="The number of scenes to suggest.")


class FindParameters(Filters):
    threshold: float | None = Field(
        None, ge=0, le=1, description="The least score. By default the model chooses it."
    )
    k: int = Field(20, ge=0, le=1000, description="The most hits to give as JSON.")
    format: Literal["json", "csv", "geojson", "geoparquet"] = Field(
        "json", description="JSON gives a summary, and the others the whole layer."
    )
    merge: bool = Field(False, description="Join touching tiles into one polygon.")


class MarksParameters(Parameters):
    format: Literal["json", "csv"] = Field("json", description="How to give the marks.")


class ThumbnailParameters(Parameters):
    id: str = Field(description="A scene's id.")
    size: int = Field(256, ge=16, le=1024, description="The longest side, at most, in pixels.")
    surroundings: bool = Field(False, description="Show a tile within the tiles around it.")


class MapParameters(Conditions):
    view: BoxText = Field("-180,-90,180,90", description="The edges, as W,S,E,N in degrees.")
    width: int = Field(512, ge=32, le=1024, description="In pixels.")
    height: int = Field(256, ge=32, le=1024, description="In pixels.")
    projection: Literal["degrees", "mercator"] = Field(
        "degrees", description="Whether latitude runs evenly, or as in Web Mercator."
    )
    layer: Literal["footprints", "imagery"] = Field("footprints", description="What to draw.")
    found: str | None = Field(None, description="Draw the layer that /api/find gave this key.")
    threshold: float | None = Field(None, ge=0, le=1, description="That layer's least score.")
    skip: int = Field(0, ge=0, description="Scenes of the imagery that earlier pictures drew.")


class Marks(Parameters):
    like: list[str] = Field([], description="The ids of scenes of the wanted kind.")
    unlike: list[str] = Field([], description="The ids of scenes of other kinds.")


class UploadLimits(BaseModel):
    bytes: int
    pixels: int


class Index(BaseModel):
    name: str
    key: str = Field(description="The same whenever this file is served.")
    scenes: int
    dimension: int
    metric: str
    encoder: str | None = Field(description="Null for others' embeddings, which take no image.")
    labels: list[str]
    columns: list[str] = Field(description="What `where` can name.")
    dated: bool = Field(description="Whether `since` and `until` apply.")
    bbox: Box
    upload: UploadLimits
    blue_marble: bool = Field(description="Whether /static/blue-marble.jpg is served.")
    basemap: str | None = Field(description="The XYZ base map that the server was given.")


class Scene(BaseModel):
    id: str
    path: str | None = Field(description="The source image, on the server.")
    window: list[int] | None = Field(description="Column, row, width and height in its pixels.")
    label: str | None
    bbox: Box
    attributes: dict[str, Any]


class Sample(BaseModel):
    total: int = Field(description="How many scenes pass the filters.")
    scenes: list[Scene]


class Hit(Scene):
    rank: int
    distance: float | None


class Result(BaseModel):
    query: str
    hits: list[Hit]
    warnings: list[str]
    preview: str | None = Field(description="An uploaded image as it was read, as a data URL.")


class Layer(BaseModel):
    key: str = Field(description="Names the layer to /api/map, until newer layers displace it.")
    count: int = Field(description="How many scenes reach the threshold.")
    threshold: float
    suggested_threshold: float = Field(description="The threshold that the model chose.")
    counts: list[int] = Field(description="The count at each threshold from 0 to 1, by 0.01.")
    hits: list[Hit] = Field(description="The best of them, each with a `score`.")
    warnings: list[str]


class Problem(BaseModel):
    detail: str = Field(description="The cause and the remedy.")
