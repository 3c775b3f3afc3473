"""The model file. A key that is left out is chosen from the data."""

from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from bayesfault._config.catalogue import CatalogueSettings, Range, Section, Selection
from bayesfault._config.event import Event, EventSettings
from bayesfault._config.geodesy import GnssSettings, InsarSettings
from bayesfault._config.prior_surface import PriorSurface
from bayesfault._config.waveforms import TeleseismicSettings
from bayesfault._readers.options import COLUMNS_HELP, Columns

FORMAT_VERSION = 3
Strike = Annotated[float, Field(ge=-360, le=720)]
Dip = Annotated[float, Field(ge=0, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=360)]
Latitude = Annotated[float, Field(ge=-90, le=90)]


class Guide(Section):
    """The rough attitude of the fault near one place. Guides are blended by distance."""

    lon: Longitude = Field(description="Degrees east.")
    lat: Latitude = Field(description="Degrees north.")
    depth_km: float | None = Field(None, description="Default: the depth of the origin.")
    strike_deg: Strike = Field(description="Strike there.")
    dip_deg: Dip = Field(description="Dip there.")


class Reference(Section):
    """The plane over which z is measured. The nodal plane nearer to it is taken as the fault."""

    strike_deg: Strike | None = Field(None, description="The plane dips to the right of it.")
    dip_deg: Dip | None = Field(None, description="From the horizontal.")
    lon: Longitude | None = Field(None, description="The origin; for waveforms, the hypocentre.")
    lat: Latitude | None = Field(None, description="The origin.")
    depth_km: float | None = Field(None, description="The origin, positive down.")
    guides: tuple[Guide, ...] = Field((), description="A reference normal that varies in space.")

    @model_validator(mode="after")
    def _whole(self) -> "Reference":
        if (self.strike_deg is None) != (self.dip_deg is None):
            raise ValueError("give strike_deg and dip_deg together")
        if len({value is None for value in (self.lon, self.lat, self.depth_km)}) > 1:
            raise ValueError("give lon, lat and depth_km together")
        return self


class Grid(Section):
    """The cells that carry potency, for waveforms and geodesy."""

    x_km: Range = Field(description="First and last cell centre along strike, from the origin.")
    y_km: Range = Field(description="First and last cell centre up dip, from the origin.")
    spacing_km: tuple[PositiveFloat, PositiveFloat] = Field(description="Cell size in x and y.")

    @model_validator(mode="after")
    def _two_cells(self) -> "Grid":
        for (first, last), spacing in zip((self.x_km, self.y_km), self.spacing_km, strict=True):
            if last - first < 0.99 * spacing:
                raise ValueError("each range must rise by at least one spacing")
        return self


class OtherPlane(Section):
    """The other nodal plane, where GNSS and InSAR do not rule it out. A run writes this table."""

    probability: float = Field(ge=0, le=1, description="That it is the fault.")
    in_band: bool = Field(True, description="Whether it is run too, and is in `predict`'s band.")
    reference: Reference = Field(description="Its reference plane.")
    grid: Grid = Field(description="Its cells.")


class Surface(Section):
    """The surface and its coupling to the potency."""

    kappa: PositiveFloat | Literal["auto"] = Field(
        "auto", description="How tightly nodal planes follow the surface, km⁻²."
    )
    coupling: Literal["conditional", "constrained"] | None = Field(
        None,
        description="Default: constrained, the joint model; conditional for a tensor field that "
        "is taken as given.",
    )
    field_coupling: Literal["conditional"] | None = Field(
        None, description="The default `coupling` if the table is a tensor field; for old files."
    )
    potency: Literal["tensors", "slip"] | None = Field(
        None,
        description="Free tensors, or slip on the fault. Default: slip with geodesy under the "
        "constrained coupling, else tensors.",
    )
    prior: Literal["bent-plane", "plane", "third-difference"] | None = Field(
        None,
        description="Of the surface. Default: bent-plane; third-difference under the "
        "conditional coupling. A plane is for comparison.",
    )
    energy: Literal["exact", "paper", "self-consistent"] = Field(
        "exact", description="The energy of the conditional coupling."
    )
    smoothing: PositiveFloat | Literal["auto", "none"] = Field(
        "auto", description="Learned; or the roughness τ of the third-difference prior, km⁻¹."
    )
    knot_spacing_km: tuple[PositiveFloat, PositiveFloat] | None = Field(
        None, description="In x and y. Default: 1.5 times the spacing of the data."
    )
    feedback: Literal["frozen", "linearised", "marginal", "exact"] | None = Field(
        None,
        description="How H follows the surface. Default: exact with geodesy, marginal for "
        "free tensors of waveforms under the constrained coupling, else frozen.",
    )

    @property
    def is_conditional(self) -> bool:
        """Whether the paper's coupling was asked for, before the data have been seen."""
        return (self.coupling or self.field_coupling) == "conditional"


class LogNormal(Section):
    """A hyperprior, given by `median` and `log_sd`. On σ², it has twice the `log_sd` of σ."""

    median: PositiveFloat = Field(description="In the units of the parameter.")
    log_sd: PositiveFloat = Field(description="Standard deviation of its natural logarithm.")


class Priors(Section):
    """Hyperpriors, each `{median = ..., log_sd = ...}`. A bare number fixes most of them."""

    sigma: LogNormal | PositiveFloat | None = Field(None, description="The noise of the data.")
    rho: LogNormal | PositiveFloat | None = Field(None, description="The size of the potency.")
    kappa: LogNormal | None = Field(None, description='Used where kappa is "auto".')
    roughness: LogNormal | None = Field(None, description="Of the third-difference prior.")
    scatter_km: LogNormal | None = Field(None, description="Of hypocentres about the surface.")
    strike_bend_deg: LogNormal | PositiveFloat | None = Field(
        None, description="How far the surface turns from its mean plane along strike, as an rms."
    )
    dip_bend_deg: LogNormal | PositiveFloat | None = Field(None, description="The same down dip.")
    bend_length_km: LogNormal | PositiveFloat | None = Field(
        None, description="The correlation length of its curvature."
    )
    tilt_length_km: LogNormal | NonNegativeFloat | None = Field(
        None,
        description="The correlation length of the errors of the tensors' planes; it may be 0.",
    )
    tilt_noise: LogNormal | PositiveFloat | None = Field(
        None, description="The part of that error which is independent from cell to cell."
    )
    shared_tilt: LogNormal | PositiveFloat | None = Field(
        None, description="The part of that error which every cell shares."
    )
    shared_rotation_deg: LogNormal | PositiveFloat | None = Field(
        None, description="The size of a further turn that all the tensors of waveforms share."
    )
    slip_correlation: LogNormal | PositiveFloat | None = Field(
        None, description="The correlation length of slip, over half the rupture's length."
    )
    model_error_scale: LogNormal | PositiveFloat | None = Field(
        None, description="The elastic model's smooth error, over each data set's model_error."
    )
    rough_error_scale: LogNormal | PositiveFloat | None = Field(
        None, description="Its rough error, likewise."
    )
    network_error_scale: LogNormal | PositiveFloat | None = Field(
        None, description="A shift of a whole GNSS network, over a typical station's error."
    )
    apparent_depth: LogNormal | PositiveFloat | None = Field(
        None, description="The depth at which slip acts on GNSS and InSAR, over its true depth."
    )
    undulation: NonNegativeFloat | None = Field(
        None, description="How far the fault strays from where its slip acts, times √κ."
    )
    undulation_per_depth: NonNegativeFloat | None = Field(
        None, description="How far it strays besides, as a share of its depth."
    )
    layering: NonNegativeFloat | None = Field(
        None,
        description="The effect of the elastic layers, over that of the stated or typical ones.",
    )
    slip_variation: LogNormal | PositiveFloat | None = Field(
        None, description="The standard deviation of slip, over its local mean."
    )

    @staticmethod
    def variable_of(key: str) -> str:
        """A key's name in the posterior."""
        return key.removesuffix("_km").removesuffix("_deg")

    def by_variable(self) -> dict[str, float | LogNormal]:
        return {self.variable_of(key): prior for key, prior in self if prior is not None}


class Pin(Section):
    """A point that the surface passes near: lon, lat and depth_km, or x_km, y_km and z_km."""

    lon: Longitude | None = Field(None, description="Degrees east.")
    lat: Latitude | None = Field(None, description="Degrees north.")
    depth_km: float | None = Field(None, description="Positive down.")
    x_km: float | None = Field(None, description="Along strike.")
    y_km: float | None = Field(None, description="Up dip.")
    z_km: float | None = Field(None, description="Off the reference plane.")
    sd_km: PositiveFloat = Field(description="Its uncertainty across the fault.")

    @model_validator(mode="after")
    def _one_position(self) -> "Pin":
        given = set(self.model_dump(exclude_none=True)) - {"sd_km"}
        if given not in ({"lon", "lat", "depth_km"}, {"x_km", "y_km", "z_km"}):
            raise ValueError("give lon, lat and depth_km, or x_km, y_km and z_km")
        return self


class TraceSettings(Section):
    """A mapped trace, or any line that lies on the fault."""

    path: str = Field(description="A table, GeoJSON, KML, KMZ, a shapefile or a GeoPackage.")
    sd_km: PositiveFloat = Field(1.0, description="Its uncertainty, where the file has none.")
    strands: tuple[int | str, ...] | None = Field(
        None, description="Those to use, by name, FIELD=VALUE or number from 1. Default: all."
    )
    columns: Columns | None = Field(None, description=COLUMNS_HELP)
    crs: str | None = Field(None, description="Such as EPSG:32611. It overrides the file's own.")
    sidecar_paths: tuple[str, ...] | None = Field(
        None, description="A shapefile's .shx, .dbf, .prj and .cpg. Default: those beside it."
    )


class Segment(Section):
    """One sheet of a fault that has several. It needs `reference` and `grid`, or `select`."""

    name: str = Field(pattern=r"^[A-Za-z0-9][\w-]*$", description="Also the folder of its run.")
    select: Selection | None = Field(
        None, description="Its own records. Default: each event may belong to any segment."
    )
    reference: Reference = Field(Reference(), description="Its own reference plane.")
    grid: Grid | None = Field(None, description="Its own cells; for a catalogue, its extent.")
    pins: tuple[Pin, ...] = Field((), description="Its own pins.")
    traces: tuple[TraceSettings, ...] = Field((), description="Its own traces.")


class Seam(Section):
    """Where two segments meet. Without a seam they are free to tear."""

    between: tuple[str, str] = Field(description="Two names. The first places the second.")
    kind: Literal["edge", "junction"] = Field(
        "edge", description="They continue one another, or the second ends against the first."
    )
    points: tuple[tuple[Longitude, Latitude, float], ...] = Field(
        min_length=1, description="Rough lon, lat and depth_km of places along the seam."
    )
    sd_km: PositiveFloat = Field(0.1, description="How far apart the two may be there.")


class Recipe(Section):
    """The iteration between potency and surface, for waveforms. Geodesy uses only `start_path`."""

    damping: float = Field(0.03, ge=0, description="λ⁻¹, with lengths in tenths of the fault's.")
    iterations: int | None = Field(
        None,
        ge=0,
        le=200,
        description="At most. Zero keeps the start. Default: "
        "until it settles under feedback marginal, else 10.",
    )
    starts: int = Field(1, ge=1, le=25, description="Further starts are tilted by 10° each way.")
    start_path: str | None = Field(None, description="Points on a curved starting surface.")


class Sampler(Section):
    """NUTS."""

    seed: int | None = Field(None, ge=0, lt=2**63, description="Default: drawn, and recorded.")
    chains: int = Field(4, ge=1, le=64, description="Independent chains.")
    draws: int | None = Field(
        None, ge=4, le=100_000, description="Per chain. Default: until converged, up to 4000."
    )
    tune: int | None = Field(
        None,
        ge=50,
        le=100_000,
        description="Warm-up draws per chain. Default: 300; 100 for free tensors under the "
        "constrained coupling.",
    )
    target_accept: float | None = Field(
        None,
        gt=0,
        lt=1,
        description="Raise it against divergences. Default: 0.95; 0.85 for slip, or under "
        "the conditional coupling.",
    )


DataSettings = Annotated[
    CatalogueSettings | TeleseismicSettings | GnssSettings | InsarSettings,
    Field(discriminator="kind"),
]


class Settings(Section):
    """A whole model file."""

    format_version: Literal[3] = Field(3, description="Of the model file. 1 and 2 are read too.")
    title: str = Field("", description="Heads the report.")
    data_origin: str = Field("", description="Where to get the data; shown when they are missing.")
    event: EventSettings | None = None
    prior_surface: PriorSurface | None = None
    reference: Reference = Reference()
    grid: Grid | None = None
    other_plane: OtherPlane | None = None
    surface: Surface = Surface()
    priors: Priors = Priors()
    recipe: Recipe = Recipe()
    sampler: Sampler = Sampler()
    data: tuple[DataSettings, ...] = ()
    pins: tuple[Pin, ...] = ()
    traces: tuple[TraceSettings, ...] = ()
    segments: tuple[Segment, ...] = ()
    seams: tuple[Seam, ...] = ()
    find_segments: bool | None = Field(
        None,
        description='Let the data choose the segments, as `segments = "auto"` does. Default: '
        "only where the fault turns too far for one sheet.",
    )

    @model_validator(mode="before")
    @classmethod
    def _auto_segments(cls, tables: Any) -> Any:
        if isinstance(tables, dict) and tables.get("segments") == "auto":
            return tables | {"segments": (), "seams": (), "find_segments": True}
        return tables

    @model_validator(mode="after")
    def _named_segments(self) -> "Settings":
        names = [segment.name for segment in self.segments]
        if len(set(names)) < len(names) or "inputs" in names:
            raise ValueError('each segment needs a name of its own, other than "inputs"')
        if any(len(set(seam.between) & set(names)) < 2 for seam in self.seams):
            raise ValueError("each seam must lie between two of the segments")
        has_plane = self.grid or self.other_plane or self.reference.strike_deg is not None
        if names and (has_plane or self.reference.guides):
            raise ValueError("with segments, give the reference plane and the grid under each one")
        if names and self.find_segments:
            raise ValueError("state the segments or have them found, not both")
        if len({segment.select is None for segment in self.segments}) > 1:
            raise ValueError("give `select` under every segment, or under none")
        return self

    @model_validator(mode="after")
    def _one_catalogue(self) -> "Settings":
        if sum(entry.kind == "catalogue" for entry in self.data) > 1:
            raise ValueError("a model takes one catalogue; join the files")
        return self

    @property
    def record(self) -> Event | None:
        """The event, once its file has been read."""
        return self.event if isinstance(self.event, Event) else None

    @property
    def catalogue(self) -> CatalogueSettings | None:
        return next((entry for entry in self.data if isinstance(entry, CatalogueSettings)), None)
