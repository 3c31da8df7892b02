"""What can be measured of the CUDA kernels without a GPU: their resources and their inner loops.

Needs the packages in scripts/cuda-tools.txt. The rates are bounds from instruction counts, not timings.
"""

import re
import subprocess
import tempfile
from collections import Counter
from importlib import metadata
from pathlib import Path

from gpu_coda.backends.cuda.sources import OPTIONS, kernel_source
from gpu_coda.backends.protocol import COUNTS, SQUARES, VOLUMES, WEIGHTS
from gpu_coda.earth.slowness import LAYERED, TILE, UNIFORM, VOLUME
from scripts.tables import header, row

KERNELS = ("backproject", "shell_forward", "shell_adjoint")
MEDIA = {"uniform": UNIFORM, "layered": LAYERED, "3-D": VOLUME}
VARIANTS = [
    (kernel, medium, entries)
    for kernel in KERNELS
    for medium in MEDIA.values()
    for entries in ([WEIGHTS] if kernel == "backproject" else [COUNTS, WEIGHTS, SQUARES, VOLUMES])
]
VARIANTS += [("sensitivity_rows", UNIFORM, WEIGHTS), *(("transport", medium, WEIGHTS) for medium in MEDIA.values())]

# RTX 4070: 46 multiprocessors at 2.475 GHz. Each starts 128 instructions a clock, but 16 special ones.
CLOCKS_PER_S, ISSUED, SPECIAL = 46 * 2.475e9, 128, 16
SPECIAL_CODES = ("MUFU", "F2I", "I2F", "FRND", "LDG", "LDS", "STS")
WINDOWS_PER_BLOCK = 2.4  # in the test case


def compile_kernel(source, architecture):
    """The cubin and ptxas's report, from NVRTC with the options that CuPy passes."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source, "kernel.cu", [], [])
    try:
        options = [*OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--device-as-default-execution-space"]
        nvrtc.compileProgram(program, [*options, "--ptxas-options=-v", "--no-cache"])
        return nvrtc.getCUBIN(program) + b"\0", nvrtc.getProgramLog(program)  # CuPy drops the last byte
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    finally:
        nvrtc.destroyProgram(program)


def resources(report):
    """Registers, then bytes of shared memory and of spills and stack."""
    shared = re.search(r"(\d+) bytes smem", report)
    local_bytes = sum(map(int, re.findall(r"(\d+) bytes (?:spill|stack frame)", report)))
    return int(re.search(r"Used (\d+) registers", report)[1]), int(shared[1]) if shared else 0, local_bytes


def disassemble(cubin):
    """(opcode, index of the branch's target or None) for each instruction."""
    tool = next(file.locate() for file in metadata.files("nvidia-cuda-nvdisasm") if file.name == "nvdisasm")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.cubin").write_bytes(cubin)
        text = subprocess.run(
            [tool, "-c", Path(folder, "kernel.cubin")], capture_output=True, text=True, check=True
        ).stdout
    labels, instructions = {}, []
    for line in text.splitlines():
        if label := re.match(r"(\.L_\w+):", line):
            labels[label[1]] = len(instructions)
        elif found := re.match(r"\s+/\*\w+\*/\s+(?:@!?U?P\d\s+)?([\w.]+)(.*)", line):
            target = re.search(r"\.L_\w+", found[2]) if found[1].startswith("BRA") else None
            instructions.append((found[1], target and target[0]))
    return [(code, labels.get(target)) for code, target in instructions]


def loops_of(instructions):
    return [
        range(target, index + 1)
        for index, (_, target) in enumerate(instructions)
        if target is not None and target < index
    ]


def per_step(instructions):
    """Opcodes of one step of a particle, with a collision: the shortest loop that takes a sine."""
    loops = [loop for loop in loops_of(instructions) if any(instructions[index][0] == "MUFU.SIN" for index in loop)]
    return Counter(instructions[index][0].partition(".")[0] for index in min(loops, key=len))


def per_triple(instructions):
    """Opcodes for each triple. The loop over records, or cubes, is the shortest with both legs' roots.

    All of it counts, branches not taken too. Loops inside it run once for each window of a block.
    """
    loops = loops_of(instructions)
    outer = min(
        (loop for loop in loops if sum(instructions[index][0] == "MUFU.RSQ" for index in loop) >= 2 * TILE), key=len
    )
    inner = {index for loop in loops if loop.start > outer.start and loop.stop < outer.stop for index in loop}
    counts = Counter()
    for index in outer:
        counts[instructions[index][0].partition(".")[0]] += (WINDOWS_PER_BLOCK if index in inner else 1) / TILE
    return counts


def main():
    header("Kernel", "Medium", "Registers", "Shared KiB", "Spills", "Instructions", "Special", "Bound, billion/s")
    for kernel in (*KERNELS, "transport"):
        for name, medium in MEDIA.items():
            cubin, report = compile_kernel(kernel_source(kernel, medium), 89)
            registers, shared_bytes, spilled_bytes = resources(report)
            counts = (per_step if kernel == "transport" else per_triple)(disassemble(cubin))
            total, special = counts.total(), sum(counts[code] for code in SPECIAL_CODES)
            bound = CLOCKS_PER_S * min(ISSUED / total, SPECIAL / special)
            row(
                kernel,
                name,
                registers,
                f"{shared_bytes / 1024:.1f}",
                spilled_bytes,
                f"{total:.0f}",
                f"{special:.1f}",
                f"{bound / 1e9:.0f}",
            )


if __name__ == "__main__":
    main()
