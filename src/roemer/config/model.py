"""The config's model. Its reference in the manual is generated from this."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from roemer.bank.request import BankRequest
from roemer.dedisperse.settings import DmSettings
from roemer.fold.settings import FoldSettings
from roemer.formats.observation.overrides import HeaderSettings
from roemer.grow.settings import GrowSettings
from roemer.population.settings import ReceiverSettings
from roemer.rfi.settings import RfiSettings
from roemer.search.settings import SearchSettings
from roemer.settings import Settings
from roemer.sift.settings import SiftSettings

MAX_SEARCHES = 100

SearchName = Annotated[str, Field(min_length=1, max_length=100, pattern=r"^[^\x00-\x1f\x7f]+$")]
SlurmName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_][A-Za-z0-9_.,+-]*$")]


class SearchConfig(BankRequest, SearchSettings, GrowSettings):
    """One search: a bank of orbits, and how it is applied."""

    @property
    def grows(self) -> bool:
        return self.orbit == "any" or bool(self.grow_from_segments)

    @property
    def keeps_near_par(self) -> bool:
        """In spin and DM. A search that grows takes only the orbit from it."""
        return bool(self.par) and not self.grow_from_segments

    @property
    def only_grows(self) -> bool:
        """Whether its spins span under an octave, where a bank would cost more than growth."""
        longest_ms, shortest_ms = 1000 * self.max_spin_period_s, self.min_spin_period_ms or 0
        return bool(self.grow_from_segments) and longest_ms < 2 * shortest_ms

    @model_validator(mode="after")
    def _can_grow(self) -> Self:
        if self.cpu_hours != "auto" and self.orbit != "any":
            raise ValueError("`cpu_hours` needs `orbit: any`")
        if self.population and self.orbit != "any":
            raise ValueError("`population` needs `orbit: any`")
        if self.orbit == "any" and 1000 * self.max_spin_period_s <= (
            self.min_spin_period_ms or 1.3
        ):
            raise ValueError("`max_spin_period_s`, in seconds, must be above `min_spin_period_ms`")
        if self.grows and (self.spin_period_ms or self.dm_range):
            raise ValueError("`spin_period_ms` and `dm_range` need a search that does not grow")
        if not self.grow_from_segments:
            if self.growth_effort != GrowSettings().growth_effort:
                raise ValueError("`growth_effort` needs `grow_from_segments`")
        elif self.orbit not in ("circular", "elliptical"):
            raise ValueError("`grow_from_segments` needs a circular or elliptical `orbit`")
        elif 1000 * self.max_spin_period_s < (self.min_spin_period_ms or 0) * (1 - 1e-9):
            raise ValueError("`max_spin_period_s`, in seconds, is below `min_spin_period_ms`")
        return self

    @property
    def highest_swept_hz(self) -> float:
        if self.is_still and self.design_frequency_hz:
            return 1.01 * self.design_frequency_hz  # with the Earth's Doppler shift
        return super().highest_swept_hz


class ClusterSettings(Settings):
    """Where jobs go and how large they are. No key here changes a result."""

    account: SlurmName | None = None
    """The SLURM account that is charged."""
    cpu_partition: SlurmName | None = None
    """The partition of every job that needs no GPU. By default, the cluster's own default."""
    gpu_partition: SlurmName | None = None
    """The partition of the search and growth with `backend: gpu`."""
    gpu_type: SlurmName | None = None
    """Ask for this model of GPU, by its name in SLURM."""
    cores_per_job: int = Field(4, ge=1, le=1024)
    """The most cores that one SLURM job asks for."""
    chunk_minutes: float = Field(60.0, gt=0)
    """A beam's search is cut into jobs of about this length."""
    max_minutes: int = Field(1440, ge=1)
    """The partitions' time limit. No job asks for more."""
    max_jobs: int = Field(200, ge=1, le=10_000)
    """The most jobs in the queue at once, running ones included."""
    gpus: int = Field(1, ge=1)
    """The GPUs that `plan` counts on."""
    cores: int | None = Field(None, ge=1)
    """The cores that `plan` counts on. By default, those of this machine."""
    storage_gb_s: float = Field(5.0, ge=1e-6, le=1e6)
    """What `plan` counts on the disks to read and write in a second, for all jobs together."""

    @model_validator(mode="after")
    def _chunks_fit_the_limit(self) -> Self:
        if "chunk_minutes" in self.model_fields_set and self.chunk_minutes > self.max_minutes:
            raise ValueError(
                f"chunk_minutes ({self.chunk_minutes:g}) is above max_minutes ({self.max_minutes})"
            )
        return self


class ExpectedData(Settings):
    """The observations that `plan` assumes while the manifest lists none."""

    beams: int = Field(1, ge=1)
    """How many beams there will be."""
    duration_s: float = Field(gt=0, le=1e6)
    """The length of each."""
    tsamp_us: float = Field(ge=0.1, le=1e7)
    """The sampling time."""
    nchans: int = Field(ge=1, le=2**17)
    """Channels; 1 for a time series."""
    nbits: Literal[1, 2, 4, 8, 16, 32] = 8
    """Of each sample in the files."""
    fch1_mhz: float = Field(gt=0)
    """The centre of the first channel."""
    foff_mhz: float
    """The step from one channel to the next."""
    dm: float | None = Field(None, ge=0)
    """The DM that is already removed, from a time series or coherently."""

    @model_validator(mode="after")
    def _is_a_band(self) -> Self:
        if self.foff_mhz == 0 or self.fch1_mhz + (self.nchans - 1) * self.foff_mhz <= 0:
            raise ValueError("foff_mhz must not be 0, nor take the band below 0 MHz")
        return self


class Config(Settings):
    """A survey. Relative paths count from the folder of the config."""

    manifest: Path
    """A table of the beams, with the columns `pointing`, `beam` and `path`, and optionally
    `width_arcmin`."""
    searches: dict[SearchName, SearchConfig] = Field(min_length=1, max_length=MAX_SEARCHES)
    """The searches, each under a name of your choice."""
    results: Path = Path("results")
    """The folder for candidates, plots and the work that lets a run resume."""
    scratch: Path | None = None
    """A folder for dedispersed beams that every node can reach. By default, inside `results`."""
    scratch_gb: float = Field(500.0, gt=0, le=1e12)
    """The most that is kept in scratch at any time."""
    backend: Literal["cpu", "gpu"] = "cpu"
    """What the search and growth run on."""
    catalogue: Path | None = None
    """[Known pulsars](inputs.md#catalogues): a table, psrcat.db, a .par file or a folder of
    them."""
    known_pars: Path | None = None
    """A folder of [timing solutions](candidates.md#timing-solutions), to fold in each beam that
    holds them. Bright ones are taken out before the search."""
    beam_width_arcmin: Literal["auto"] | Annotated[float, Field(gt=0, le=10_800)] = "auto"
    """The [full width at half power](candidates.md#beam-widths) of beams with no `width_arcmin` in
    the manifest. `auto` is from the telescope and band, with a warning where they do not tell."""
    header: HeaderSettings = HeaderSettings()
    dm: DmSettings = DmSettings()
    rfi: RfiSettings = RfiSettings()
    sift: SiftSettings = SiftSettings()
    fold: FoldSettings = FoldSettings()
    receiver: ReceiverSettings = ReceiverSettings()
    cluster: ClusterSettings = ClusterSettings()
    expect: ExpectedData | None = None
