from deepsphere_tf._support import lettering, text_width

UNASSIGNED = "\u0378"  # No font has it.


def test_a_character_comes_from_another_font_or_is_spelled_out():
    # Of Matplotlib's own fonts, STIX has this hiragana and DejaVu Sans lacks it.
    texts, font = lettering(["の", f"a{UNASSIGNED}", "a\tb", "$_x$"])
    assert texts == ["の", "a\\u0378", "a\\tb", "$_x$"]
    assert len(font["fontfamily"]) == 2 and font["parse_math"] is False


def test_long_names_are_wrapped_at_words_and_never_within_an_escape():
    texts, _ = lettering(["tropical cyclone eye", UNASSIGNED * 3, "の" * 9], width=16)
    assert texts == ["tropical \ncyclone eye", "\\u0378\\u0378\n\\u0378", "の" * 8 + "\nの"]


def test_shortened_names_keep_their_ends_and_stay_apart():
    names = [f"start{'x' * 500}{middle}{'x' * 500}end" for middle in "aba"]
    texts, _ = lettering(names, width=12, max_lines=1)
    assert texts == ["startx…xxend", "startx…xxend_2", "startx…xxend"]


def test_width_is_that_of_the_longest_line():
    assert text_width("abc\n猫猫e\u0301") == 5
