"""The requirements as Windows, Macs, Colab and Binder read them, which can be tested on any computer."""

import re
import tomllib

import pytest
import yaml
from commands import ROOT
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import momentlab as ml

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
EVERYTHING = [*PROJECT["dependencies"], *sum(EXTRAS.values(), [])]
CONSTRAINTS = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
PLATFORMS = {
    "Linux": {"sys_platform": "linux", "platform_machine": "x86_64"},
    "Windows": {"sys_platform": "win32", "platform_machine": "AMD64"},
    "Apple silicon": {"sys_platform": "darwin", "platform_machine": "arm64"},
    "Intel Mac": {"sys_platform": "darwin", "platform_machine": "x86_64"},
}


def applying(lines, platform):
    """The requirements that hold on a platform, each with its canonical name."""
    needs = [need for need in map(Requirement, lines) if not need.marker or need.marker.evaluate(PLATFORMS[platform])]
    return [(canonicalize_name(need.name), need.specifier) for need in needs]


def allows(platform, name, version):
    specifiers = [specifier for needed, specifier in applying(EVERYTHING, platform) if needed == name]
    assert specifiers, f"{name} is not required."
    return all(version in specifier for specifier in specifiers)


@pytest.mark.parametrize("platform", PLATFORMS)
def test_each_platform_has_one_pin_for_each_package_and_the_pins_meet_the_requirements(platform):
    pins = [(name, str(specifier).removeprefix("==")) for name, specifier in applying(CONSTRAINTS, platform)]
    assert sorted(name for name, _ in pins) == sorted(name for name, _ in applying(CONSTRAINTS, "Linux"))
    assert len(dict(pins)) == len(pins)
    assert [name for name, specifier in applying(EVERYTHING, platform) if dict(pins)[name] not in specifier] == []


@pytest.mark.parametrize("platform", PLATFORMS)
def test_only_an_intel_mac_is_held_to_the_last_numba_that_has_a_wheel_for_it(platform):
    assert allows(platform, "numba", "0.62.1") and allows(platform, "numba", "0.63") == (platform != "Intel Mac")


@pytest.mark.parametrize(
    "name, version", [("ipython", "7.34.0"), ("ipykernel", "6.17.1"), ("jupyter-client", "7.4.9"), ("pandas", "2.2.2")]
)
def test_installing_leaves_colabs_versions_alone(name, version):
    assert allows("Linux", name, version)


def test_the_conda_environment_has_the_same_requirements_and_a_python_that_binder_understands():
    python, *named, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    wanted = [*PROJECT["dependencies"], *EXTRAS["lab"], *EXTRAS["sbml"], *EXTRAS["cluster"], *EXTRAS["test"]]
    in_conda = [need.replace("jupyter-client", "jupyter_client") for need in wanted if ";" not in need]
    assert sorted(named) == sorted([*in_conda, "pip"]) and pip == {"pip": ["-e ."]}
    minor_version = re.fullmatch(r"python=(3\.\d+)", python)[1]
    assert minor_version in Requirement(f"python{PROJECT['requires-python']}").specifier


def test_the_version_is_the_same_everywhere():
    assert PROJECT["version"] == ml.__version__ == yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"]
