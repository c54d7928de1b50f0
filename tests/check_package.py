"""Installs the package in a clean environment outside the checkout, and runs the main job there.

Usage: python tests/check_package.py [--with-dependencies] wheel sdist git

Without the flag, the environment borrows the dependencies of the present one, which saves minutes.
"""

import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]
JOB = """
import importlib.resources, sys
import cpu_reference, gpu_rfd as rfd

assert all(package.__file__.startswith(sys.prefix) for package in (rfd, cpu_reference))
for name in ("py.typed", "kernels/entry_cuda.cu", "kernels/variants_across_lanes/advance.hpp"):
    assert importlib.resources.files("gpu_rfd").joinpath(name).is_file(), name
model = rfd.from_antimony("=> S; c1; S => ; c2*S; S = 100; c1 = 100; c2 = 1")
result = rfd.sensitivity(model, [10], ["c2"], seed=1)
assert abs(result.sensitivity + 100) < 4 * result.stderr
assert result.backend == sys.argv[1], result.backend
"""


def run(*command, **options):
    subprocess.run([str(part) for part in command], check=True, **options)


def check(kind, folder, with_dependencies):
    if kind == "git":
        source = f"git+{CHECKOUT.as_uri()}"
    else:
        run(
            sys.executable, "-m", "build", f"--{kind}", "--outdir", folder / "dist", CHECKOUT, stdout=subprocess.DEVNULL
        )
        [source] = (folder / "dist").iterdir()
    venv.create(folder / "env")
    python = folder / "env" / "bin" / "python"
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--quiet",
        *["--no-deps"] * (not with_dependencies),
        source,
    )
    if not with_dependencies:
        [packages] = (folder / "env").glob("lib/*/site-packages")
        (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    (folder / "home").touch()  # a file, so that nothing can be written there
    environment = {"HOME": str(folder / "home"), "PATH": ""}  # so that there is no system compiler
    environment["CUPY_CACHE_DIR"] = str(folder / "cupy")  # xarray imports a borrowed CuPy, which insists on one
    run(python, "-c", JOB, "cpu", cwd=folder, env=environment)
    run(python, "-W", "ignore", "-c", JOB, "jax", cwd=folder, env=environment | {"CXX": "none"})
    command = [
        "sensitivity",
        "rho-gtpase",
        "--t-end",
        "0.1",
        "--parameters",
        "c3",
        "--observables",
        "RD",
        "--out",
        "r.nc",
    ]
    run(python.with_name("gpu-rfd"), *command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
    print(f"The {kind} works.")


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        if argument != "--with-dependencies":
            with tempfile.TemporaryDirectory() as scratch:
                check(argument, Path(scratch).resolve(), "--with-dependencies" in sys.argv)
