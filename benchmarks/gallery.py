"""Run every example, print its time and numbers, and put its picture in docs/images: python -m benchmarks.gallery"""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from PIL import Image

IMAGES = Path(__file__).parents[1] / "docs/images"
RDMEPAR = ["-m", "rdmepar"]


def python(folder, *arguments):
    return subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True, check=True).stdout


def show(name, folder):
    python(folder, *RDMEPAR, "example", name)
    model_file = folder / f"{name}.toml"
    command = [*RDMEPAR, "run", model_file.name, "--overwrite"] if model_file.exists() else [f"{name}.py"]
    for _ in range(2):  # the first may compile
        began = time.perf_counter()
        said = python(folder, *command)
    print(f"{name}: {time.perf_counter() - began:.0f} s\n{said}", flush=True)
    if model_file.exists():
        python(folder, *RDMEPAR, *re.search("draw it: rdmepar (.*)", model_file.read_text())[1].split())
    Image.open(min(folder.glob("*.png"))).convert("RGB").quantize().save(IMAGES / f"{name}.png", optimize=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or [line.split()[0] for line in python(".", *RDMEPAR, "example").splitlines()]:
        with tempfile.TemporaryDirectory() as folder:
            show(name, Path(folder))
