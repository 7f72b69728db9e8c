import pytest

from emgd.channels import groups_for
from emgd_dsp.errors import DataError
from emgd_dsp.grid.layout import layout_of


def labels(code, numbers):
    return [f"Biceps - IN 1 (Channel {number}->{number}) - {code} ({number})" for number in numbers]


def test_the_maker_s_grid_of_13_by_5_winds_and_lacks_a_corner():
    layout = layout_of(labels("GR08MM1305", range(1, 65)))
    corners = [layout.places[number - 1] for number in (1, 12, 13, 25, 26, 64)]
    assert corners == [(1, 0), (12, 0), (12, 1), (0, 1), (0, 2), (12, 4)]
    assert layout[1:] == ("GR08MM1305", 8.0)
    assert layout_of(labels("HD04MM1305", range(1, 65))).places[12] == (0, 1)


def test_contacts_keep_their_places_when_others_are_not_read():
    assert layout_of(labels("GR10MM0808", range(2, 65, 2))).places[:5] == [
        (1, 0),
        (3, 0),
        (5, 0),
        (7, 0),
        (1, 1),
    ]


def test_a_layout_is_named_or_else_assumed():
    named, assumed = layout_of([""] * 20, "5x4:2.5"), layout_of([""] * 20)
    assert (named.places[-1], named.spacing_mm) == ((4, 3), 2.5)
    assert (assumed.places[-1], assumed.name) == ((3, 2), "")


@pytest.mark.parametrize(("name", "words"), [("8x8", "has 64 contacts"), ("square", "such as GR08MM1305")])
def test_a_layout_that_does_not_fit_is_refused(name, words):
    with pytest.raises(DataError, match=words):
        layout_of([""] * 32, name)


def test_labels_part_two_grids_of_one_kind():
    both = [*labels("HD10MM0804", range(1, 33)) * 2, "wire"]
    assert groups_for(None, both, 10_240) == (tuple(range(32)), tuple(range(32, 64)), (64,))
