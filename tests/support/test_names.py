import pytest

from deepsphere_tf._support import is_missing_label, merged_spellings, unique_names


def test_the_commonest_spelling_stands_for_its_variants():
    notices = []
    variants = ["Naine  \u00e9teinte", "naine\u00a0\u00e9teinte", "naine e\u0301teinte\u200b"]
    labels = [*variants, *["naine \u00e9teinte"] * 2, "3.0", "3", "3.5", "STRASSE", "Stra\u00dfe"]
    mapping = merged_spellings(labels, notices.append)
    assert set(mapping.values()) == {"naine \u00e9teinte", "3", "3.5", "Stra\u00dfe"}
    assert len(notices) == 3 and "'3.0' into '3'" in "".join(notices)


def test_a_trained_models_spellings_win():
    mapping = merged_spellings(["cat", "cat", "Dog", "dog"], print, ["Cat", "Dog", "dog"])
    assert mapping == {"cat": "Cat", "Dog": "Dog", "dog": "dog"}


@pytest.mark.parametrize(
    "cell", ["", "#N/A", "#DIV/0!", "#NAME?", "#NV", "#\u00a1VALOR!", "Err:502", "####", "NaN"]
)
def test_error_values_are_missing_labels(cell):
    assert is_missing_label(cell)


@pytest.mark.parametrize("cell", ["NA", "none", "#1", "#ff0000", "#storm", "0"])
def test_other_words_are_labels(cell):
    assert not is_missing_label(cell)


def test_a_number_is_added_only_to_names_that_collide():
    assert unique_names(["a", "a", "a_2", "b"], ["b"]) == ["a", "a_3", "a_2", "b_2"]
    assert unique_names(["t", "T"], key=str.upper) == ["t", "T_2"]
