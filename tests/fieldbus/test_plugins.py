from importlib.metadata import EntryPoint

from fieldbus import plugins


def test_a_plug_in_cannot_take_the_name_of_one_of_our_links(monkeypatch, caplog):
    ours = plugins.entry_point("links", "ea+can")
    monkeypatch.setattr(plugins, "_installed", lambda: [EntryPoint("ea+can", "other:open", ours.group), ours])
    assert plugins._group.__wrapped__("links") == {"ea+can": ours}
    assert "other:open is not used" in caplog.text
