import numpy as np
import pytest

from torchsdp.io.numeric_tables import read_matches, read_matrix, read_vector


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5,2,3\n4,inf,6.25\n",
        "0.5 2 3\r\n\r\n4 INF 6.25",
        "Coûts 2024\n\n0,5;2;3\n;;\n4;inf;6,25\n",
        "a\tb\tc\n0.5\t2\t3\n4\tinf\t6.25\n",
        ",0,1,2\n0,0.5,2,3\n1,4,inf,6.25\n",
        "plant,x,y,z\nKöln,0.5,2,3\nBonn,4,inf,6.25\n",
    ],
)
def test_matrices_as_people_save_them(saved, text, encoding):
    assert read_matrix(saved(text, encoding)).tolist() == [[0.5, 2, 3], [4, np.inf, 6.25]]


@pytest.mark.parametrize(
    "text",
    [
        "0.25\n0.5\n1\n",
        "0.25,0.5,1\n",
        "mass\n0,25\n0,5\n1\n",
        "0,25;0,5;1\n",
        "name,mass\na,0.25\nb,0.5\nc,1\n",
        ",0\n0,0.25\n1,0.5\n2,1\n",
    ],
)
def test_vectors_as_people_save_them(saved, text):
    assert read_vector(saved(text), 3).tolist() == [0.25, 0.5, 1]


@pytest.mark.parametrize(
    "text",
    [
        "0,1,1,2,0.5\n1,0,2,0,1\n",
        "My matches\nImage A;Image B;Keypoint A;Keypoint B;Score\n0;1;1;2;0,5\n\n1;2;0;0;1\n",
        "a.jpg 1 b.jpg 2 0.5\nb.jpg 0 c.jpg 0 1\n",
    ],
)
def test_matches_as_people_save_them(saved, text):
    images, index, scores = read_matches(saved(text))
    assert (len(images), index.tolist(), scores.tolist()) == (3, [[0, 1, 1, 2], [1, 0, 2, 0]], [0.5, 1])


@pytest.mark.parametrize(
    ("reader", "text", "cause"),
    [
        (read_matrix, "1,2\n3,4\n5\n", ":3: .*truncated"),
        (read_matrix, "1,x\n3,4\n", ":1: the value 'x'"),
        (read_matrix, "1,2\nx,4\n", ":2: the value 'x'"),
        (read_matrix, "n/a,2\n3,4\n", ":1: the value 'n/a'"),
        (read_matrix, "#DIV/0!,2\n3,4\n", ":1: the value '#DIV/0!'"),
        (read_matrix, ",2.5\n3,4\n", ":1: the value is missing"),
        (read_matches, "n/a,1,1,2\n0,1,1,2\n", ":1: the image 'n/a'"),
        (read_matrix, "1,2\n3,nan\n", ":2: .*NaN"),
        (read_matrix, "words only\n", "no row of numbers"),
        (lambda path: read_vector(path, 3), "1\n2\n", "3 numbers"),
        (read_matches, "0,1,1,2\n0,-1,1,2\n", ":2: the keypoint"),
        (read_matches, "0,1,1,2\n1,0,1,2\n", ":2: two keypoints of one image"),
    ],
)
def test_faults_are_named(saved, reader, text, cause):
    with pytest.raises(ValueError, match=cause):
        reader(saved(text))
