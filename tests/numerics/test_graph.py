import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrel.core.graph import evaluation_order


@given(st.permutations(range(8)), st.sets(st.tuples(st.integers(0, 7), st.integers(0, 7))))
def test_every_node_follows_its_inputs(listed, pairs):
    inputs = {str(i): ["leaf", *(str(b) for a, b in pairs if a == i and b < a)] for i in listed}
    order = evaluation_order("graph", inputs, ["leaf"])
    assert sorted(order) == sorted(inputs)
    for node, names in inputs.items():
        assert all(order.index(name) < order.index(node) for name in names[1:])


def test_a_long_chain_needs_no_recursion():
    inputs = {str(i): [str(i + 1)] for i in range(20_000)}
    assert evaluation_order("graph", inputs, None) == tuple(reversed(inputs))


def test_a_cycle_is_spelled_out():
    with pytest.raises(ValueError, match="cycle 'b' -> 'c' -> 'b'"):
        evaluation_order("graph", {"a": ["b"], "b": ["x", "c"], "c": ["b"]}, ["x"])


def test_an_unknown_input_gets_a_suggestion():
    with pytest.raises(ValueError, match=r"'a' has an unknown input 'pumpp'. Did you mean 'pump'"):
        evaluation_order("graph", {"a": ["pumpp"]}, ["pump"])
