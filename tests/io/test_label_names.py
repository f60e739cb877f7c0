import pytest

from dwimaps.core.errors import InputError
from dwimaps.io.label_names import find_label_names, read_label_names
from tests.io.samples import put

NAMES = {1: "CSF", 17: "Area 17"}
XML = (
    '<?xml version="1.0" encoding="ISO-8859-1"?><atlas><header><type>{}</type></header><data>'
    '<label index="{}" x="1">CSF</label><label index="{}">Area 17</label></data></atlas>'
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "index\tname\tcolor\n1\tCSF\t#ff0000\n17\tArea 17\t#00ff00\n3\tn/a\t#000000\n",
        "My atlas, 2nd edition\n\nName;INDEX\nCSF;1,0\nArea 17;17,0\n",
        '"","Label","Region"\n"1",1.0,"CSF"\n"2",17,"Area 17"\n',
        'index\tlabel\n1\t"CSF\n17\tArea 17\n',
        "id name volume\n1 CSF 30\n17 Area 17 40\n",
        "1,CSF,fluid\n17,Area 17,cortex\n",
        "1\tCSF\n17\tArea 17\n",
        "1.0e+00,CSF\n1.7E+01,Area 17\n",
        "#No. Label Name:   R G B A\n  1  CSF\t70 130 180 0 # fluid\n17 Area 17  1 2 3 0\n",
        '# IDX -R- -G- -B- -A-- VIS MSH LABEL\n1 255 0 0 1 1 1 "CSF"\n17 0 9 0 0.5 1 1 "Area 17"\n',
        "1 0.1 0.2 0.3 CSF\n17 1 1 0 Area 17\n",
        '{"1": "CSF", "17": "Area 17", "Description": "An atlas"}',
        '{"CSF": 1, "Area 17": 17}',
        XML.format("Label", 1, 17),
        XML.format("Probabilistic", 0, 16),
        XML.format("Statistic", 0, 16),
        XML.format("STATISTIC", 0, 16).replace("type>", "Type>").replace("index", "Index"),
        "<atlas><label><index>1</index><name>CSF</name></label>"
        "<label><index>17</index><name>Area 17</name></label></atlas>",
        "1 CSF 70 130 180 0 5\n17 Area 17 1 2 3 0 1\n",
        "1 CSF 70 130 180 0 5\n17 Area 17 1 2 3 0\n",
        "17 regions\n1 CSF 70 130 180 0\n17 Area 17 1 2 3 0\n",
        "index,label,region\n1,1,CSF\n17,17,Area 17\n",
    ],
)
def test_tables_as_atlases_ship_them(tmp_path, text, encoding):
    assert read_label_names(put(tmp_path / "table", text.encode(encoding)), []) == NAMES


@pytest.mark.parametrize(
    ("row", "names"),
    [
        ("{},{}", ("Lesion #1", "Lesion #2")),
        ("{};{};red", ("Lesion # A", "#2")),
        ("{},{}", ("35", "Cortex")),
        ("{} {}", ("Lesion #1", "Cyst # 2")),
        ("{}\t{}", ("Lesion #a", "Lesion #b")),
        ("{} {} # a comment", ("CSF", "Lesion #2")),
        ("{} {} 0 0 255 0 # 3 pieces", ("Lesion #1", "35")),
        ("{} {} 245 245 245 0 3", ("35", "Cortex")),
        ("{} {} 0 255 0 0", ("Area 17", "Area 18")),
        ('{} 255 0 0 1 1 1 "{}"', ("35", "36")),
        ('{} 255 0 0 1 1 1 "{}"', ("Cortex", "4 # 5")),
        ("{} 0.1 0.2 0.3 {}", ("Cortex", "4 ventricle")),
        ("{} {}", ("Parcel 1001", "Parcel 1002")),
    ],
)
def test_each_label_keeps_its_own_name_whole(tmp_path, row, names):
    expected = dict(enumerate(names, 1))
    text = "\n".join(row.format(*pair) for pair in expected.items())
    assert read_label_names(put(tmp_path / "table", text), []) == expected


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("1 Precentral_L 2001\n2 Precentral_R 2002\n", (1, 2)),
        ("1 Precentral_L 2001\n2 Precentral_R 2002\n", (2001, 2002)),
        ("1 Precentral_L 1\n2 Precentral_R 2\n", (1, 2)),
        ("FAG\tPrecentral_L\t2001\nFAD\tPrecentral_R\t2002\n", (2001, 2002)),
        ("index,label,name\n0,1,Precentral_L\n1,2,Precentral_R\n", (1, 2)),
        ("0,1,Precentral_L\n1,2,Precentral_R\n", (1, 2)),
    ],
)
def test_the_image_chooses_between_two_numberings(tmp_path, text, labels):
    notices = []
    names = read_label_names(put(tmp_path / "table", text), notices, set(labels))
    assert (names, notices) == (
        dict(zip(labels, ("Precentral_L", "Precentral_R"), strict=True)),
        [],
    )


def test_two_numberings_that_both_fit_get_a_warning(tmp_path):
    notices = []
    read_label_names(put(tmp_path / "a.csv", "id,value,name\n1,2,GM\n2,1,WM\n"), notices, {1, 2})
    assert "Several columns of a.csv" in notices[0]


@pytest.mark.parametrize("text", ["", "CSF\nGM\n", "1 2 3\n", "<atlas>", "{", '{"a": "b"}'])
def test_what_is_not_a_table_of_names(tmp_path, text):
    table, notices = put(tmp_path / "atlas.TXT", text), []
    with pytest.raises(InputError, match=r"atlas\.TXT"):
        read_label_names(table, [])
    assert find_label_names(tmp_path / "atlas.mgz", notices) == ({}, None)
    assert "atlas.TXT" in notices[0]


def test_odd_names_come_through_and_a_guessed_encoding_is_noticed(tmp_path):
    notices, text = [], '1 255 0 0 1 1 1 "Lésion #1"\n2 left\n2 right\n'
    names = read_label_names(put(tmp_path / "a.label", text.encode("cp1252")), notices)
    assert names == {1: "Lésion #1", 2: "left / right"}
    assert "Windows-1252" in notices[0]


def test_a_segmentation_inherits_the_nearest_table_that_applies(tmp_path):
    root = tmp_path / "study"
    (folder := root / "sub-1" / "anat").mkdir(parents=True)
    image = folder / "sub-1_desc-aseg_dseg.nii.gz"
    put(root / "dataset_description.json", "{}")
    put(tmp_path / "dseg.tsv", "index\tname\n1\toutside the dataset\n")
    put(root / "desc-other_dseg.tsv", "index\tname\n1\tanother atlas\n")
    assert find_label_names(image, []) == ({}, None)
    put(folder / "sub-1_desc-aseg_dseg.json", '{"Description": "A sidecar, with no names"}')
    for table in (root / "dseg.tsv", root / "desc-aseg_dseg.tsv", folder / "sub-1_dseg.tsv"):
        notices = []
        put(table, "index\tname\n1\tCSF\n")
        assert find_label_names(image, notices) == ({1: "CSF"}, table)
        assert notices == []
