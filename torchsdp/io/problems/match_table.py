"""Tables of keypoint matches: image, keypoint, image, keypoint and an optional score."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..account import Account, listed
from ..files import PathLike, read_text
from ..tables.cells import counts_up, is_missing, is_number
from ..tables.delimited import TextTable
from ..tables.header import ROW_LABEL
from ..tables.node_names import as_whole, number_nodes
from ..tables.sheet import Column, Kind, Names, Sheet

_IMAGE = re.compile(r"image|img|view|frame|camera|cam|photo")
_KEYPOINT = re.compile(r"keypoint|point|kpt?|feature|feat|idx|index")
_SCORE = re.compile(r"score|weight|conf|prob|similarity")
_NOT_SCORES = re.compile(r"dist|cost|error|residual|ratio|time|^id$|^matchid$|^[xyuv][12ab]?$")
_SAY_COLUMNS = "say what each column holds with --columns, as in skip,image,keypoint,image,keypoint,score"


class MatchTable(NamedTuple):
    images: Sequence[Hashable]  # They are numbers in rising order, or names in order of first appearance.
    ends: np.ndarray  # Each match is (image a, keypoint a, image b, keypoint b).
    scores: np.ndarray
    empty_pairs: np.ndarray  # Each row that has no keypoints gives (image a, image b).
    account: Account


def read_matches(
    path: PathLike, encoding: str | None = None, header: bool | None = None, columns: str | None = None
) -> MatchTable:
    sheet = Sheet(TextTable(path, read_text(path, encoding)), header)
    sheet.account.form = f"matches with{'' if sheet.header else 'out'} a header"
    if sheet.width < 4:
        raise sheet.error("expected rows of: image, keypoint, image, keypoint and an optional score")
    if columns is None:
        images, keypoints, score = _find_columns(sheet, header)
    else:
        images, keypoints, score = sheet.assign(columns, ("image", "keypoint", "score")).values()
        if len(images) != 2 or len(keypoints) != 2 or len(score) > 1:
            raise sheet.error("columns must hold image and keypoint twice, and score at most once")
    sheet.use("images", *images)
    sheet.use("their keypoints", *keypoints)
    sheet.use("scores", *score)
    sheet.ignore("no header says what it holds", *(each for each in sheet.rest if not each.name), is_doubtful=True)
    is_doubtful = not score and any(each.kind is Kind.NUMBER and each.key[:1] not in "xyuv" for each in sheet.rest)
    sheet.ignore("no image, keypoint or score; --columns can make it one", *sheet.rest, is_doubtful=is_doubtful)
    is_empty = _mark_empty_pairs(sheet, keypoints, score)
    names, numbers = sheet.read(images, keypoints + score, ("an image", "the keypoint or score"))
    _check_images(sheet, names)
    ends, nodes = number_nodes(path, names)
    places = numbers[:2]
    scores = numbers[2] if score else np.ones(numbers.shape[1])
    is_whole = ((places >= 0) & (places < 2**31) & (places == places.round())).all(0)
    sheet.refuse(~is_whole, "the keypoint must be a whole number from 0 to 2³¹ − 1")
    sheet.refuse(~((scores >= 0) & np.isfinite(scores)), "the score must be finite and not negative")
    sheet.refuse((ends[0] == ends[1]) & (places[0] != places[1]), "two keypoints of one image are matched")
    index = np.stack([ends[0], places[0], ends[1], places[1]], axis=1).astype(np.int64)
    is_empty = np.zeros(len(index), bool) if is_empty is None else is_empty
    return MatchTable(nodes, index[~is_empty], scores[~is_empty], ends.T[is_empty], sheet.account)


def _mark_empty_pairs(sheet: Sheet, keypoints: list[Column], score: list[Column]) -> np.ndarray | None:
    """A row with two images and no keypoints says that they were compared, and that nothing matched."""
    mark = sheet.table.delimiter
    text = sheet.table.text
    if mark is None or not (mark * 2 in text or re.search(r"\bna\b|nan", text, re.IGNORECASE)):
        return None
    is_empty = np.array([all(is_missing(row.cells[each.position]) for each in keypoints) for row in sheet.rows])
    for at in np.flatnonzero(is_empty):
        for column in keypoints + score:
            sheet.rows[at].cells[column.position] = "0"
    if is_empty.any():
        sheet.account.note(f"pairs of images without a match: {int(is_empty.sum()):,}")
    return is_empty


def _check_images(sheet: Sheet, names: Names | np.ndarray) -> None:
    if isinstance(names, Names):
        is_text = np.array([not is_number(name) for name in names.distinct])[names.places]
        if is_text.any() and 2 * is_text.sum() < is_text.size:
            # They are mostly numbers, so the rest is damage.
            name = names.distinct[names.places.T[is_text.T][0]]
            sheet.refuse(is_text.any(0), f"the image {name!r} is not a number, as the others are")


def _find_columns(sheet: Sheet, has_header: bool | None) -> tuple[list[Column], list[Column], list[Column]]:
    sheet.use("", *(column for column in sheet.rest if column.kind is Kind.EMPTY and not column.name))
    while len(sheet.rest) > 4 and _numbers_the_rows(sheet, sheet.rest):
        sheet.ignore("row numbers", sheet.rest[0])
    columns = sheet.rest
    keypoints = [each for each in columns if re.search("keypoint|point|kp|feat", each.key) and not _is_coordinate(each)]
    images = [each for each in columns if _IMAGE.search(each.key) and each not in keypoints]
    scores = [each for each in columns if _SCORE.search(each.key)]
    others = [each for each in columns if each not in (*images, *keypoints, *scores)]
    if len(images) == 2 and len(keypoints) != 2:
        keypoints = [each for each in others if _KEYPOINT.search(each.key)]
        keypoints = keypoints if len(keypoints) == 2 else [each for each in others if not _NOT_SCORES.search(each.key)]
    elif len(keypoints) == 2 and not images:
        images = others[:2]
    if len(images) == 2 and len(keypoints) == 2:
        if len(scores) > 1:
            raise sheet.error(f"any of {listed(scores)} could be the score; {_SAY_COLUMNS}")
        return images, _paired(images, keypoints), scores
    if images or keypoints or len(columns) < 4:
        raise sheet.error(f"the header does not name two images and two keypoints; {_SAY_COLUMNS}")
    if has_header is None and not sheet.header and counts_up(sheet.first.cells, (0,)) and len(sheet.sample) > 1:
        cause = f"{', '.join(sheet.first.cells)} could be a header or a match; give --header or --no-header"
        if len(sheet.sample) > 4:
            raise sheet.error(cause)
        sheet.account.doubt(cause)
    images, keypoints = _by_content(sheet, columns[:4])
    return images, keypoints, [each for each in columns[4:5] if not _NOT_SCORES.search(each.key)]


def _is_coordinate(column: Column) -> bool:
    return re.search(r"(^|[\W_])[xy]([\W_\d]|$)", column.name.lower()) is not None


def _numbers_the_rows(sheet: Sheet, columns: list[Column]) -> bool:
    first = columns[0]
    if sheet.header:
        return not first.name or bool(ROW_LABEL.fullmatch(first.key)) or (first.name == "X" and first.is_counter)
    if not first.is_counter or len(first.sample) < 2:
        return False
    if columns[1].kind is Kind.TEXT:
        return True
    is_chain = all(
        as_whole(one) == int(other) + 1 for one, other in zip(columns[2].sample[:-1], first.sample, strict=False)
    )
    if not is_chain and None not in map(as_whole, columns[4].values) and len(first.sample) > 2:
        raise sheet.error(f"{first} counts up, so it could number the rows or be an image; {_SAY_COLUMNS}")
    return False


def _paired(images: list[Column], keypoints: list[Column]) -> list[Column]:
    """Each image's keypoint is the one whose name has the same remainder, such as a or src; or else in turn."""
    of_images = [re.sub(rf"{_IMAGE.pattern}|name|id", "", each.key) for each in images]
    of_keypoints = [re.sub(rf"{_KEYPOINT.pattern}|{_IMAGE.pattern}|id", "", each.key) for each in keypoints]
    return keypoints[::-1] if of_images == of_keypoints[::-1] != of_keypoints else keypoints


def _by_content(sheet: Sheet, columns: list[Column]) -> tuple[list[Column], list[Column]]:
    first, second, third, fourth = columns
    if first.kind is second.kind is Kind.TEXT and third.kind is fourth.kind is Kind.NUMBER:
        return [first, second], [third, fourth]

    def matches_within(*columns: Column) -> int:
        return sum(a == b and i != j for a, i, b, j in zip(*(column.sample for column in columns), strict=True))

    if matches_within(*columns) > 1 and not matches_within(first, third, second, fourth):
        raise sheet.error(f"as image, keypoint, image, keypoint, these match within an image; {_SAY_COLUMNS}")
    return [first, third], [second, fourth]
