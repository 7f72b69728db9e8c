from emgd.storage.provenance import provenance_of


def test_a_wfdb_header_states_its_date_filters_and_muscle(tmp_path):
    (header := tmp_path / "a.hea").write_text(
        "\n# a remark\na 1 10000 5 14:03:09.250 04/03/2021\na.dat 16 2/uV\n"
        "#High-pass filter: 2 Hz\n#muscle: Biceps\n"
    )
    said = provenance_of(header)
    assert (said.recorded, said.guessed) == ("2021-03-04 14:03:09", False)
    assert (said.filters, said.muscle) == ("high-pass 2 Hz", "Biceps")
    header.write_text("a 1 10000 5\na.dat 16 2/uV\n# simulated: seed=1\n")
    assert (provenance_of(header).guessed, provenance_of(header).signal) == (True, "simulated")


def test_an_edf_header_states_its_date_and_filters(tmp_path):
    head = f"{'0':168}04.03.2114.03.09{'':68}{2:<4}{'':272}{'HP:10Hz LP:5kHz':80}{'HP: NaN':80}"
    (path := tmp_path / "a.edf").write_text(head)
    said = provenance_of(path)
    assert (said.recorded, said.guessed, said.filters) == ("2021-03-04 14:03:09", False, "HP:10Hz LP:5kHz")
