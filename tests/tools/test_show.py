from tests.eds_dbc.drive import write_drive


def test_an_eds_as_json(cli, tmp_path):
    listing = cli("show", write_drive(tmp_path), "--json").json
    ramp = next(entry for entry in listing["objects"] if entry["index"] == 0x2000)
    assert {
        "subindex": 0,
        "name": "Ramp",
        "type": "INTEGER16",
        "access": "rw",
        "default": 77,
    }.items() <= ramp.items()
    assert [pdo["can_id"] for pdo in listing["pdos"]] == ["$NODEID+0x200", "$NODEID+0x180"]


def test_a_node_id_turns_node_relative_values_into_numbers(cli, tmp_path):
    listing = cli("show", write_drive(tmp_path), "--node-id", 5, "--json").json
    assert [e["default"] for e in listing["objects"] if e["name"] == "COB-ID"] == [0x205, 0x185]


def test_the_content_decides_and_control_characters_stay_text(cli, tmp_path):
    result = cli("show", write_drive(tmp_path, ("=Ramp", "=Ra\x1b[2Jmp"), name="drive.txt"))
    assert "-100..100  Ra\\x1b[2Jmp" in result.out


def test_a_dbc(cli, tmp_path):
    (tmp_path / "a.dbc").write_text('BU_: A\nBO_ 513 Speed: 2 A\n SG_ rpm : 0|16@1+ (0.5,0) [0|0] "rpm" A\n')
    assert (
        "0x201 Speed: 2 bytes, from A\n  rpm  16 bits at 0  Intel  unsigned  x 0.5  rpm"
        in cli("show", tmp_path / "a.dbc").out
    )
    assert cli("show", tmp_path / "a.dbc", "--json").json["messages"][0]["signals"][0]["factor"] == 0.5


def test_a_gsd(cli, public):
    assert cli("show", public / "gsd" / "DESY_MSyS_V11.gsd", "--json").json["modules"]


def test_another_kind_of_file_is_refused(cli, tmp_path):
    (tmp_path / "notes.txt").write_text("words")
    result = cli("show", tmp_path / "notes.txt")
    assert (result.status, result.out) == (2, "")
    assert "not a GSD, EDS" in result.err


def test_a_file_of_blank_lines_is_refused_without_a_search_from_each(cli, tmp_path):
    (tmp_path / "notes.txt").write_text("\n" * 2_000_000)
    assert cli("check", tmp_path / "notes.txt").status == 2
