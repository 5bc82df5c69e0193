"""Builds the package as a user's pip would, and runs it away from the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

from spiking.experiments import load_results
from spiking.kernels.backends import cpu
from spiking.kernels.backends.cupy import cuda_source
from spiking.kernels.codegen import programs


def run(*command, cwd, **variables):
    environment = os.environ | variables
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)


def succeed(*command, cwd, **variables):
    outcome = run(*command, cwd=cwd, **variables)
    assert outcome.returncode == 0, outcome.stdout + outcome.stderr
    return outcome


@pytest.fixture(scope="module")
def source(pytestconfig, tmp_path_factory):
    unbuilt = shutil.ignore_patterns(".*", "build", "dist", "runs", "*.so", "*.egg-info")
    return shutil.copytree(
        pytestconfig.rootpath, tmp_path_factory.mktemp("copy") / "c", ignore=unbuilt
    )


@pytest.fixture(scope="module")
def sdist(source):
    succeed(sys.executable, "-m", "build", "--sdist", "--no-isolation", cwd=source)
    return next((source / "dist").glob("*.tar.gz"))


def install(sdist, folder, **variables):
    """Returns the variables under which `python -S` sees the wheel, and not the checkout."""
    options = "--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"
    succeed(sys.executable, "-m", "pip", "wheel", *options, sdist, cwd=folder, **variables)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return {"PYTHONPATH": os.pathsep.join([str(folder / "site"), sysconfig.get_path("purelib")])}


def test_a_wheel_built_from_the_sdist_runs_the_demo(sdist, tmp_path):
    # Optimising fully would add a minute, and the other tests run that build.
    compiler = tmp_path / "quick-c++"
    level = f'case "$*" in *{cpu.instruction_set}.cpp*) level=1;; *) level=0;; esac'
    compiler.write_text(f'#!/bin/sh\n{level}\nexec c++ "$@" -O$level\n')
    compiler.chmod(0o755)
    installed = install(sdist, tmp_path, CC=str(compiler), CXX=str(compiler))
    installed |= {"PATH": "", "SPIKING_CACHE": str(tmp_path / "cache")}  # So there is no compiler.
    outcome = succeed(sys.executable, "-S", "-m", "spiking", "demo", cwd=tmp_path, **installed)
    results = load_results(tmp_path / "runs" / "demo")
    assert (results["backend"], results["data"]) == ("cpu", "simulated EEG")
    assert results["accuracy"] > 0.7
    assert max(results["accuracy"], results["baselines"]["linear"]["accuracy"]) < 1
    assert all(fold["train_loss"][-1] < fold["train_loss"][0] / 2 for fold in results["folds"])
    assert outcome.stderr == ""
    assert [path.name for path in (tmp_path / "site").iterdir() if not path.suffix] == ["spiking"]
    assert (tmp_path / "site" / "spiking" / "py.typed").exists()
    own = "import torch; from neurons import Adaptive; Adaptive(2, backend='cpu')(torch.ones(3, 2))"
    with_support = f"import sys; sys.path.append({str(Path(__file__).parent / 'support')!r}); {own}"
    succeed(sys.executable, "-S", "-c", with_support, cwd=tmp_path, **installed)
    readme = (Path(__file__).parent.parent / "README.md").read_text(encoding="utf-8")
    example = readme.split("```python\n")[1].split("```")[0]
    assert succeed(sys.executable, "-S", "-c", example, cwd=tmp_path, **installed).stderr == ""
    # So what the other tests compile with NVRTC is what the wheel ships.
    program = "from spiking.kernels.backends.cupy.cuda_source import Program, source"
    program += "; print(source('scan', Program('lif')), end='')"
    shipped = succeed(sys.executable, "-S", "-c", program, cwd=tmp_path, **installed)
    assert shipped.stdout == cuda_source.source("scan", programs.find("lif"))


def test_without_a_compiler_it_installs_works_and_warns_once(sdist, tmp_path):
    installed = install(sdist, tmp_path, CC="no-such-compiler", CXX="no-such-compiler")
    program = (
        "import spiking, torch; x = torch.full((3,), 1.5); spiking.IIRSynapse()(x);"
        " print(spiking.LIF()(x).tolist())"
    )
    outcome = succeed(sys.executable, "-S", "-Walways", "-c", program, cwd=tmp_path, **installed)
    assert outcome.stdout == "[0.0, 1.0, 0.0]\n"
    assert outcome.stderr.count("Install a C++ compiler") == 1


def test_an_unbuilt_checkout_says_so(source):
    outcome = run(sys.executable, "-S", "-c", "import spiking", cwd=source, PYTHONPATH="")
    assert "unbuilt source folder `spiking`: run `pip install -e .`" in outcome.stderr
