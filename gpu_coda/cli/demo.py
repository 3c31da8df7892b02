"""The demo: sample studies, each from its synthetic waveforms to its report."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from gpu_coda.backends.parity import warm_up
from gpu_coda.backends.protocol import Backend
from gpu_coda.cli.console import say
from gpu_coda.common.background import in_background
from gpu_coda.transport.transport_parity import warm_up_transport


class _Part(NamedTuple):
    sample: str
    subfolder: str
    compile_kernels: Callable[[Backend], None]
    about: str


_PARTS = (
    _Part("galeras", ".", warm_up, "Coda residuals: two scattering bodies under the network of Galeras volcano."),
    _Part("two_bodies", "two_bodies", warm_up_transport, "Whole envelopes: one body scatters, and another absorbs."),
)


def run_demo(folder: Path, changes: list[str], backend: Backend, device: int | None) -> None:
    """Changes are meant for one study, so with any, only the first is run."""
    parts = _PARTS[:1] if changes else _PARTS
    with in_background() as background:
        if backend.name == "numba":  # a spare core fills Numba's cache while the waveforms are made
            for part in parts:
                background.start(part.sample, partial(part.compile_kernels, backend))
        from gpu_coda.study.schema import load_study, parse_changes
        from gpu_coda.study.stages import run_study
        from gpu_coda.study.synthesis import copy_sample, synthesise

        paths = [copy_sample(part.sample, folder / part.subfolder) for part in parts]
        studies = [load_study(path, parse_changes(changes)) for path in paths]
        for part, study in zip(parts, studies, strict=True):
            say(part.about)
            synthesise(study, backend.name, device)
            run_study(study, backend)
    say(f"Open {' and '.join(str(study.output / 'report.html') for study in studies)}.")
    say(f"Next: 'gpu-coda resolution {paths[0]}' shows what detail the images resolve.")
