"""Microstates and ragged fields come back from a file exactly as they were."""

import io
from collections import OrderedDict
from dataclasses import dataclass, replace

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toys import plain, quick, stepped

from stochcont_lab._methods.node import Memory
from stochcont_lab._storage import patches, states, tables
from stochcont_lab._storage.container import Source, image


def through_a_file(arrays):
    content = image("0" * 32, arrays)
    return Source(h5py.File(io.BytesIO(content)), len(content))


def block(*items):
    return np.fromiter(items, dtype=object)


def spelt_out(item):
    if isinstance(item, dict):
        return [dict, *map(spelt_out, item.items())]
    if isinstance(item, list | tuple):
        return [type(item), *map(spelt_out, item)]
    return [item.dtype, item.shape, item.tobytes()] if isinstance(item, np.ndarray) else [type(item), item]


BLOCKS = {
    "dicts": block({"grid": np.eye(2, dtype=np.int8), "t": 0.5}, {"t": 1, "grid": np.ones(3), "more": {}}),
    "sequences": block((1, [2.0, (True, np.float32(3))]), [], [[], ()], [np.array(1.5), np.empty((0, 2), "u2")]),
    "empty": block([], []),
    "keys and text": block({(0, 1): "S", 2: "", "β": None}, "I"),
    "records": block([np.zeros(2, [("x", ">f4"), ("alive", "?")])], [np.empty(0, [("x", ">f4"), ("alive", "?")])]),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_nested_states_keep_their_types_and_their_order(name):
    how, arrays = states.encode(BLOCKS[name])
    assert spelt_out(list(states.decode(how, through_a_file(arrays).array))) == spelt_out(list(BLOCKS[name]))


def test_states_that_would_come_back_changed_are_left_out():
    shared, loop = np.zeros(2), []
    loop.append(loop)
    for state in ({"a": shared, "b": shared}, loop, OrderedDict(a=1), [{1}], [np.array([None])], [10**30]):
        assert states.encode(block(state)) is None
    assert states.encode(block([shared], [shared])) is not None


@dataclass(frozen=True)
class Learnt(Memory):
    gains: tuple[float, ...] = ()
    trace: np.ndarray | None = None
    lag: float | None = None
    unused: np.ndarray | None = None


def test_fields_may_differ_in_shape_from_point_to_point():
    nodes = []
    for k, node in enumerate(stepped(quick(), 3)._driver.record.nodes):
        parts = dict.fromkeys(("modulus", "se", "angle"), np.arange(1.0, k + 2)) | {"modes": np.ones((k + 1, 1))}
        memory = Learnt(0.5, (1.5,) * k, np.ones((k, 2)) if k else None, None if k else 2.0)
        spectrum = replace(node.spectrum, **parts)
        nodes.append(replace(node, point=replace(node.point, **spectrum.summary()), spectrum=spectrum, memory=memory))
    for first, last in ((0, 3), (0, 1), (2, 3)):
        source = through_a_file(tables.encode(nodes[first:last]))
        read = tables.decode(source, range(first, last), 0, (), Learnt)
        assert plain(read) == plain(nodes[first:last])
        assert all(type(node.memory.gains) is tuple for node in read)


JSON = st.recursive(
    st.none() | st.integers(0, 3),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from("abc"), inner),
)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(JSON, JSON)
def test_the_changes_of_a_description_lead_from_the_old_to_the_new(old, new):
    assert patches.changed(old, patches.changes(old, new)) == new
