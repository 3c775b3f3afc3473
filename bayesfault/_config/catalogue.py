"""What every table of a model file has in common, and the table of a catalogue."""

from datetime import date, datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from bayesfault._readers.options import ReadOptions

Range = tuple[float, float]


class Section(BaseModel):
    """A table of a model file. Unknown keys and non-finite numbers are errors."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


class Selection(Section):
    """Keeps the records within every range given, ends included."""

    lon: Range | None = Field(None, description="West and east; it may cross the date line.")
    lat: Range | None = Field(None, description="South and north.")
    depth_km: Range | None = Field(None, description="Shallowest and deepest.")
    magnitude: Range | None = Field(None, description="Smallest and largest.")
    time: tuple[datetime | date, datetime | date] | None = Field(None, description="UTC.")
    segment: int | None = Field(None, description="One segment of a finite-fault file.")


class CatalogueSettings(ReadOptions, Section):
    """Mechanisms, tensors or normals, in any format that `read` knows."""

    kind: Literal["catalogue"] = Field("catalogue", description="The default kind.")
    path: str = Field(description="The file.")
    select: Selection = Field(Selection(), description="Which records to use.")
    positions: Literal["hypocentres", "model-plane"] | None = Field(
        None, description="Whether positions lie on the fault, or on an author's model plane."
    )
    tensile: bool = Field(False, description="The source opens rather than slips.")
    outliers: bool | None = Field(
        None, description="Allow events off the fault. Default for events."
    )
    bias_sd_deg: float | None = Field(
        None, ge=0, description="Prior of the mechanisms' shared rotation. Default 5 for events."
    )
    depth_offset_sd_km: float | None = Field(
        None,
        ge=0,
        description="Prior of the error in depth that all events share. Default: a quarter of "
        "their median depth, up to 7 km; beside GNSS or InSAR, all of it.",
    )
    epicentre_offset_sd_km: float | None = Field(
        None,
        ge=0,
        description="The same for their epicentres. Default: 3% of their spread, up to 10 km.",
    )
    location_sd_km: float = Field(0.0, ge=0, description="Location error where the file has none.")
    redundancy: float | None = Field(
        None,
        ge=1,
        description="Records per independent observation. Default: estimated for events; a "
        "tensor field samples a correlation length instead.",
    )
