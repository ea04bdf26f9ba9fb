"""Text files as people save them give the clean file's numbers, or an error that says why not."""

import bz2
import gzip
import lzma

import pytest

from dfal import InputError

CLEAN = "âge,dose mg,y\n30,1.5,7\n41,-0.25,8\n52,1200.5,9\n"
X, Y = [[30, 1.5], [41, -0.25], [52, 1200.5]], [7, 8, 9]
SEMICOLONS = CLEAN.replace(",", ";")
HEADER, BODY = CLEAN.split("\n", 1)

SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("â", "a\u0302"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": ' âge "dose mg" y\n 30    1.5 7 \n 41  -0.25 8\n 52\t1200.5 9\n',
    "space after commas": CLEAN.replace(",", ", "),
    "space before quotes": CLEAN.replace("dose mg", ' "dose mg"').replace("1.5", ' "1.5"'),
    "sep line": "sep=;\n" + SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": 'âge,dose mg,y\n30,"1,5",7\n41,"-0,25",8\n52,"1200,5",9\n',
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1200", "1.200"),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("1200", "1\u202f200"),
    "typographic minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("41", "４１"),
    "exponents": CLEAN.replace("1200.5", "1.2005E+003"),
    "titles": "Trial results\n\nExported,2024-01-05\n" + CLEAN,
    "padded title": "Trial results,,\n,,\n" + CLEAN,
    "title that names the target": "Target,y\n" + CLEAN,
    "group names above": "Patient,,Outcome\n" + CLEAN,
    "numpy header": "# " + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "empty rows": CLEAN.replace("\n41", "\n\n  \n,,\n41") + ",,\n\n",
    "trailing empty columns": CLEAN.replace("\n", ",,\n"),
    "trailing separator on rows only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "names in capitals with spaces": " ÂGE ,Dose\xa0 MG,Y \n" + BODY,
    "row names": ",âge,dose mg,y\na,30,1.5,7\nb,41,-0.25,8\nc,52,1200.5,9\n",
    "row names of R": '"âge" "dose mg" "y"\n"1" 30 1.5 7\n"2" 41 -0.25 8\n"3" 52 1200.5 9\n',
    "header again": CLEAN.replace("\n41", f"\n\nSecond ward,,\n{HEADER}\n41"),
    "other order": "y,dose mg,âge\n7,1.5,30\n8,-0.25,41\n9,1200.5,52\n",
}


@pytest.mark.parametrize("kind", SAME)
def test_a_site_may_save_its_file_another_way(read, kind):
    network = read(CLEAN, SAME[kind])
    assert (network.schema.features, network.X, network.y) == (["âge", "dose mg"], X + X, Y + Y)


REFUSED = {
    "empty cell": (CLEAN.replace("-0.25", ""), "line 3, column 'dose mg' is missing.*on_missing"),
    "text": (CLEAN.replace("-0.25", "secret"), "line 3, column 'dose mg' is not a number"),
    "superscript": (CLEAN.replace("-0.25", "10²"), "line 3, column 'dose mg' is not a number"),
    "infinity": (CLEAN.replace("-0.25", "inf"), "line 3, column 'dose mg' is not a finite"),
    "overflow": (CLEAN.replace("-0.25", "1e999"), "line 3, column 'dose mg' is not a finite"),
    "units row": (f"{HEADER}\nyears,mg,kg\n{BODY}", "line 2, column 'âge'.*skip_lines"),
    "long line": (CLEAN.replace("-0.25", "-0,25"), "line 3 has more fields"),
    "late long line": (CLEAN + "1,2,3\n" * 300 + "1,2,3,,5\n", "line 305 has more fields"),
    "short line": (CLEAN.replace("-0.25,", ""), "line 3 has 2 fields"),
    "open quote": (CLEAN.replace("-0.25", '"secret'), "quote that opens on line 3"),
    "after blank lines": ("Title\n\n" + CLEAN.replace("\n52,", "\n\n?,"), "line 7, column 'âge'"),
    "no name": (CLEAN.replace("dose mg", ""), "column 2 has values .* no name"),
    "no header": (BODY, "no column 'y'.*give 'columns'"),
    "target twice": ("y,a,y\n1,2,3\n", "more than one column is named 'y'"),
    "empty": ("", "the file is empty"),
    "binary": (bytes(range(3)) * 100, "not text"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-9], "damaged"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_a_fault_is_named_without_quoting_the_row(read, kind):
    content, message = REFUSED[kind]
    with pytest.raises(InputError, match=rf"node 'n1' \(1.dat\): .*{message}") as error:
        read(CLEAN, content)
    assert "secret" not in str(error.value)


@pytest.mark.parametrize(
    ("cells", "decimal", "expected"),
    [
        ("1,234;5\n2,5;6", None, [1.234, 2.5]),
        ("1,234;5\n2.5;6", None, [1234, 2.5]),
        ("1,234;5,5\n2;6", None, [1.234, 2]),
        ("1.234;5\n1.234.567;6", None, [1234, 1234567]),
        ("1,234;5\n2;6", ",", [1.234, 2]),
        ("1,234;5\n2;6", ".", [1234, 2]),
        ("1.234;5,5\n2;6", ",", [1234, 2]),
        ("1.234;5,5\n2;6", ".", [1.234, 2]),
    ],
)
def test_a_mark_before_three_digits_is_settled_by_evidence_or_option(
    read, cells, decimal, expected
):
    assert [row[0] for row in read(f"a;y\n{cells}", decimal=decimal).X] == expected


@pytest.mark.parametrize("cells", ["1,234;5\n2;6", "1.234;5,5\n2;6", "1,234;5.5\n2;6"])
def test_an_unsettled_mark_is_refused(read, cells):
    with pytest.raises(InputError, match=r"line 2, column 'a' .* set 'decimal'"):
        read(f"a;y\n{cells}")


def test_another_code_page_is_refused_only_where_it_matters(read):
    content = "город,a,y\nТула,1,2\nОмск,3,4\n".encode("cp1251")
    assert read(content, features=["a"]).X == [[1], [3]]
    with pytest.raises(InputError, match="set 'encoding'"):
        read(content)
    with pytest.raises(InputError, match="set 'encoding'"):
        read(content, categorical="город")
    network = read(content, encoding="cp1251", categorical=["город"])
    assert network.schema.features == ["a", "город=Омск", "город=Тула"]


def test_assuming_windows_1252_is_reported(read):
    assert "Windows-1252" in read(CLEAN.encode("cp1252")).warnings


def test_lines_are_counted_through_a_cell_that_spans_two(read):
    with pytest.raises(InputError, match="line 4, column 'a'"):
        read('note,a,y\n"two\nlines",1,2\n5" pipe,,4\n', exclude="note")


def test_a_quote_inside_a_cell_does_not_swallow_rows(read):
    network = read('note,a,y\npipe 5",1,2\npipe 6",3,4\n', exclude="note")
    assert network.y == [2, 4]


def test_skip_lines_and_separator(read):
    content = "a:y\nmg:kg\n1:2\n3:4\n4:6\n"
    assert read(content, separator=":", skip_lines=[2, 5]).y == [2, 4]


def test_a_row_of_totals_is_reported(read):
    assert (
        "line 4 looks like totals" in read("id,a,y\np,1,2\nq,3,4\nTotal,4,6", exclude="id").warnings
    )


def test_columns_name_a_file_with_or_without_its_header(read):
    network = read(BODY, CLEAN, "Export\n" + BODY, columns=["âge", "dose mg", "y"])
    assert network.X == X * 3


@pytest.mark.parametrize("columns", [["a", "y"], ["a", "b", "y", "c"]])
def test_columns_must_fit_the_file(read, columns):
    with pytest.raises(InputError, match=r"line 1 has .*fields"):
        read(BODY, columns=columns)


def test_a_row_that_equals_the_given_columns_is_data(read):
    assert read("1,2,3\n4,5,6\n", columns=["1", "2", "3"], target="3").y == [3, 6]


def test_numbers_may_be_column_names(read):
    network = read("1377,1748,y\n1,2,3\n")
    assert (network.schema.features, network.X) == (["1377", "1748"], [[1, 2]])


def test_repeated_names_are_numbered(read):
    network = read("g,g,g.1,y\n1,2,3,4\n")
    assert (network.schema.features, network.X) == (["g", "g.2", "g.1"], [[1, 2, 3]])
    assert "repeated" in network.warnings
    assert read("g,g,h,y\n1,2,3,4\n", exclude="g").X == [[3]]


def test_names_that_differ_in_case_within_a_file_stay_apart(read):
    assert read("T,t,y\n1,2,3\n", "t,T,y\n5,4,6\n").X == [[1, 2], [4, 5]]


def test_true_and_false_are_numbers(read):
    assert read("a,y\nTRUE,1\nfalse,2\n").X == [[1], [0]]


def test_a_header_alone_is_a_site_without_rows(read):
    assert read(HEADER, CLEAN).shards[0].X.shape == (0, 2)
    with pytest.raises(InputError, match="no rows"):
        read(HEADER)
