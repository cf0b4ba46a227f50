"""Tables of matches as people save them. ` / ` ends a line."""

import pytest

from torchsdp.io.problems.match_table import read_matches

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def matches(saved):
    return lambda text, **options: read_matches(saved(text.replace(" / ", "\n") + "\n"), **options)


@pytest.mark.parametrize(
    "text",
    [
        "0,1,1,2,0.5 / 1,0,2,0,1",
        "My matches / Image A;Image B;Keypoint A;Keypoint B;Score / 0;1;1;2;0,5\n\n1;2;0;0;1",
        "a.jpg 1 b.jpg 2 0.5 / b.jpg 0 c.jpg 0 1",
        "a.jpg b.jpg 1 2 0.5 / b.jpg c.jpg 0 0 1",
        ",i,k,j,l,s / 0,0,1,1,2,0.5 / 1,1,0,2,0,1",
        ",0,1,2,3,4 / 0,0,1,1,2,0.5 / 1,1,0,2,0,1",
        "img1,img2,idx1,idx2,x1,y1,confidence / 0,1,1,2,3.5,4.5,0.5 / 1,2,0,0,5.5,6.5,1",
        "src_img,dst_img,kp1,kp2,score / 0,1,1,2,0.5 / 1,2,0,0,1",
        "image_a,image_b,keypoint_b,keypoint_a,score / 0,1,2,1,0.5 / 1,2,0,0,1",
        '"image_a" "keypoint_a" "image_b" "keypoint_b" "score" / "1" 0 1 1 2 0.5 / "2" 1 0 2 0 1',
        "0.0e+00 1.0e+00 1.0e+00 2.0e+00 5.0e-01 / 1.0e+00 0.0e+00 2.0e+00 0.0e+00 1.0e+00",
    ],
)
def test_layouts(matches, text):
    found = matches(text)
    assert (len(found.images), found.ends.tolist(), found.scores.tolist()) == (
        3,
        [[0, 1, 1, 2], [1, 0, 2, 0]],
        [0.5, 1],
    )
    assert "images in" in found.account.close()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("n/a,1,1,2 / 0,1,1,2", ":1: the image 'n/a'"),
        ("0,1,1,2 / 0,-1,1,2", ":2: the keypoint"),
        ("0,1,1,2 / 1,0,1,2", ":2: two keypoints of one image"),
        ("0,1,1,2 / 0,1,1", ":2: .*truncated"),
        ("0,1,1 / 0,1,1", "expected rows of"),
        ("image,a,b,c / 0,1,1,2", "--columns"),
        ("0,0,0,1,1 / 1,0,1,1,0 / 2,0,0,2,1", "counts up.*--columns"),
    ],
)
def test_faults_are_named(matches, text, cause):
    with pytest.raises(ValueError, match=cause):
        matches(text)


def test_the_columns_option_settles_the_order(matches):
    assert matches("9,0,1,2,3", columns="skip,image,image,keypoint,keypoint").ends.tolist() == [[0, 2, 1, 3]]


def test_a_distance_is_no_score(matches):
    found = matches("a,i,b,j,distance / 0,1,1,2,35")
    with pytest.warns(UserWarning, match="'distance'"):
        found.account.close()
    assert found.scores.tolist() == [1]


def test_a_row_without_keypoints_is_an_empty_pair(matches):
    found = matches("image_a,keypoint_a,image_b,keypoint_b / a,0,b,1.0 / a,,c,")
    assert (found.images, found.ends.tolist(), found.empty_pairs.tolist()) == (
        ["a", "b", "c"],
        [[0, 0, 1, 1]],
        [[0, 2]],
    )
