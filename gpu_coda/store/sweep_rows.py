"""The rows of sweep.csv, and the file in which each case keeps its own."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from gpu_coda.common.files import replacing


@dataclass(kw_only=True)
class SweepRow:
    """One image of one case. Misfits are rms, over that with no image. NaN is what was not worked out."""

    method: str
    low_hz: float
    high_hz: float
    status: str = "ok"
    blocks: int
    time_s: float
    peak_memory_mb: float
    misfit: float = math.nan
    held_out_misfit: float = math.nan
    resolved_volume_km3: float = math.nan
    likeness: float = math.nan
    """Its correlation with the finest image of its method, quantity and band."""
    warning: str
    folder: str = ""
    quantity: str = ""
    """Empty unless the method has several."""


def write_rows(path: Path, key: str, changes: Mapping[str, Any], rows: Sequence[SweepRow]) -> None:
    """`key` changes with any input of the case."""
    content = {"key": key, "changes": changes, "rows": [asdict(row) for row in rows]}
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(content, default=str), "utf-8")


def read_rows(path: Path, key: str) -> list[SweepRow] | None:
    """None if the file is missing, damaged or from other inputs."""
    try:
        content = json.loads(path.read_text("utf-8"))
        return [SweepRow(**row) for row in content["rows"]] if content["key"] == key else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
