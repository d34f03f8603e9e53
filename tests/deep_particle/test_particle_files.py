import numpy as np
import pytest

from rbcd_torch.deep_particle import read_particles
from rbcd_torch.deep_particle.files import text_rows

POINTS = [[0.5, -1.25], [2.0, 0.003], [4.75, 6.5]]
CLEAN = "0.5,-1.25\n2,0.003\n4.75,6.5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    path = tmp_path / "particles.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_particles(path, **options).tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        "   5.0000000e-01  -1.2500000e+00\n   2.0e+00   3.0D-03\n   4.75   6.5",
        "# x y\n" + CLEAN.replace(",", " "),
        "% kappa = 0.25\n" + CLEAN.replace(",", ", "),
        "x,y\r\n" + CLEAN.replace("\n", "\r\n"),
        ",0,1\n0,0.5,-1.25\n1,2.0,0.003\n2,4.75,6.5\n",
        ",x,y\n7,0.5,-1.25\n3,2.0,0.003\n9,4.75,6.5\n",
        '"x","y"\n"0.5","−1.25"\n"2","0.003"\n"4.75","6.5"\n',
        '"0,5","-1,25"\n2,"0,003"\n"4,75","6,5"\n',
        "Particles, run 3 of 4\n\nx,y\n" + CLEAN.replace("\n", ",\n,,\n\n"),
        "sep=;\nx;y\n" + EUROPEAN,
        EUROPEAN.replace(";", " "),
        CLEAN.encode("utf-8-sig"),
        ("x\ty\n" + EUROPEAN.replace(";", "\t")).encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        ("x (µm);y (µm)\n" + EUROPEAN).encode("cp1252"),
    ],
)
def test_text_as_people_save_it_gives_the_clean_result(tmp_path, content):
    assert read(tmp_path, content) == POINTS


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("1,5\n2,25\n", "--decimal", {"decimal": ","}, [[1.5], [2.25]]),
        ("1,5\n2,25\n", "--decimal", {"decimal": "."}, [[1, 5], [2, 25]]),
        ("1,500\t2\n2,250\t3\n", "decimals or thousands", {"decimal": ","}, [[1.5, 2], [2.25, 3]]),
        ("0,1\n" + CLEAN, "--header", {"header": True}, POINTS),
        ("0,1\n" + CLEAN, "--header", {"header": False}, [[0, 1], *POINTS]),
        ("1,0.5\n2,0.7\n3,0.1\n", "counts the rows", {"columns": [2]}, [[0.5], [0.7], [0.1]]),
        ("a,0.5\nb,0.7\n", "line 1, column 1 has 'a'", {"columns": [2]}, [[0.5], [0.7]]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(
    tmp_path, content, message, options, expected
):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **options) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("x,y\n", "no rows of numbers"),
        ("x,y\n1.5,\n2.5,\n", "column 2, 'y', is empty"),
        (CLEAN + "1.5\n", "line 4 has 1 values"),
        ("```csv\n" + CLEAN + "```\n", "line 5 .* reads '```'.* put # before it"),
        ("1.5,oops\n" + CLEAN, "line 1, column 2 has 'oops'"),
        ("NaN,NaN\n" + CLEAN, "line 1, column 1 has 'NaN'"),
        (CLEAN + "#N/A,#N/A\n", "line 4"),
        (CLEAN + ",1.5\n", "line 4, column 1 has ''"),
        (EUROPEAN + "1.5;2\n", "one decimal mark"),
        (EUROPEAN + "1.234,5;2\n", "line 4"),
        ("0.5 1.5 2.5 3.5 4.5\n0.5 1.5 2.5 3.5 4.5\n", "Transpose"),
        (b"MATLAB 5.0\0\1\2 MAT-file", "binary"),
        (b"\x93NUMPY\1\0", "damaged"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_numpy_files_load_without_pickle(tmp_path):
    np.save(tmp_path / "a.npy", POINTS)
    np.savez(tmp_path / "b.npz", anything=POINTS)
    np.savez(tmp_path / "c.npz", particles=POINTS, weights=[1, 2, 3], format_version=1)
    for name in ("a.npy", "b.npz", "c.npz"):
        assert read_particles(tmp_path / name).tolist() == POINTS
    np.save(tmp_path / "objects.npy", np.array([{}]))
    np.savez(tmp_path / "two.npz", x=POINTS, y=POINTS)
    np.savez(tmp_path / "future.npz", particles=POINTS, format_version=2)
    for name, message in (
        ("objects.npy", "Python objects"),
        ("two.npz", "name the right"),
        ("future.npz", "Upgrade"),
    ):
        with pytest.raises(ValueError, match=message):
            read_particles(tmp_path / name)


ROWS = np.random.default_rng(0).normal(size=(6, 2)).round(3)


def timed(template):
    return "".join(template.format(0.5 * k, *row) + "\n" for k, row in enumerate(ROWS))


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (timed("3  {}\t{}\t{}"), [3, 4]),
        ("#! FIELDS time v u\n#! SET min_u -pi\n" + timed(" {0} {2} {1}"), ["u", "v"]),
        ('@ title "A"\n@TYPE xy\n@ legend 0.7, 0.9\n' + timed("{} {} {}"), [2, 3]),
        ("ITEM: TIMESTEP\n0\n0 1 2\nITEM: ATOMS id x y\n" + timed("{} {} {}"), ["x", "y"]),
        ("t\tlabel\tX\tY\n" + timed("{}\trun 3\t{}\t{}"), ["x", 4]),
        (timed("1 234,5\t{1}\t{2}"), [2, 3]),
    ],
)
def test_the_output_of_simulation_programs_is_read(tmp_path, content, columns):
    assert read(tmp_path, content, columns=columns) == ROWS.tolist()


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        (timed("{} {} {}"), None, "column 1 counts the rows or rises evenly.*--columns 2 3"),
        ("weight,a,b\n" + timed("{},{},{}"), None, "--weights weight.*--columns"),
        ("t,a,b\n" + timed("{},{},{}"), ["c"], r"no column 'c'.*\['t', 'a', 'b'\]"),
        ("t,a,a\n" + timed("{},{},{}"), ["a"], "several columns 'a'"),
        (2 * ("ITEM: ATOMS id x y\n" + timed("{} {} {}")), [2, 3], "several frames.*line 8"),
        ("ITEM: ATOMS id type x\n" + timed("{2} 1 {1}"), None, "labels are no coordinates"),
    ],
)
def test_columns_that_are_no_coordinates_are_named(tmp_path, content, columns, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, columns=columns)


@pytest.mark.parametrize("row", ["{},{}", "{};{};;", " {}  {}", '"{}","{}"', "{}\t{}"])
def test_later_blocks_are_read_and_checked_as_the_first_is(tmp_path, rng, monkeypatch, row):
    monkeypatch.setattr(text_rows, "_FIRST_BLOCK_LINES", 6)
    monkeypatch.setattr(text_rows, "_BLOCK_LINES", 4)
    points = rng.normal(size=(30, 2)).round(4)
    points[:8] = rng.integers(10, 99, (8, 2))  # These do not tell the decimal mark.
    mark = "," if ";" in row else "."
    lines = [row.format(*(f"{x:g}".replace(".", mark) for x in point)) for point in points]
    options = {"decimal": "."} if row == "{},{}" else {}
    spaced = [*lines[:13], "", "# a remark", *lines[13:20], *[",,"] * 9, *lines[20:]]
    assert read(tmp_path, "\n".join(spaced), **options) == points.tolist()
    other_mark = row.format("1.5", "2") if mark == "," else row.format("1", "2,5,")
    for bad in (row.format("nan", 1), row.format(1, "oops"), "7", other_mark, row.format(1, row)):
        with pytest.raises(ValueError, match="line 26"):
            read(tmp_path, "\n".join([*lines[:25], bad, *lines[25:]]), **options)
