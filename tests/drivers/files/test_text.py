"""Text files as people save them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.files import RATE_HZ, microvolts, noise

from emgd_drivers.errors import SourceError
from emgd_drivers.files import open_recording
from emgd_drivers.files.text import decode, read_text
from emgd_drivers.files.units import microvolts_per

SIGNAL = microvolts(noise(300))
HEADER = "time (s),Bíceps (µV),deep (µV)\n"
ROWS = [f"{index / RATE_HZ:.6f},{a:.2f},{b:.2f}\n" for index, (a, b) in enumerate(SIGNAL)]
BODY = "".join(ROWS)
PLAIN = HEADER + BODY
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]


def opened(folder, text, encoding="utf-8", name="a.csv", **options):
    (folder / name).write_bytes(text.encode(encoding))
    recording = open_recording(folder / name, **options)
    return recording, recording.read(0, recording.length)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings(tmp_path, encoding):
    recording, samples = opened(tmp_path, PLAIN.replace("\n", "\r\n"), encoding)
    assert recording.info.labels == ("Bíceps", "deep")
    assert_array_equal(samples, SIGNAL)
    assert read_text(tmp_path / "a.csv") == PLAIN


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_wide_text_without_its_mark_is_refused_with_the_remedy(tmp_path, encoding):
    with pytest.raises(SourceError, match="Save it as UTF-8"):
        opened(tmp_path, PLAIN, encoding)


SPELLINGS = {
    "semicolons and decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "spaces": PLAIN.replace(",", "   "),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "spaces after commas": PLAIN.replace(",", ", "),
    "bare carriage returns": PLAIN.replace("\n", "\r"),
    "blank rows": "\n" + PLAIN.replace("\n", "\n\n,,\n"),
    "trailing delimiters": GERMAN.replace("\n", ";;\n"),
    "no last line break": PLAIN[:-1],
    "titles": "sep=;\nSubject 7, left arm;;\nAge;54;\n2024\n\n" + GERMAN,
    "comments": "# made by hand\n# " + PLAIN,
    "a row of units": "Zeit,a,b\n[s],[uV],[microvolts]\n" + BODY,
    "units in names": "t_s,emg_1_uV,emg 2 in µV\n" + BODY,
    "one unit for all": "Unit: uV\nTime [s],1,2\n" + BODY,
    "a broken heading": '"time\n(s)",a (uV),b (uV)\n' + BODY,
    "typographic signs": PLAIN.replace("-", "\N{MINUS SIGN}").replace("(", "\N{FULLWIDTH LEFT PARENTHESIS}"),
    "an index": "," + HEADER + "".join(f"{index},{row}" for index, row in enumerate(ROWS)),
    "a stated rate": "Sampling rate: 31.25 kHz\na (uV),b (uV)\n" + "".join(r.split(",", 1)[1] for r in ROWS),
    "milliseconds and millivolts": "Time [ms],a [mV],b [mV]\n"
    + "".join(f"{index * 0.032:.3f},{a / 1e3:.5f},{b / 1e3:.5f}\n" for index, (a, b) in enumerate(SIGNAL)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(tmp_path, spelling):
    recording, samples = opened(tmp_path, SPELLINGS[spelling])
    assert (recording.info.rate_hz, recording.warnings) == (RATE_HZ, ())
    assert_array_equal(samples, SIGNAL)


@pytest.mark.parametrize("header", ["", "EMG\n", "0\n"])
def test_one_column_with_decimal_commas(tmp_path, header):
    text = header + "".join(f"{value:.2f}\n".replace(".", ",") for value in SIGNAL[:, 0])
    assert_array_equal(opened(tmp_path, text, rate_hz=RATE_HZ, scale_uv=1)[1], SIGNAL[:, :1])


@pytest.mark.parametrize("header", ["", "a,b\n", "0,1\n"])
def test_two_columns_of_whole_numbers(tmp_path, header):
    text = header + "".join(f"{a},{b}\n" for a, b in noise(300))
    assert_array_equal(opened(tmp_path, text, name="a.dat", rate_hz=RATE_HZ, scale_uv=1)[1], noise(300))


@pytest.mark.parametrize(
    ("rate_hz", "form"), [(23_437.5, ".4f"), (23_437.5, "g"), (4_000, ".5f"), (10_240, ".3e")]
)
def test_the_rate_comes_exactly_from_rounded_times(tmp_path, rate_hz, form):
    text = "t (s),uV\n" + "".join(f"{index / rate_hz:{form}},{index % 7}\n" for index in range(40_000))
    recording, _ = opened(tmp_path, text)
    assert (recording.info.rate_hz, recording.length) == (rate_hz, 40_000)


def test_times_with_no_unit_are_not_guessed_at_in_silence(tmp_path):
    recording, samples = opened(tmp_path, BODY, scale_uv=1)
    assert_array_equal(samples, SIGNAL)
    assert recording.info.rate_hz == RATE_HZ
    assert "taken for seconds" in recording.warnings[0]


def test_missing_rows_and_cells_are_lost_samples(tmp_path):
    rows = [*ROWS[:5], ROWS[5].split(",")[0] + ",,NaN\n", *ROWS[6:100], *ROWS[120:]]
    recording, samples = opened(tmp_path, HEADER + "".join(rows))
    expected = SIGNAL.copy()
    expected[5] = expected[100:120] = np.nan
    assert_array_equal(samples, expected)
    assert (recording.info.rate_hz, "jump ahead in 1 place" in recording.warnings[0]) == (RATE_HZ, True)


@pytest.mark.parametrize("end", ["0.009600,1.00,2.", "0.009600,1.00,", "0.0096", "Total,3,4\nEnd\n"])
def test_a_cut_row_or_a_footer_is_left_out_with_a_warning(tmp_path, end):
    recording, samples = opened(tmp_path, PLAIN + end)
    assert_array_equal(samples, SIGNAL)
    assert "From line 302" in recording.warnings[0]


def test_separators_of_thousands(tmp_path):
    text = "a;b\n1.234,5;1 000,25\n-3,5;7\n"
    assert_allclose(opened(tmp_path, text, rate_hz=RATE_HZ, scale_uv=1)[1], [[1234.5, 1000.25], [-3.5, 7]])


@pytest.mark.parametrize("decimals", ["", ",0"])
@pytest.mark.parametrize(
    ("heading", "first", "step"),
    [
        ("time_ms", 0, 0.2),
        ("time_ms", 950, 0.2),
        ("millis", 1000, 0.2),
        ("micros", 10**6, 200),
        ("t (us)", 0, 200),
    ],
)
def test_times_with_points_between_their_thousands(tmp_path, heading, first, step, decimals):
    counts = noise(6000, 1)
    times = (f"{int(first + at * step):,}".replace(",", ".") for at in range(6000))
    text = "".join(f"{time};{count}{decimals}\n" for time, (count,) in zip(times, counts, strict=True))
    recording, samples = opened(tmp_path, f"{heading};emg (uV)\n{text}")
    assert (recording.info.rate_hz, recording.warnings) == (5000, ())
    assert_array_equal(samples, counts)


def test_milliseconds_with_three_decimals_are_no_thousands(tmp_path):
    text = "time_ms;emg (uV)\n" + "".join(f"{100 + at / 5:.3f};{at % 7}\n" for at in range(2000))
    assert opened(tmp_path, text)[0].info.rate_hz == 5000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "#VALUE!,1.00,2.00\n" + BODY, "line 2: '#VALUE!' is not a number"),
        (PLAIN.replace(ROWS[9], "0.000288,oops,1\n"), "line 11: 'oops' is not a number"),
        (PLAIN.replace(ROWS[9], "0.000288,1\n"), "line 11 has 2 cell"),
        (PLAIN.replace(ROWS[9], "0.000288,1,5,2,5\n"), "line 11 has 5 cell"),
        (GERMAN.replace("0,000288", "0.000288"), "line 11: '0.000288' is not a number with a decimal comma"),
        (HEADER + "0.000000,ovf,2.00\n" + BODY, "line 2: 'ovf' is not a number"),
        (HEADER + "0.000000,1.00,bad\n" + BODY, "line 2: 'bad' is not a number"),
        ("EMG (uV)\nOVF\n" + "1.5\n" * 9, "line 2: 'OVF' is not a number"),
        ("Scaling factor: 0.1\nRate: 5000 Hz\nEMG (uV)\n" + "15\n" * 9, "--scale"),
        (PLAIN + BODY, "goes back near sample 301"),
        (PLAIN + "1e9,1.00,2.00\n", "jump ahead by hours"),
        ("a;b\n1,234;5\n17;2,500\n", "decimals or thousands"),
        ("t (s),uV\n0.000,1.5\n0.001,(2.5)\n0.002,(3.5)\n" + "0.003,1.5\n" * 2, r"line 3: '\(2.5\)'"),
        (HEADER, "no rows of numbers"),
        ((",".join(map(str, range(500, 0, -1))) + "\n") * 2, "one sample a row"),
        ("PK\x03\x04\x00\x00\x08 and so on", "not a text file"),
    ],
    ids=lambda value: value[:30],
)
def test_what_cannot_be_understood_is_named(tmp_path, text, message):
    with pytest.raises(SourceError, match=message):
        opened(tmp_path, text)


def test_spellings_of_units():
    units = [
        "uV",
        "µV",
        "\N{GREEK SMALL LETTER MU}v",
        "Microvolts",
        "mv",
        "milli-volt",
        "V",
        "nV",
        "N",
        "mmHg",
        "",
    ]
    assert list(map(microvolts_per, units)) == [1, 1, 1, 1, 1e3, 1e3, 1e6, 1e-3, None, None, None]


def test_a_channel_that_begins_late_is_lost_until_then_and_sparse_marks_are_none(tmp_path):
    counts = noise(3000)
    rows = (f"{a},{b if at >= 1500 else ''},{'7' * (at == 2000)}\n" for at, (a, b) in enumerate(counts))
    samples = opened(tmp_path, "a,b,c\n" + "".join(rows), rate_hz=RATE_HZ, scale_uv=1)[1]
    assert_array_equal(samples, np.where(np.c_[[0] * 3000, np.arange(3000) < 1500], np.nan, counts))


def test_a_long_file_is_read_in_pieces_and_still_names_a_bad_line(tmp_path):
    counts = noise(60_000)
    lines = ["a,b\n", *(f"{a},{b}\n" for a, b in counts)]
    lines[20_000:20_000] = ["# a remark\n", "\n"]
    assert_array_equal(opened(tmp_path, "".join(lines), rate_hz=RATE_HZ, scale_uv=1)[1], counts)
    lines[30_000] = "1,2,3\n"
    with pytest.raises(SourceError, match="line 30001 has 3 cell"):
        opened(tmp_path, "".join(lines))


@pytest.mark.parametrize("text", ['{"name": "Ωmega"}', "t,°\n1,2\n", "±", "Müller 筋 µV"])
def test_a_short_text_keeps_its_letters(tmp_path, text):
    for encoding in "utf-8", "utf-8-sig", "utf-16", *["cp1252"] * ("°" in text):
        (tmp_path / "a.txt").write_bytes(text.encode(encoding))
        assert read_text(tmp_path / "a.txt") == text


@pytest.mark.parametrize("text", ["µV", "°", "°/s", "±", "m/s²", "Bíceps", "Größe", "uV", ""])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_unit_or_a_label_within_a_binary_file_keeps_its_letters(text, encoding):
    assert decode(text.encode(encoding)) == text


def test_times_that_grow_too_coarse_to_step_are_no_gaps(tmp_path):
    text = "t (s),uV\n" + "".join(f"{at / 20_000:.4g},{at % 7}\n" for at in range(280_000))
    assert opened(tmp_path, text, rate_hz=20_000)[0].length == 280_000


@pytest.mark.parametrize("delimiter", ",;\t ")
def test_a_number_has_one_value_whichever_parser_meets_it(tmp_path, delimiter):
    """The middle of a long file is parsed as JSON where it can be, which has fewer spellings."""
    cells = np.random.default_rng(0).normal(0, 80, (60_000, 2)).astype(str)
    spellings = ["+1.5", ".25", "-3.", "007", "1E3", "-0", "2e-3", "9" * 20]
    cells[5_000:45_000:5_000, 1] = spellings
    lines = [delimiter.join(row) for row in (("a_uV", "b_uV"), *cells)]
    (path := tmp_path / "long.csv").write_text("\n".join(lines) + "\n")
    contents = open_recording(path, 10_000).contents
    assert contents.fetch(0, len(cells), [0, 1]).tolist() == cells.astype(float).tolist()

    # Two such rows have as many cells as two sound ones.
    lines[30_001:30_003] = delimiter.join("123"), "4"
    path.write_text("\n".join(lines) + "\n")
    with pytest.raises(SourceError, match="line 30002 has 3 cell"):
        open_recording(path, 10_000)
