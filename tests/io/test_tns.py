"""`read_tns` on files as programs and people write them."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib

import numpy as np
import pandas as pd
import pytest
import pyttb
from hypothesis import given, settings
from hypothesis import strategies as st

import kfjlt_jax as kf
from kfjlt_jax.inputs import checks
from kfjlt_jax.io import table

PLAIN = "1 1 1 1.5\n2 3 1 -20.25\n12 2 2 3\n"
ENTRIES = ((12, 3, 2), [[0, 0, 0], [1, 2, 0], [11, 1, 1]], [1.5, -20.25, 3])
HEADER = "sptensor\n3\n12 3 2\n3\n"
COMMAS, SEMICOLONS = PLAIN.replace(" ", ","), PLAIN.replace(" ", ";")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "tensor"

    def read(data, **options):
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        x = kf.read_tns(path, **options)
        return x.shape, x.indices.tolist(), x.values.tolist()

    return read


SPELLINGS = {
    "no last line end": PLAIN.strip(),
    "header": HEADER + PLAIN,
    "GenTen": "// made up\nsptensor indices-start-at-zero\n3 \n12 3 2 \n3\n0 0 0 1.5e+000\n"
    "1 2 0 -2.025e+001\n11 1 1 3\n",
    "from zero": "0 0 0 1.5\n1 2 0 -20.25\n11 1 1 3\n",
    "header from a spreadsheet": "sptensor,,,\n3,,,\n12,3,2,\n3,,,\n,,,\n" + COMMAS,
    "title and names": "Trips in 2013,,,\n,,,\nfrom,to,mode 3,count\n" + COMMAS,
    "spaces in names between tabs": "user id\titem, new\tday\tv\n" + PLAIN.replace(" ", "\t"),
    "title of three words": "Trips by hour\n" + PLAIN,
    "title of four words": "Trips in May 2013\n" + PLAIN,
    "title as wide as the names": "Taxi trips May 2013\ni j k v\n" + PLAIN,
    "title of five words": "Hourly city taxi trip data\n" + PLAIN,
    "title of five words over commas": "Hourly city taxi trip data\n" + COMMAS,
    "titles": "Trips\nExported on 3 May 2013\n\nSource: the city\ni,j,k,v\n" + COMMAS,
    "quotes": '"a, b","c","d","e"\n"' + COMMAS.replace(",", '","').replace("\n", '"\n"')[:-1],
    "decimal commas": SEMICOLONS.replace(".", ","),
    "minus sign": PLAIN.replace("-", "\N{MINUS SIGN}"),
    "code page": ("# café\n" + PLAIN).encode("cp1252"),
    "joined files": "\ufeff" + PLAIN.replace("\n2", "\n\ufeff2") + "\x1a",
    "joined archives": gzip.compress(PLAIN[:13].encode()) + gzip.compress(PLAIN[13:].encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode("utf-32")),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_give_the_same_tensor(name, read):
    assert read(SPELLINGS[name]) == ENTRIES


def test_files_of_pyttb_numpy_and_pandas_are_read_to_the_last_digit(tmp_path, x64):
    indices, values = np.array([[1, 2**24 + 1], [2, 10**8 + 7]]), np.array([np.pi, -1e-300])
    pyttb.export_data(pyttb.sptensor(indices - 1, values[:, None]), tmp_path / "a")
    np.savetxt(tmp_path / "b.gz", np.column_stack([indices, values]))
    pd.DataFrame(indices, columns=["i", "j"]).assign(x=values).to_csv(tmp_path / "c", index=False)
    for name in ("a", "b.gz", "c"):
        x = kf.read_tns(tmp_path / name)
        assert (x.indices.tolist(), x.values.tolist()) == ((indices - 1).tolist(), values.tolist())


def test_modes_that_differ_in_their_base_warn_unless_it_is_given(read):
    text = "1 0 5\n2 1 6\n"
    with pytest.warns(UserWarning, match=r"index_base=\(1, 0\)") as caught:
        assert read(text) == ((2, 2), [[0, 0], [1, 1]], [5, 6])
    assert caught[0].filename == __file__
    assert read(text, index_base=(1, 0))[1] == [[0, 0], [1, 1]]
    assert read(text, index_base=0, shape=(7, 8))[:2] == ((7, 8), [[1, 0], [2, 1]])
    assert read("sptensor indices-start-at-zero\n1\n3\n1\n1 5")[1] == [[1]]


def test_a_file_with_a_shape_may_have_no_entries(read):
    assert read("sptensor\n2\n3 4\n0\n") == read("# none\n", shape=(3, 4)) == ((3, 4), [], [])


def test_column_names_alone_are_an_empty_table_of_as_many_modes(read):
    assert read("i,j,value\n", shape=(3, 4)) == ((3, 4), [], [])


def test_a_title_of_five_words_may_stand_over_counts(read):
    for title in ("Trips by hour and count", "hourly city taxi trip data"):
        assert read(f"{title}\n1 2 3 4\n") == ((1, 2, 3), [[0, 1, 2]], [4])


NO_TABLES = [
    ("i,j,k,v\nNA,NA,1,7\nNA,2,NA,9\n1,1,1,5\n", "line 2: .*'NA'"),
    ("NA NA 7\n1 1 5\n", "line 1: .*'NA'"),
    ("i j v\nNA NA NA\n1 1 5\n", "line 2: .*'NA'"),
    ("1,1,5\n#N/A,2,7\n", "line 2: .*'#N/A'"),
    ("a,b,7\n1,1,5\n", "line 1: expected an entry"),
    ("i j v\na b 7\n1 1 5\n", "line 2: expected an entry"),
    ("i j v\nAnn Lee book 7\n1 1 5\n", "line 2: expected an entry"),
    ("i,j,v\na,b,c\n1,1,5\n", "line 2: expected an entry"),
    ("i,j,v\nlost\n1,1,5\n", "line 2: expected an entry"),
    ("user,item,rating\nu1,i2,5\n", "line 2: .*from_table"),
    ("user,item,rating\n1,i2,5\n", "line 2: .*from_table"),
    ("user,item,rating\nu1,2,5\n", "line 2: .*from_table"),
    ("Ratings\nuser\titem\trating\n" + "Ann Lee\tbook\t5\n" * 99, "line 3: .*from_table"),
    ("i,j,k,v\n", "line 1: "),
    ("Page not found\n", "line 1: expected an entry"),
    ("words\n" * 99 + "1 1 5\n", "line 1: expected an entry"),
    ("<!DOCTYPE html>\n<html>\n<p>Sign in, or go back, please</p>\n", "line 1: .*web page"),
    ('{"i": [1], "j": [1], "v": [5]}', "line 1: .*JSON"),
    (b"PAR1\x15\x04\x15\x30", "line 1: .*read_parquet"),
    (b"\x93NUMPY\x01\x00v\x00{'descr': '<f8'}\n", "line 1: .*binary"),
]


@pytest.mark.parametrize(("data", "message"), NO_TABLES, ids=range(len(NO_TABLES)))
@pytest.mark.parametrize("shape", [None, (3, 4)])
def test_the_first_row_that_is_no_entry_is_refused(data, message, shape, read):
    with pytest.raises(ValueError, match=f"tensor, {message}"):
        read(data, shape=shape)


@pytest.mark.parametrize("piece", ['"a",', '"a" ', 'a"\t', '" '])
def test_a_long_line_with_quotes_is_refused(piece, read):
    # In quadratic time each of these would take minutes.
    with pytest.raises(ValueError, match="line 1"):
        read("x" + piece * 10**5)


def zipped():
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("tensor.tns", PLAIN)
    return data.getvalue()


BAD = [
    ("", "line 1: .*no entries"),
    ("1\n2\n", "line 1: expected 2 columns"),
    ("1 1\n" + PLAIN, "line 2: expected 2 columns, going by line 1"),
    ("x 1 1 2\n" + PLAIN, "line 1: .*whole number.*'x'"),
    ("1 1 1 n/a\n" + PLAIN, "line 1: .*real number"),
    ("1 1 1 2,5\n", "line 1: .*decimal mark"),
    ("1;1;2,5\n1;2;1.000\n", "line 2: .*decimal mark"),
    ('1,1,"2\n2,1,3\n', "line 1"),
    ("i,j,value\n1,1,\n2,1,\n", "line 2: expected 3 columns, going by line 1"),
    ("i j value\n1 1\n", "line 2: expected 3 columns, going by line 1"),
    ("\tuser id\tj\tvalue\n0\t1\t1\t5\n", "line 1: .*index=False"),
    (",i,j,value\n0,1,1,5\n", "line 1: .*index=False"),
    ("i j value\n1 1 1 5\n", "line 1: .*row numbers"),
    (PLAIN + "1 9007199254740993 1 1", "line 4: .*'9007199254740993' is too large"),
    (PLAIN + "1 1 " + "9" * 30 + " 1", "line 4: .*too large"),
    (HEADER + PLAIN + "\n1 1 1 1\n", "line 9: .*beyond the 3 that line 4"),
    (HEADER + PLAIN[:10], "line 4: .*3 entries.*after 1"),
    (HEADER + "1 1 1\n", "line 5: expected 4 columns, going by the header"),
    (HEADER + PLAIN.replace("12", "13"), "line 7: .*13 is outside mode 0.*1 to 12"),
    ("sptensor indices-start-at-one\n1\n3\n1\n0 5", "line 5: .*0 is outside"),
    ("sptensor\n3\n12 3\n3\n", "line 3: expected the sizes of 3 modes"),
    ("sptensor\n3\n", "line 3: .*end of the file"),
    ("sptensor 3\n", "line 1: .*may follow sptensor"),
    ("sptensor\n2\n3 4\n1000000000000000\n", "line 4: .*memory"),
    ("sptensor\n2\n3 4000000000\n1\n", "line 3: .*too large"),
    ("tensor\n2\n1 1\n5\n", "line 1: .*not a sptensor"),
    ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 5\n", "line 1: .*mmread"),
    (zipped(), "line 1: .*Unpack"),
    (b"\x1f\x8b not gzip", "line 1: .*damaged"),
    (gzip.compress(b"1" * 2**23), "line 1: .*no end"),
]


@pytest.mark.parametrize(("data", "message"), BAD, ids=[message for _, message in BAD])
def test_a_bad_file_is_refused_with_the_line_and_the_cause(data, message, read):
    with pytest.raises(ValueError, match=f"tensor, {message}"):
        read(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (12, 3)}, "3 indices"),
        ({"shape": (12, 2, 2)}, "line 2: .*outside mode 1"),
        ({"index_base": 2}, "line 1: .*outside mode 0"),
        ({"index_base": (1, 1)}, "each of the 3 modes"),
        ({"index_base": -1}, "at least 0"),
    ],
)
def test_options_that_disagree_with_the_file_are_refused(options, message, read):
    with pytest.raises(ValueError, match=message):
        read(PLAIN, **options)


def test_an_index_or_entries_beyond_the_memory_are_refused(read, monkeypatch):
    monkeypatch.setattr(checks, "memory_bytes", lambda _: 10**5)
    with pytest.raises(ValueError, match=r"line 2: .*memory.*Renumber"):
        read("1 1 1\n1 1000000 1\n2 2 1\n")
    with pytest.raises(ValueError, match=r"line 8192: .*memory"):  # it reads no further
        read("1 1 1\n" * 10**5)


def test_a_truncated_archive_is_refused_at_the_line_where_it_ends(read):
    whole = gzip.compress("".join(f"{i} {i * i % 997 + 1} 1\n" for i in range(1, 30000)).encode())
    for cut in (40, len(whole) // 2, len(whole) - 3):
        line = zlib.decompressobj(31).decompress(whole[:cut]).count(b"\n") + 1
        with pytest.raises(ValueError, match=f"line {line}: the file is truncated"):
            read(whole[:cut])


@st.composite
def tables(draw, least=1):
    """Rows of indices from 1 and a value that float32 holds."""
    indices = [st.integers(1, 10**8)] * draw(st.integers(1, 4))
    value = st.integers(-(2**20), 2**20).map(lambda n: n / 64)
    return draw(st.lists(st.tuples(*indices, value), min_size=least, max_size=9))


@st.composite
def files(draw, rows):
    """Some spelling of `rows`, and the line that each is on."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    delimiter, form = pick(" ", "\t", "   ", ",", ", ", ";"), pick("{}", "{:.1f}", "{:.18e}")
    lines, numbers = pick([], [delimiter.join("ijklm"[: len(rows[0])])]).copy(), []
    for row in rows:
        lines += pick([], [], [""], [" \t"], ["# 1 2, é"], ["// 3", "% 4"])
        cells = [cell if isinstance(cell, str) else form.format(cell) for cell in row[:-1]]
        lines.append(pick("", " ") + delimiter.join([*cells, str(row[-1])]) + pick("", " ", " # x"))
        numbers.append(len(lines))
    end = pick("\n", "\r\n", "\r")
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1")
    return pick(bytes, gzip.compress)((end.join(lines) + pick("", end)).encode(encoding)), numbers


@pytest.fixture(scope="module", params=[True, False], ids=["integers", "floats"])
def short_blocks(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table, "_BLOCK", 3)
        patch.setattr(table, "_STRICT_INTEGERS", table._STRICT_INTEGERS and request.param)
        yield


@seeded
@given(rows=tables(), data=st.data())
def test_any_spelling_gives_the_entries_that_were_written(rows, data, read, short_blocks):
    indices = np.array([row[:-1] for row in rows])
    expected = (tuple(indices.max(0)), (indices - 1).tolist(), [row[-1] for row in rows])
    assert read(data.draw(files(rows))[0]) == expected


@seeded
@given(rows=tables(least=2), data=st.data())
def test_one_spoiled_line_is_the_one_that_is_named(rows, data, read, short_blocks):
    at = data.draw(st.integers(1, len(rows) - 1))
    starts = [(), (1, 1), ("2.5",), ("-1",), ("nan",), ("1e10",), ("1_0",), (10**8 + 1,)]
    rows[at] = (*data.draw(st.sampled_from(starts)), *rows[at][1:])
    contents, numbers = data.draw(files(rows))
    with pytest.raises(ValueError, match=f", line {numbers[at]}: "):
        read(contents, shape=(10**8,) * (len(rows[0]) - 1))


@pytest.mark.filterwarnings("ignore:Only some modes")
@seeded
@given(
    start=st.sampled_from(["", PLAIN, HEADER]), text=st.text('012 \t\n,;."-e#x\0\x0c', max_size=30)
)
def test_any_text_is_read_or_refused_with_a_line(start, text, read):
    try:
        shape, indices, _ = read(start + text)
    except ValueError as error:
        assert ", line " in str(error) or "outside the range" in str(error)  # noqa: PT017
    else:
        assert (np.array(indices) < shape).all()
