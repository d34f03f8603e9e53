"""A penalty that is an `nn.Parameter` belongs to its module."""

import copy
import pickle

import pytest
import torch
from torch import nn

from rbcd_torch import TransportLoss, W2Loss, w2_distance

from ..conftest import ROOT

RELEASED = ROOT / "tests" / "released" / "ccae1e9"


def parameter(*values):
    return nn.Parameter(torch.tensor(values, dtype=torch.float64).squeeze())


@pytest.fixture
def clouds(rng):
    return torch.randn(3, 2).double(), torch.randn(5, 2).double() + 1


@pytest.mark.parametrize(
    ("name", "make", "keys"),
    [
        ("unbalanced", lambda: parameter(0.5), ["unbalanced"]),
        ("unmatched", lambda: parameter(0.5), ["unmatched"]),
        ("unbalanced", lambda: (2.0, parameter(0.5)), ["unbalanced_1"]),
        (
            "unmatched",
            lambda: (parameter(0.5, 0.3, 0.1), parameter(0.2)),
            ["unmatched_0", "unmatched_1"],
        ),
        ("unmatched", lambda: ([parameter(0.5, 0.3, 0.1)], 0.2), ["unmatched_0_0"]),
    ],
)
def test_it_trains_and_is_stored(clouds, name, make, keys):
    penalty = make()
    loss = W2Loss(True, **{name: penalty})
    assert list(loss.state_dict()) == [key for key, _ in loss.named_parameters()] == keys
    before = loss(*clouds)
    before.backward()
    torch.optim.SGD(loss.parameters(), 0.05).step()
    after = loss(*clouds)
    assert after < before
    torch.testing.assert_close(after, w2_distance(*clouds, squared=True, **{name: penalty}))

    for assign in (False, True):
        fresh = W2Loss(True, **{name: make()})
        fresh.load_state_dict(copy.deepcopy(loss.state_dict()), assign=assign)
        for twin in (fresh, copy.deepcopy(fresh), pickle.loads(pickle.dumps(fresh))):
            twin.reduction = "sum"
            value = twin(*clouds)
            torch.testing.assert_close(value, after)
            assert list(twin.state_dict()) == keys
            torch.autograd.grad(value, list(twin.parameters()))  # It raises if one is unused.
    original = dict(W2Loss(**{name: make()}).named_parameters())
    torch.testing.assert_close(torch.func.functional_call(loss, original, clouds), before)
    setattr(loss, name, 1.0)
    assert loss.state_dict() == {} and f"{name}=1.0" in repr(loss)


def test_it_can_be_set_later_and_follows_the_module_s_dtype():
    loss = TransportLoss()
    loss.unmatched = parameter(0.25)
    assert loss.float().unmatched.dtype == torch.float32
    loss(torch.ones(2, 2)).backward()
    assert loss.unmatched.grad == 2  # All mass stays, on both sides.


@pytest.mark.parametrize("name", ["unbalanced", "unmatched"])
def test_one_that_training_has_made_negative_is_refused(clouds, name):
    loss = W2Loss(**{name: parameter(0.5)})
    getattr(loss, name).data.fill_(-0.1)
    with pytest.raises(ValueError, match=f"{name} must be .* not -0.1"):
        loss(*clouds)


def test_a_released_state_dict_lacks_the_penalty_and_still_loads():
    model = torch.load(RELEASED / "model_with_rho.pt", weights_only=False)
    (key,) = (key for key in model.state_dict() if key.endswith("unbalanced"))
    old = torch.load(RELEASED / "state_without_rho.pt", weights_only=False)
    assert key not in old
    model.load_state_dict(old)
    assert model.get_parameter(key) == 0.5
    new = model.state_dict()
    del new[key]
    with pytest.raises(RuntimeError, match="Missing key.*unbalanced"):
        model.load_state_dict(new)


def test_a_period_that_asks_for_a_gradient_is_refused():
    with pytest.raises(ValueError, match="period gets no gradient"):
        W2Loss(period=parameter(2.0))
    assert W2Loss(period=parameter(2.0).detach()).period == 2
