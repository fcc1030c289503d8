import re
import tomllib

from packaging.version import Version

from tests.running import ROOT


def test_make_floors_installs_exactly_the_oldest_versions_that_the_package_allows():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    allowed = "\n".join(
        [*project["dependencies"], *(line for name in extras if name != "dev" for line in extras[name])]
    )
    pinned = (ROOT / "requirements.floors").read_text(encoding="utf-8")

    def versions(text):
        return {name: Version(number) for name, number in re.findall(r"^([\w-]+)[>=]=([\d.]+)", text, re.MULTILINE)}

    assert versions(pinned) == versions(allowed)
    assert len(versions(allowed)) == len(allowed.splitlines())
