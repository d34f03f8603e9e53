import numpy as np
import pytest

from rbcd_torch.deep_particle import read_particles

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
