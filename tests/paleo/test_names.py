import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cmrmodels.exceptions import DataWarning
from cmrmodels.paleo import _names, bin_occurrences

GENERA = ["Favia", "Unio", "Ia", "Faviidae", "Genus", "Indet", "Sensu", "FAVIA", "Incertae", "cf. Favia", "? Favia"]
WORDS = ["(Dipsastraea)", "(Indet)", "sp.", "cf.", "aff.", "?", "ex gr.", "n. sp.", "indet.", "A", "Smith", "\n"]
WORDS += ["favus", "una", "species", "formosa", "form", "sensu", "lato", "undata", "nova", "sedis"]
NAMES = st.builds(
    lambda genus, words: " ".join([genus, *words]),
    st.sampled_from(GENERA + ["Favia"] * 10),
    st.lists(st.sampled_from(WORDS + ["favus"] * 5), max_size=3),
)


def counted(table, **options):
    data = bin_occurrences(pd.DataFrame(table).assign(early_interval="Danian"), **options)
    return data.counts.sum(axis=1).to_dict(), data.report.dropped.to_dict()


@settings(max_examples=40)
@given(st.lists(NAMES, min_size=25, max_size=25), st.sampled_from([1, 2]), st.booleans())
def test_shortcuts_agree_with_reading_word_by_word(texts, depth, own_column):
    assert [_names.parse_name(text) for text in texts] == [_names._parse_words(text) for text in texts]
    read, doubts = _names._read_all(texts, depth, own_column, False)
    assert list(zip(read, doubts, strict=True)) == [_names._read(text, depth, own_column) for text in texts]


@pytest.mark.filterwarnings("ignore::cmrmodels.exceptions.DataWarning")
def test_informal_words_are_not_epithets():
    informal = ["morphotype A", "morphotype B", "form 1", "sp1", "spA", "nov. spec.", "new species", "species 2"]
    unnamed = ["spec.", "species", "ssp.", "de Blainville, 1820"]
    found = counted({"name": [f"Favia {rest}" for rest in [*informal, *unnamed, "formosa", "spatula"]]}, rank="species")
    dropped = {"not identified to species": len(unnamed), "placeholder or informal name": len(informal)}
    assert found == ({"Favia formosa": 1, "Favia spatula": 1}, dropped)


@pytest.mark.filterwarnings("ignore::cmrmodels.exceptions.DataWarning")
def test_a_family_is_no_genus():
    cells = ["Favia", "Porites", "Acropora", "Faviidae", "Faviidae gen. nov.", "Unknown genus", "Undescribed"]
    assert list(counted({"genus": cells})[0]) == ["Acropora", "Favia", "Porites"]
    assert counted({"family": ["Faviidae"]}, rank="family")[0] == {"Faviidae": 1}


def test_single_words_without_ranks_are_pointed_out():
    with pytest.warns(DataWarning, match="taken for genera: 'Theropoda'\\."):
        counted({"accepted_name": ["Theropoda", "Favia", "Favia una"]})


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_doubt_is_found_however_text_is_stored(dtype):
    identified = pd.Series(["cf. Favia una", "Favia cf. una", None, "“Favia” sp.", "CF_Favia_una"], dtype=dtype)
    with pytest.warns(DataWarning):
        found = counted({"genus": "Favia", "identified_name": identified}, uncertain="drop")
    assert found == ({"Favia": 2}, {"uncertain name": 3})
