import json

import pandas as pd
import pytest

import cmrmodels as cmr
from cmrmodels.exceptions import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error::cmrmodels.exceptions.DataWarning")

TABLE = pd.DataFrame(
    {
        "occurrence_no": [1, 2],
        "identified_name": ["cf. Alpha sp.", "Beta una"],
        "accepted_name": ["Alpha", "Beta una"],
        "accepted_rank": ["genus", "species"],
        "max_ma": [72.2, 66.0],
        "min_ma": [66.0, 61.66],
    }
)
METADATA = '"Data License","CC0"\n"Parameters:"\n"","taxon_reso","genus"\n"Records Returned","2"\n"Records:"\n'
COMPACT = [
    {"oid": "occ:1", "idn": "cf. Alpha sp.", "tna": "Alpha", "rnk": 5, "eag": 72.2, "lag": 66},
    {"oid": "occ:2", "tna": "Beta una", "rnk": 3.0, "eag": 66, "lag": 61.66},
]


def read(folder, text):
    (folder / "pbdb_data").write_text(text, encoding="utf-8")
    return cmr.read_pbdb(folder / "pbdb_data")


@pytest.mark.parametrize(
    "text",
    [
        TABLE.to_csv(index=False),
        METADATA + TABLE.to_csv(index=False, quoting=1),
        METADATA.replace(",", "\t") + TABLE.to_csv(index=False, sep="\t"),
        METADATA.replace(",", ";") + TABLE.rename(columns=str.upper).to_csv(index=False, sep=";", decimal=","),
        json.dumps({"records": COMPACT}),
        json.dumps(COMPACT),
        json.dumps({"records": TABLE.astype(str).to_dict("records")}),
    ],
    ids=range(7),
)
def test_formats_agree(tmp_path, text):
    pd.testing.assert_frame_equal(read(tmp_path, text), TABLE)


def test_metadata(tmp_path):
    found = read(tmp_path, METADATA + TABLE.to_csv(index=False)).attrs["metadata"]
    assert found == {"data_license": "CC0", "parameters": {"taxon_reso": "genus"}, "records_returned": "2"}
    with pytest.warns(DataWarning, match="count 2 occurrences, but 1 follow"):
        read(tmp_path, METADATA + TABLE.head(1).to_csv(index=False))
    with pytest.warns(DataWarning, match="did not match"):
        empty = (
            '"Warning:","The name did not match"\n"Records Found","0"\n"Records:"\n"THIS REQUEST RETURNED NO RECORDS"'
        )
        assert read(tmp_path, empty).empty


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (METADATA + TABLE.to_csv(index=False).replace("61.66", "6l.66"), "line 8: '6l.66' in column 'min_ma'"),
        (json.dumps([COMPACT[0], COMPACT[1] | {"eag": "old"}]), "record 2: 'old'"),
        (json.dumps({"records": COMPACT})[:-9], "line 1: not valid JSON"),
        (json.dumps({"status_code": 400, "errors": ["bad interval"]}), "bad interval"),
        (METADATA + TABLE.to_csv(index=False, header=False), "not a list of occurrences"),
        ("<!DOCTYPE html><html></html>", "web page"),
    ],
    ids=range(6),
)
def test_errors(tmp_path, text, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, text)


def test_real_downloads(shared):
    dinosaurs = cmr.read_pbdb(shared / "inputs/pbdb_dinosaurs.csv")
    assert (len(dinosaurs), dinosaurs["accepted_name"].nunique()) == (3189, 1361)
    resaved = cmr.read_pbdb(shared / "inputs/pbdb_dinosaurs_resaved.csv")
    pd.testing.assert_frame_equal(resaved, dinosaurs.head(300))
    chordates = cmr.read_pbdb(shared / "inputs/pbdb_chordates.csv")
    assert (len(chordates), chordates["genus"].isna().sum(), chordates["genus"].nunique()) == (400, 42, 85)
    pd.testing.assert_frame_equal(chordates, pd.read_csv(shared / "inputs/pbdb_chordates.csv"))


def test_namibia_is_not_missing(tmp_path):
    assert read(tmp_path, "genus,cc,note\nAlpha,NA,\nBeta,US,x")["cc"].tolist() == ["NA", "US"]
    assert read(tmp_path, "genus,cc,note\nAlpha,NA,NA\nBeta,US,x")["cc"].isna().tolist() == [True, False]
