"""The example, run on a package that is built here and installed outside the checkout."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from rig.cluster import ROOT
from rig.databases import Database
from rig.fixtures import Site


def python(*arguments: object, **options: object) -> str:
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def shop(site: Site) -> list[Database]:
    databases = []
    for name, beside in [("orders", "a"), ("billing", "m")]:
        site.databases[beside].sql(f"CREATE DATABASE {name}")
        databases.append(site.databases[beside].but(name=name))
        site.cluster.run("resource", "add", name, databases[-1].url)
    return databases


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_example_runs_on_a_package_from(
    site: Site, shop: list[Database], tmp_path: Path, source: str
) -> None:
    copy, installed = tmp_path / "copy", tmp_path / "installed"
    for folder in ["api/proto", "sdk/python"]:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("*.binpb"))
    if source == "git":
        author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
        for command in [["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "Copy"]]:
            subprocess.run(["git", *command], cwd=copy, check=True, capture_output=True)
        package = f"git+file://{copy}#subdirectory=sdk/python"
    else:
        # By way of a source distribution, which has to do without api/.
        python("-m", "hatchling", "build", "-t", "sdist", "-d", tmp_path, cwd=copy / "sdk/python")
        shutil.unpack_archive(next(tmp_path.glob("*.tar.gz")), tmp_path)
        unpacked = next(path for path in tmp_path.glob("betroth-*") if path.is_dir())
        python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=unpacked)
        package = next(tmp_path.glob("*.whl"))
    offline = ["--no-index", "--no-build-isolation", "--no-deps", "--no-cache-dir"]
    python("-m", "pip", "install", *offline, "--target", installed, package)
    assert (installed / "betroth/py.typed").exists()

    orders, billing = shop
    orders.sql("DROP TABLE IF EXISTS orders")
    billing.sql("DROP TABLE IF EXISTS invoices")
    outside = {"cwd": tmp_path, "env": site.cluster.environment | {"PYTHONPATH": str(installed)}}
    assert str(installed) in python("-c", "import betroth; print(betroth.__file__)", **outside)
    said = python(copy / "sdk/python/examples/order.py", orders.url, billing.url, **outside)
    assert said.startswith("kettle: ordered and billed\nunicorn: neither")
    assert orders.sql("SELECT item FROM orders") == ["kettle"]
    assert billing.sql("SELECT item FROM invoices") == ["kettle"]
