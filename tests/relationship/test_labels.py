import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from bayespen.relationship.labels import encode

KINDS = [np.array, pd.Index, pd.Series, lambda x: pd.Series(x, dtype="Int64")]


@given(st.lists(st.integers(-5, 20), min_size=1, max_size=30), st.sampled_from(KINDS))
def test_integers_are_labelled_in_order_of_appearance_and_left_unchanged(numbers, kind):
    values = kind(numbers)
    codes, labels = encode(values)
    assert list(values) == numbers
    assert list(labels) == list(dict.fromkeys(map(str, numbers)))
    assert list(labels[codes]) == list(map(str, numbers))
