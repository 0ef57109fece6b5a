import sys
import zipfile
from importlib.metadata import entry_points

import pytest

from fieldbus import plugins
from fieldbus.plugins import EntryPoint


def test_a_plug_in_cannot_take_the_name_of_one_of_our_links(monkeypatch, caplog):
    ours = plugins.entry_point("links", "ea+can")
    monkeypatch.setattr(plugins, "_installed", lambda: [EntryPoint("ea+can", "other:open", ours.group), ours])
    assert plugins._group.__wrapped__("links") == {"ea+can": ours}
    assert "other:open is not used" in caplog.text


@pytest.mark.parametrize("place", ["folder", "packages.zip"])
def test_the_entry_points_are_those_that_importlib_finds(tmp_path, monkeypatch, place):
    text = "[other]\na = b\n\n[fieldbus.links]\n# c = d\n x+{0} = os.path : join [extra]\n"
    for version in "12":
        (tmp_path / version).mkdir()
        with zipfile.ZipFile(tmp_path / version / "packages.zip", "w") as archive:
            archive.writestr(f"my_link-{version}.dist-info/entry_points.txt", text.format(version))
            archive.writestr(f"my_link-{version}.dist-info/METADATA", "Name: my-link\n")
            archive.extractall(tmp_path / version / "folder")
    monkeypatch.setattr(sys, "path", [*(str(tmp_path / version / place) for version in "123"), *sys.path])
    found = [entry for entry in plugins._installed.__wrapped__() if entry.group == "fieldbus.links"]
    assert found == [(each.name, each.value, each.group) for each in entry_points(group="fieldbus.links")]
    assert [entry.name for entry in found if entry.name.startswith("x+")] == ["x+1"]
    monkeypatch.setattr(plugins, "entry_point", lambda group, name: found[0])
    assert plugins.load.__wrapped__("links", "x+1").__name__ == "join"
