"""The study file: its tables, and reading it."""

import copy
import json
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Concatenate, Literal, ParamSpec, TypeVar

from pydantic import AfterValidator, Field

from gpu_coda.common.errors import InputError
from gpu_coda.common.files import locked
from gpu_coda.common.settings import NonNegative, Section, validated
from gpu_coda.common.text import read_text
from gpu_coda.common.threads import one_blas_thread
from gpu_coda.earth.earth_settings import GridSettings, VelocitySettings
from gpu_coda.formats.data_settings import DataSettings
from gpu_coda.measure.attenuation import Attenuation
from gpu_coda.measure.measure_settings import (
    CodaSettings,
    DirectSettings,
    KernelSettings,
    MeasureSettings,
    PeakDelaySettings,
    QcSettings,
)
from gpu_coda.report.report_settings import ReportSettings
from gpu_coda.solvers.solver_settings import ArtSettings, LeastSquaresSettings, ResolutionSettings, SirtSettings
from gpu_coda.synthetic.synth_settings import SynthSettings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

Method = Literal[
    "backprojection", "sirt", "art", "least_squares", "qc_ellipsoid", "qc_kernel", "peak_delay", "direct_q"
]

MEASUREMENT_OF = {
    **dict.fromkeys(("backprojection", "sirt", "art", "least_squares"), "coda"),
    **dict.fromkeys(("qc_ellipsoid", "qc_kernel"), "qc"),
    "peak_delay": "peak_delay",
    "direct_q": "direct",
}

# The keys that shape the measurements. The rest of these tables shape only the images.
_MEASURING: dict[str, Any] = {
    "grid": {"origin"},
    "measure": True,
    "coda": True,
    "qc": True,
    "peak_delay": {"phase", "limits_s", "smooth_s"},
    "direct_q": {"phase", "window_s"},
    "qc_kernel": {"mltwa_window_s"},
}


class Settings(Section):
    output: Annotated[str, Field(min_length=1)] = "out"
    methods: Annotated[list[Method], Field(min_length=1), AfterValidator(lambda names: list(dict.fromkeys(names)))] = [
        "backprojection",
        "sirt",
        "least_squares",
    ]
    checkpoint_s: NonNegative = 60.0
    data: DataSettings
    velocity: VelocitySettings
    grid: GridSettings = GridSettings()
    measure: MeasureSettings = MeasureSettings()
    coda: CodaSettings = CodaSettings()
    qc: QcSettings = QcSettings()
    qc_kernel: KernelSettings = KernelSettings()
    peak_delay: PeakDelaySettings = PeakDelaySettings()
    direct_q: DirectSettings = DirectSettings()
    sirt: SirtSettings = SirtSettings()
    art: ArtSettings = ArtSettings()
    least_squares: LeastSquaresSettings = LeastSquaresSettings()
    resolution: ResolutionSettings = ResolutionSettings()
    report: ReportSettings = ReportSettings()
    synth: SynthSettings | None = None
    sweep: dict[str, Any] = {}

    def measurements(self, *methods: str) -> set[str]:
        """What these methods, or else all of the study's, need to have measured."""
        chosen = set(methods or self.methods)
        extras = {"qc"} if "direct_q" in chosen else set()
        extras |= {"mltwa"} if "qc_kernel" in chosen and self.qc_kernel.albedo is None else set()
        return {"coda", *(MEASUREMENT_OF[method] for method in chosen), *extras}

    def measuring(self) -> dict[str, Any]:
        return self.model_dump(mode="json", include=_MEASURING)

    def as_measured(self, stored: Mapping[str, Any]) -> "Settings":
        """With the measuring tables of stored settings. Keys from a later release are left out."""
        tables = {}
        for name in _MEASURING:
            kind = type(getattr(self, name))
            tables[name] = kind(
                **{key: value for key, value in stored.get(name, {}).items() if key in kind.model_fields}
            )
        return self.model_copy(update=tables)

    def attenuation(self) -> Attenuation:
        return Attenuation(self.coda, self.qc, self.peak_delay, self.direct_q, self.qc_kernel)


@dataclass(frozen=True)
class Study:
    path: Path
    settings: Settings
    changes: Mapping[str, Any] = field(default_factory=dict)
    """What was set over the file."""
    shared_measurements: Path | None = None
    shared_cache: Path | None = None
    """The cases of a sweep have outputs of their own, but share these."""

    @property
    def folder(self) -> Path:
        """Paths in the study count from here."""
        return self.path.parent

    @property
    def output(self) -> Path:
        return self.folder / Path(self.settings.output).expanduser()

    @property
    def measurements_path(self) -> Path:
        return self.shared_measurements or self.output / "measurements.h5"

    @property
    def cache(self) -> Path:
        return self.shared_cache or self.output / "cache"

    def image_path(self, method: str) -> Path:
        return self.output / "images" / f"{method}.nc"

    def tables(self, *names: str) -> dict[str, Any]:
        """Some of the settings, or all, as plain data with the defaults filled in."""
        return self.settings.model_dump(mode="json", include=set(names) or None)


def writes_output(
    stage: Callable[Concatenate[Study, Arguments], Result],
) -> Callable[Concatenate[Study, Arguments], Result]:
    """A stage that holds the lock of the study's output folder while it runs."""

    @wraps(stage)
    def run(study: Study, /, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with locked(study.output), one_blas_thread():
            return stage(study, *arguments, **options)

    return run


def load_study(path: str | Path, changes: Mapping[str, Any] | None = None) -> Study:
    """`changes` maps dotted keys to values that take the place of the file's."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the study file, such as {path / 'study.toml'}")
    text = read_text(path)
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_toml_advice(text)}".strip()) from None
    for key, value in (changes or {}).items():
        set_key(values, key, copy.deepcopy(value))
    study = Study(path, validated(Settings, values, str(path)), dict(changes or {}))
    if any(f"\\{letter}" in json.dumps(study.tables()).replace("\\\\", "") for letter in "bfnrt"):
        raise InputError(f"{path}: a backslash in a path was read as an escape; write paths with / instead")
    if study.output.exists() and not study.output.is_dir():
        raise InputError(f"{path}: output is {study.output}, which is a file; name a folder")
    return study


def _toml_advice(text: str) -> str:
    lines = [line.partition("#")[0] for line in text.splitlines()]
    for signs, advice in (
        ("“”‘’", "Replace curly quotes with straight ones."),
        ("\\", "Write paths with / instead of a backslash."),
        ("\xa0", "Replace no-break spaces with plain ones."),
    ):
        if any(sign in line for line in lines for sign in signs):
            return advice
    return "Text needs quotes, and numbers a decimal point rather than a comma."


def set_key(values: dict[str, Any], key: str, value: Any) -> None:
    *tables, name = key.split(".")
    for table in tables:
        values = values.setdefault(table, {})
        if not isinstance(values, dict):
            raise InputError(f"{key}: {table} is not a table")
    values[name] = value


def parse_changes(assignments: Iterable[str], flag: str = "--set") -> dict[str, Any]:
    """From key=TOML-value. A bare word or path counts as text, since shells eat quotes."""
    changes = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals and text):
            raise InputError(f"{flag} {assignment}: write it as key=value, such as grid.blocks=[20,20,10]")
        try:
            changes[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            if text[0] in "[{\"'":
                raise InputError(f"{flag} {key}: {text} is not a TOML value; text inside it needs quotes") from None
            changes[key] = text
    return changes
