"""`scalar_attention` against its formula in float64."""

from unittest import mock

import pytest
import torch
from backend_fixtures import INSTRUCTION_SETS, select
from comparing import assert_equal, assert_near, outputs_and_gradients, randn
from torch.nn import functional

from spiking.functional import scalar_attention

pytestmark = pytest.mark.usefixtures("poisoned_memory")


def by_the_formula(parts, scale):
    query, key, value = parts.double().unbind(-2)
    weights = (scale * query[..., None] * key[..., None, :]).softmax(-1)
    return (weights * value[..., None, :]).sum(-1).to(parts.dtype)


def compare(parts, scale, upstream="contiguous"):
    """Returns whether the kernel ran."""
    torchs = functional.scaled_dot_product_attention
    with mock.patch.object(functional, "scaled_dot_product_attention", wraps=torchs) as other:
        found = outputs_and_gradients(lambda x: scalar_attention(x, scale=scale), [parts], upstream)
    expected = outputs_and_gradients(lambda x: by_the_formula(x, scale), [parts], upstream)
    assert_near(found[0] + found[1], expected[0] + expected[1])
    return not other.called


@pytest.mark.parametrize("shape", [(3, 1), (5, 3, 14), (2, 7, 3, 119)])
@pytest.mark.parametrize("layout", ["contiguous", "permuted", "expanded"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.usefixtures("each_instruction_set")
def test_outputs_and_gradients(shape, layout, dtype):
    assert compare(randn(shape, layout, dtype), -0.1, layout)


@pytest.mark.parametrize(("dtype", "limit"), [(torch.float32, 9), (torch.float64, 3)], ids=str)
@pytest.mark.parametrize("share", [0, 1e-9, 0.99, 1.01, 5])
def test_the_series_holds_where_it_cancels_most_and_torch_takes_over_beyond(dtype, limit, share):
    parts = torch.rand(3, 40, dtype=dtype)
    parts[0], parts[1] = torch.linspace(-1, 1, 40), 5  # All keys but one lie at one end.
    parts[1, 0] = 3
    assert compare(parts, share * limit) == (share < 1)


@pytest.mark.parametrize("place", range(3))
def test_a_value_that_is_no_number_is_left_to_torch(place):
    parts = torch.randn(2, 3, 9)
    parts[1, place, 4] = torch.nan
    assert_equal(scalar_attention(parts / 9), scalar_attention(parts / 9, backend="reference"))


def test_the_same_for_every_instruction_set_and_thread_count(request, set_threads):
    parts, results = torch.randn(300, 3, 37) / 2, []
    for name, threads in zip(INSTRUCTION_SETS * 3, [1, 2, 3, 5], strict=False):
        select(request, name)
        set_threads(threads)
        results.append(outputs_and_gradients(scalar_attention, [parts]))
        assert_equal(results[-1], results[0])


def test_shapes():
    assert scalar_attention(torch.zeros(0, 3, 4)).shape == (0, 4)
    with pytest.raises(ValueError, match=r"\[\.\.\., 3, tokens\]; got \(2, 4\)"):
        scalar_attention(torch.zeros(2, 4))
